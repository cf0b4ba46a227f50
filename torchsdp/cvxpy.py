"""torchsdp as a solver of CVXPY's."""

import dataclasses
import functools
from typing import Any, NamedTuple

from .conic.from_cvxpy import read_model
from .conic.model import ModelFarkasRay, ModelPoint, Proposal
from .conic.reductions.base import MixedRows
from .conic.solve import METHOD_NAMES, ModelOptions, ModelOutcome, solve_model
from .methods.choose import NoSuitableMethod
from .runtime import checks, clock
from .runtime.status import ConvergenceWarning, Status, warn

try:
    import cvxpy
    from cvxpy import settings
    from cvxpy.reductions.dcp2cone.cone_matrix_stuffing import ParamConeProg
    from cvxpy.reductions.solution import Solution, failure_solution
    from cvxpy.reductions.solvers.conic_solvers.conic_solver import ConicSolver
    from cvxpy.reductions.solvers.utilities import extract_dual_value, get_dual_values
except ModuleNotFoundError as error:
    # The name must load without it, for `from torchsdp import *`.
    _MISSING: ModuleNotFoundError | None = error
    ConicSolver = object  # type: ignore[assignment,misc]
else:
    _MISSING = None

_METHOD = "torchsdp_method"
# Libraries that are built on CVXPY pass these, which are the names of SCS.
_ALIASES = {_METHOD: "method", "max_iters": "max_steps", "eps": "tol"}
# A run that stalls with errors up to this is `optimal_inaccurate`. With larger ones, its point is of no use.
_NEAR = 1e-3
_CITATION = """@misc{cai_lindsey,
  author = {Cai, Yuhang and Lindsey, Michael},
  title = {Non-Euclidean dual gradient ascent for entropically regularized linear and semidefinite programming}
}"""
_ADVICE = (
    "the model may have no interior, or be infeasible or unbounded only in the limit; try another method or solver"
)


class _Solved(NamedTuple):
    status: str  # CVXPY's
    outcome: ModelOutcome
    proposal: Proposal  # It is in CVXPY's rows.
    seconds: float


class CvxpySolver(ConicSolver):
    """For `problem.solve(solver=ts.CvxpySolver())`, on any continuous model. Each answer is checked on that model.

    Each option may also be given to `problem.solve`, beside CVXPY's own `verbose` and `warm_start`.
    `problem.solver_stats.extra_stats` is a `SolveResult`, whose `method` says what ran.

    Args:
        tol: the relative residuals and gap to reach. By default 1e-6 for a model that an interior-point method solves
            in seconds, and else 1e-4.
        method: as for `solve`, or "clarabel". By default the one with the least estimated work goes first.
        time_limit, max_steps, seed: as for `solve`.
        device: where to work.

    Example:
        >>> import cvxpy
        >>> X = cvxpy.Variable((2, 2), PSD=True)
        >>> problem = cvxpy.Problem(cvxpy.Minimize(X[0, 1]), [cvxpy.diag(X) == [1, 4]])
        >>> round(float(problem.solve(solver=ts.CvxpySolver())), 6)
        -2.0
    """

    def __init__(
        self,
        *,
        tol: float | None = None,
        method: str | None = None,
        time_limit: float | None = None,
        max_steps: int = ModelOptions.max_steps,
        seed: int = 0,
        device: checks.Device = None,
    ) -> None:
        if _MISSING is not None:
            raise ModuleNotFoundError('CvxpySolver needs CVXPY: pip install "torchsdp[cvxpy]"') from _MISSING
        super().__init__()
        self._options = ModelOptions(
            tol=tol, method=method, time_limit=time_limit, max_steps=max_steps, seed=seed, device=device
        )
        for name in set(METHOD_NAMES) - cvxpy.Problem.REGISTERED_SOLVE_METHODS.keys():
            cvxpy.Problem.register_solve(name, functools.partial(_solve_by, name))

    # CVXPY then states bounds on variables as constraints. The bounds that it would pass instead can be wrong.
    BOUNDED_VARIABLES = False
    EXP_CONE_ORDER = (0, 1, 2)  # type: ignore[assignment]
    if _MISSING is None:
        _CONES = cvxpy.SOC, cvxpy.PSD, cvxpy.ExpCone, cvxpy.PowCone3D
        SUPPORTED_CONSTRAINTS = [*ConicSolver.SUPPORTED_CONSTRAINTS, *_CONES]  # type: ignore[list-item]

    def supports_quad_obj(self) -> bool:
        return True

    def name(self) -> str:
        return "TORCHSDP"

    def import_solver(self) -> None:
        """It is this package."""

    def cite(self, data: object) -> str:
        return _CITATION

    def solve_via_data(
        self, data: dict, warm_start: bool, verbose: bool, solver_opts: dict, solver_cache: dict | None = None
    ) -> _Solved:
        began = clock.now()
        options = _with_keywords(self._options, solver_opts)
        reading = model_of(data)
        cache = {} if solver_cache is None else solver_cache
        try:
            outcome = solve_model(reading.model, options, cache.get(self.name()) if warm_start else None, verbose)
        except NoSuitableMethod as reason:
            raise cvxpy.SolverError(f"torchsdp cannot solve this problem: {reason}") from reason
        cache[self.name()] = outcome.result
        status = _status(outcome)
        if message := _complaint(outcome, status):  # CVXPY's own warning and error name no cause.
            warn(message, ConvergenceWarning)
        return _Solved(status, outcome, reading.restore(outcome.verdict.answer.proposal), clock.now() - began)

    def apply(self, problem: "ParamConeProg") -> tuple[dict, dict]:
        data, inverse_data = super().apply(problem)
        return data | {settings.OFFSET: float(inverse_data[settings.OFFSET])}, inverse_data

    def invert(self, solution: _Solved, inverse_data: dict) -> "Solution":
        status, outcome, proposal, seconds = solution
        statistics = {
            settings.SOLVE_TIME: seconds,
            settings.NUM_ITERS: outcome.result.steps,
            settings.EXTRA_STATS: outcome.result,
        }
        duals = {}
        if isinstance(proposal, ModelPoint | ModelFarkasRay):
            constraints = inverse_data[self.EQ_CONSTR] + inverse_data[self.NEQ_CONSTR]
            duals = get_dual_values(proposal.y, extract_dual_value, constraints)
            for each in constraints:  # CVXPY shapes the dual of a single matrix itself.
                if isinstance(each, cvxpy.PSD) and each.args[0].ndim > 2:
                    duals[each.id] = duals[each.id].reshape(each.args[0].shape, order="F")
        if status in settings.SOLUTION_PRESENT:
            assert isinstance(proposal, ModelPoint)
            value = outcome.verdict.objective + float(inverse_data[settings.OFFSET])
            return Solution(status, value, {inverse_data[self.VAR_ID]: proposal.x}, duals, statistics)
        failure = failure_solution(status, statistics)
        failure.dual_vars = duals if status == settings.INFEASIBLE else {}
        return failure


