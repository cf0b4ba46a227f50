"""What all layers share: their options, the forward solve, and how they sit inside torch's modes."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import torch
from torch import Tensor

from ..core.evaluation import Evaluation
from ..core.exact import Exact
from ..core.free_energy import LARGEST_DEFAULT_EXACT, Estimator, check_estimator
from ..core.problem import Problem
from ..core.rules.anderson import Anderson
from ..core.rules.base import Rule
from ..core.rules.newton import Newton
from ..core.sampled import Sampled
from ..core.schedule import Annealing
from ..core.state import Fit
from ..core.trainer import Trainer
from ..kernels import Pattern
from ..runtime import checks
from ..runtime.status import Status, warn_short
from .implicit import OptimalityCondition

DEFAULT_PROBES = 128  # the noise in X is then near a tenth, which training tolerates
_DOUBLE_TOL, _SINGLE_TOL, _SAMPLED_TOL = 1e-11, 1e-7, 1e-4  # enough for gradcheck; float32's rounding; the kernel's
_EXPANSION_SHARE, _FINEST_EXPANSION, _ROUGHEST_EXPANSION = 1e-3, 1e-14, 1e-7  # its error must not look like a residual
_ROUGHEST_BACKWARD = 1e-3  # a gradient rougher than this is not worth its solve
_DEPTH = 20  # of Anderson's mixing, which pays up to here at the layers' tight tolerances
_EXACT_GROWTH, _SAMPLED_GROWTH = 4, 2  # of β by stage; Newton's method recovers from longer jumps than scaling does
_STAGE_STEPS, _STAGE_TOL = 20, 0.3  # rough, since a stage only gives the next one its start
_Arguments = ParamSpec("_Arguments")
_Output = TypeVar("_Output")


def solver_call(forward: Callable[_Arguments, _Output]) -> Callable[_Arguments, _Output]:
    """Run outside autocast, inference mode and compilation, none of which an iterative solver can live with."""

    @functools.wraps(forward)
    def guarded(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Output:
        records = torch.is_grad_enabled()
        with torch.inference_mode(False), torch.set_grad_enabled(records), torch.autocast("cpu", enabled=False):
            if not torch.is_autocast_enabled("cuda"):
                return forward(*args, **kwargs)
            with torch.autocast("cuda", enabled=False):
                return forward(*args, **kwargs)

    return torch.compiler.disable(guarded)


def checked_pairs(pairs: Tensor, size: int, device: torch.device) -> Tensor:
    pairs = checks.indices("pairs", checks.as_tensor("pairs", pairs, device), size)
    if pairs.ndim != 2 or len(pairs) != 2:
        raise ValueError(f"pairs must have shape (2, k), not {tuple(pairs.shape)}")
    return pairs


class SolverLayer(torch.nn.Module):
    """A module with no parameters, whose output is the solution of a regularized problem."""

    def __init__(
        self,
        beta: float,
        *,
        estimator: Estimator | None = None,
        tol: float | None = None,
        max_steps: int = 1000,
        seed: int = 0,
        warm_start: bool = False,
    ) -> None:
        super().__init__()
        self.beta, self.estimator, self.warm_start = (
            checks.positive("beta", beta),
            check_estimator(estimator),
            warm_start,
        )
        self.tol = None if tol is None else checks.positive("tol", tol, or_zero=True)
        self.max_steps, self.seed = (checks.integer("max_steps", max_steps), checks.integer("seed", seed, minimum=0))
        self._last_duals: dict[str, Tensor] = {}  # only a starting point, so no part of the state_dict

    def extra_repr(self) -> str:
        return f"beta={self.beta}" + (f", estimator={self.estimator}" if self.estimator else "")

    def _estimator_for(self, size: int, dtype: torch.dtype, probes: int = DEFAULT_PROBES) -> Estimator:
        """The chosen estimator. Probes are fixed, and the expansion is far more accurate than the solve."""
        estimator = self.estimator or (Exact() if size <= LARGEST_DEFAULT_EXACT else Sampled(probes))
        if isinstance(estimator, Exact):
            return estimator
        tol = (
            0.0
            if dtype == torch.float64
            else min(_EXPANSION_SHARE * self._tolerance(estimator, dtype), _ROUGHEST_EXPANSION)
        )
        return dataclasses.replace(estimator, fixed=True, tol=max(tol, _FINEST_EXPANSION))

    def _tolerance(self, estimator: Estimator, dtype: torch.dtype) -> float:
        if self.tol is not None:
            return self.tol
        return _DOUBLE_TOL if dtype == torch.float64 else _SINGLE_TOL if isinstance(estimator, Exact) else _SAMPLED_TOL

    def _in_working_dtype(self, pattern: Pattern, values: Tensor, estimator: Estimator) -> Tensor:
        """The cost's values, widened on the exact path, and where βH's rounding error would exceed the tolerance."""
        error = torch.finfo(values.dtype).eps * self.beta * float(pattern.row_sums(values.detach().abs()).max())
        suffices = isinstance(estimator, Sampled) and 2 * error <= self._tolerance(estimator, values.dtype)
        return values if suffices else values.double()

    def _solve(
        self,
        build: Callable[..., Problem],
        parameters: tuple[Tensor, ...],
        estimator: Estimator,
        dtype: torch.dtype,
        scale: float,
        rule: Rule | None = None,
    ) -> tuple[Tensor, Evaluation]:
        """The optimal dual and its evaluation, both differentiable in the parameters.

        `dtype` is that of the user's input. `scale` is the size of the cost, which sets where annealing starts.
        """
        tol = self._tolerance(estimator, dtype)
        rule = rule or (Newton() if isinstance(estimator, Exact) else Anderson(depth=_DEPTH))
        problem = build(*(parameter.detach() for parameter in parameters))
        trainer = Trainer(
            beta=self.beta, max_steps=self.max_steps, estimator=estimator, rule=rule, tol=tol, seed=self.seed
        )
        fit = self._fit(trainer, problem, scale)
        if not fit.converged:
            warn_short(type(self).__name__, fit.status, "feasibility error", fit.feasibility, tol)
        backward_tol = min(max(tol, 10 * torch.finfo(fit.dual.dtype).eps), _ROUGHEST_BACKWARD)
        condition = OptimalityCondition(build, self.beta, estimator, self.seed, backward_tol, type(self).__name__)
        dual = condition.attach(self._final_dual(fit), *parameters)
        return dual, condition.at(dual, *parameters)[1]

    def _final_dual(self, fit: Fit) -> Tensor:
        return fit.dual

    def _fit(self, trainer: Trainer, problem: Problem, scale: float) -> Fit:
        path = type(trainer.estimator).__name__
        last, fit = self._last_duals.get(path), None
        if self.warm_start and last is not None and last.shape == problem.target.shape:
            fit = trainer.fit(problem, init=last, warn=False)
        if fit is None or fit.status not in (Status.CONVERGED, Status.INTERRUPTED):
            factor = _EXACT_GROWTH if isinstance(trainer.estimator, Exact) else _SAMPLED_GROWTH
            stages = round(math.log(max(self.beta * scale / factor, 1), factor))
            schedule = Annealing(
                start=self.beta / factor**stages,
                factor=factor,
                steps=max(1, min(_STAGE_STEPS, self.max_steps // _STAGE_STEPS)),
                tol=_STAGE_TOL,
            )
            fit = dataclasses.replace(trainer, schedule=schedule).fit(problem, warn=False)
        if fit.status is Status.INTERRUPTED:  # a training loop must stop, not carry on with half a solve
            raise KeyboardInterrupt
        if self.warm_start:
            self._last_duals[path] = fit.dual
        return fit
