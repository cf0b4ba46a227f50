"""torchsdp as a back end of cvxpylayers."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .conic.from_cvxpylayers import LayerForm
from .methods.splitting.batch import adjoint
from .methods.splitting.batch.judge import Points
from .methods.splitting.batch.penalties import Penalties
from .methods.splitting.batch.problem import Batch
from .methods.splitting.batch.settings import SETTINGS
from .methods.splitting.batch.solve import Solution, solve
from .nn.layer import name_items
from .runtime import checks
from .runtime.arithmetic import full_precision
from .runtime.status import ConvergenceWarning, Status, warn

try:
    from cvxpylayers.interfaces.base import SolverInterface
except ModuleNotFoundError as error:
    # The name must load without it, for `from torchsdp import *`.
    _MISSING: ModuleNotFoundError | None = error
    SolverInterface = object  # type: ignore[assignment,misc]
else:
    _MISSING = None

# Programs written for the default back end pass these, which are the names of SCS.
_ALIASES = {"eps": "tol", "eps_abs": "tol", "eps_rel": "tol", "max_iters": "max_steps"}
# An item that ends in one of these ways has no point to give.
_POINTLESS = {
    Status.INFEASIBLE: "no point satisfies the constraints",
    Status.UNBOUNDED: "the objective improves without end, if any point is feasible",
    Status.DIVERGED: "its data holds NaN or infinity, or its numbers overflowed",
}


@dataclass(eq=False)
class _Model:
    """What is kept for one `CvxpyLayer`."""

    context: object
    forms: dict[torch.device, LayerForm] = field(default_factory=dict)
    last: Solution | None = None


class _Saved(NamedTuple):
    form: LayerForm
    batch: Batch
    solution: Solution
    tol: float
    max_steps: int


class CvxpyLayerSolver(SolverInterface):
    """For `CvxpyLayer(problem, parameters, variables, solver=ts.CvxpyLayerSolver())`, on any model that it accepts.

    A batch is solved together by the splitting method, on the parameters' device. A `ConvergenceWarning` names each
    item that fails, and `statuses` has one for every item of the last call. An item with no solution gives NaN. It
    passes no gradient back, and nor does one that has no derivative.

    Args:
        tol: the relative residuals to reach. The gradient's error is ten to a hundred times that.
        max_steps: of the solve, and of its derivative's. Both options may also be given in a call's `solver_args`.
        warm_start: start each item from the same item of the last call, when the batches have one size.

    Example:
        >>> import cvxpy
        >>> from cvxpylayers.torch import CvxpyLayer
        >>> x, target = cvxpy.Variable(2), cvxpy.Parameter(2)
        >>> problem = cvxpy.Problem(cvxpy.Minimize(cvxpy.sum_squares(x - target)), [x >= 0, cvxpy.sum(x) == 1])
        >>> layer = CvxpyLayer(problem, [target], [x], solver=ts.CvxpyLayerSolver())
        >>> layer(torch.tensor([0.6, 0.2]))[0]
        tensor([0.7000, 0.3000])
    """

    canon_solver = "SCS"
    supports_quad_obj = True

    def __init__(self, *, tol: float = 1e-6, max_steps: int = 10_000, warm_start: bool = False) -> None:
        if _MISSING is not None:
            message = 'CvxpyLayerSolver needs cvxpylayers 1.2 or later: pip install "torchsdp[cvxpylayers]"'
            raise ModuleNotFoundError(message) from _MISSING
        self.tol = checks.positive("tol", tol)
        self.max_steps = checks.integer("max_steps", max_steps)
        self.warm_start = warm_start
        self.statuses: list[Status] = []
        self._models: list[_Model] = []
        self._dtype: torch.dtype | None = None

    def __getstate__(self) -> dict[str, object]:
        """A pickle holds only what the user and cvxpylayers gave, so that the inside may change."""
        return vars(self) | {"_models": [model.context for model in self._models]}

    def __setstate__(self, state: dict[str, object]) -> None:
        contexts: Any = state["_models"]
        vars(self).update(state, _models=[_Model(context) for context in contexts])

    def setup(self, ctx: object) -> None:
        self._models.append(_Model(ctx))

    def set_params(self, params: list[np.ndarray]) -> None:
        """On a CPU, cvxpylayers widens the data. Only here is the parameters' own dtype seen."""
        self._dtype = torch.float32 if all(each.dtype == np.float32 for each in params) else torch.float64

    @torch.no_grad()
    @full_precision()
    def solve_torch_batch(
        self, P: Tensor | None, q: Tensor, A: Tensor, dims: object, solver_args: dict[str, float], needs_grad: bool
    ) -> tuple[Tensor, Tensor, object]:
        tol, max_steps = self._options(solver_args)
        model = next(model for model in self._models[::-1] if getattr(model.context, "cone_dims", None) is dims)
        if q.device not in model.forms:
            # It outlives this call, which may be in inference mode.
            with torch.inference_mode(False):
                model.forms[q.device] = LayerForm(model.context, q.device)
        form = model.forms[q.device]
        given = form.batch(P, q, A)
        batch, is_finite = _with_finite_data(given)

        last = model.last
        fits = last is not None and len(last.statuses) == len(batch) and last.errors.device == q.device
        solution = solve(batch, last if self.warm_start and fits else None, tol, max_steps)
        pairs = zip(solution.statuses, is_finite.tolist(), strict=True)
        solution = solution._replace(statuses=[status if is_sound else Status.DIVERGED for status, is_sound in pairs])
        model.last = solution if self.warm_start else None
        self.statuses = solution.statuses
        _report(solution, tol)

        is_pointless = _is_pointless(solution)
        dtype = self._dtype or q.dtype
        x, _, y = (each.masked_fill(is_pointless, torch.nan).to(dtype) for each in solution.points)
        return x, y, _Saved(form, batch, solution, tol, max_steps) if needs_grad else None

    @torch.no_grad()
    @full_precision()
    def derivative_torch_batch(
        self, dprimal: Tensor, ddual: Tensor, saved_state: object
    ) -> tuple[Tensor | None, Tensor, Tensor]:
        assert isinstance(saved_state, _Saved)
        form, batch, solution, tol, max_steps = saved_state
        is_pointless = _is_pointless(solution)
        # A gradient scaler detects overflow by seeing it arrive.
        has_overflowed = ~(dprimal.isfinite().all(1) & ddual.isfinite().all(1))[:, None] & ~is_pointless
        for_x, for_y = (each.double().masked_fill(is_pointless | has_overflowed, 0) for each in (dprimal, ddual))
        points = Points(*(each.masked_fill(is_pointless, 0) for each in solution.points))
        penalties = Penalties.of(batch)
        levels = solution.levels.where(~is_pointless, penalties.levels)
        penalties = penalties._replace(levels=levels, activities=solution.activities)
        tol = float(np.clip(tol, *SETTINGS.backward_tol_range))
        found = adjoint.gradients(batch, points, penalties.values, for_x, for_y, tol, max_steps)

        has_none = ~(found.residuals <= max(SETTINGS.no_derivative, 100 * tol))
        if places := has_none.nonzero()[:, 0].tolist():
            cause = "the solution is not unique, or its derivative is too ill-conditioned to find"
            advice = "the gradient is set to 0; a small quadratic term in the objective gives it one"
            warn(
                f"CvxpyLayerSolver found no derivative on {name_items(places, len(batch))}: {cause}, so {advice}",
                ConvergenceWarning,
            )

        def masked(gradient: Tensor) -> Tensor:
            return gradient.masked_fill(has_none[:, None], 0).masked_fill_(has_overflowed, torch.nan)

        for_P, for_q, for_A = form.gradients(found)
        return None if for_P is None else masked(for_P), masked(for_q), masked(for_A)

    def _options(self, given: dict[str, float]) -> tuple[float, int]:
        options = {"tol": self.tol, "max_steps": self.max_steps}
        named = {_ALIASES.get(name, name): value for name, value in given.items()}
        if unknown := sorted(set(named) - set(options)):
            warn(f"CvxpyLayerSolver takes only tol and max_steps in solver_args, and ignores {', '.join(unknown)}")
        options |= named
        return checks.positive("tol", options["tol"]), checks.integer("max_steps", options["max_steps"])