def model_of(data: dict) -> MixedRows:
    """From what CVXPY hands to a solver."""
    matrices = [each.args[0].shape for each in data[settings.PARAM_PROB].constraints if isinstance(each, cvxpy.PSD)]
    arrays = data.get(settings.P), data[settings.C], data[settings.OFFSET], data[settings.A], data[settings.B]
    return read_model(*arrays, data[ConicSolver.DIMS], matrices)


def _status(outcome: ModelOutcome) -> str:
    """CVXPY's name for the status that the loop granted."""
    verdict = outcome.verdict
    match outcome.result.status:
        case Status.CONVERGED:
            return settings.OPTIMAL
        case Status.INFEASIBLE:
            return settings.INFEASIBLE
        case Status.UNBOUNDED:
            return settings.UNBOUNDED
        case Status.TIME_LIMIT | Status.MAX_STEPS | Status.INTERRUPTED if isinstance(
            verdict.answer.proposal, ModelPoint
        ):
            return settings.USER_LIMIT
    is_near = max(verdict.gap, verdict.feasibility) <= _NEAR
    return settings.OPTIMAL_INACCURATE if is_near else settings.SOLVER_ERROR


def _complaint(outcome: ModelOutcome, status: str) -> str | None:
    """Why no answer passed."""
    verdict = outcome.verdict
    reason = outcome.result.status
    if status == settings.USER_LIMIT and verdict.feasibility > max(_NEAR, outcome.tol):
        return (
            f"torchsdp stopped ({reason}) before any point was near feasible: a constraint is missed by "
            f"{verdict.feasibility:.2g} of its size, so the variables and the value are inaccurate; {reason.advice}"
        )
    if status not in (settings.SOLVER_ERROR, settings.OPTIMAL_INACCURATE):
        return None
    found = "neither a point nor a certificate that holds"
    if isinstance(verdict.answer.proposal, ModelPoint):
        found = (
            f"at best an inaccurate point, which misses a constraint by {verdict.feasibility:.2g} of its size and has "
            f"a relative error of {verdict.gap:.2g} in the gap or the multipliers, at tolerance {outcome.tol:.2g}"
        )
    advice = _ADVICE if reason is Status.STALLED else reason.advice
    return f"torchsdp stopped ({reason}): {' and '.join(outcome.tried)} found {found}; {advice}"


def _with_keywords(options: ModelOptions, keywords: dict[str, Any]) -> ModelOptions:
    known = [field.name for field in dataclasses.fields(options)]
    keywords = {_ALIASES.get(name, name): value for name, value in keywords.items() if name != "use_quad_obj"}
    if unknown := keywords.keys() - known:
        raise ValueError(f"CvxpySolver has no option {min(unknown)!r}; it takes {', '.join(known)}")
    return dataclasses.replace(options, **keywords)


def _solve_by(method: str, problem: "cvxpy.Problem", *arguments: Any, **keywords: Any) -> Any:
    """CVXPY keeps `method=` for the functions that were registered with it."""
    if not isinstance(arguments[0] if arguments else keywords.get("solver"), CvxpySolver):
        raise ValueError(f"method={method!r} goes with solver=torchsdp.CvxpySolver()")
    return problem.solve(*arguments, **keywords, **{_METHOD: method})