def _with_finite_data(batch: Batch) -> tuple[Batch, Tensor]:
    """An item that holds NaN or infinity becomes the problem whose data is all 0. Also gives which items were sound."""
    arrays = [batch.c, batch.A.values, batch.b, *([batch.P.values] if batch.P else [])]
    is_finite = torch.stack([array.isfinite().all(1) for array in arrays]).all(0)
    c, A, b, *P = (array.where(is_finite[:, None], 0) for array in arrays)
    return Batch(batch.P and batch.P.with_values(P[0]), c, batch.A.with_values(A), b, batch.groups), is_finite


def _is_pointless(solution: Solution) -> Tensor:
    return torch.tensor([status in _POINTLESS for status in solution.statuses], device=solution.errors.device)[:, None]


def _report(solution: Solution, tol: float) -> None:
    for status in dict.fromkeys(solution.statuses):
        places = [place for place, own in enumerate(solution.statuses) if own is status]
        what = f"CvxpyLayerSolver stopped ({status}) on {name_items(places, len(solution.statuses))}"
        if status in _POINTLESS:
            warn(f"{what}: {_POINTLESS[status]}. The outputs there are NaN, and pass no gradient", ConvergenceWarning)
        elif status is not Status.CONVERGED:
            error = float(solution.errors[places].max())
            advice = "allow more steps, loosen the tolerance, or scale the model"
            warn(f"{what}, with a residual of {error:.3g} at tolerance {tol:.3g}: {advice}", ConvergenceWarning)
