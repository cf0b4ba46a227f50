"""torchsdp as a solver of CVXPY's."""

import dataclasses
import functools
import math
from typing import Any

import numpy as np
from scipy import sparse

from .conic.cones import Conic, Dimensions
from .conic.solve import NEAR, Answer, Options, error_of, solve_conic
from .methods.choose import METHODS, Unfit
from .runtime import checks, clock
from .runtime.status import Status, warn_short

try:
    import cvxpy
    from cvxpy import settings
    from cvxpy.reductions.dcp2cone.cone_matrix_stuffing import ParamConeProg
    from cvxpy.reductions.solution import Solution, failure_solution
    from cvxpy.reductions.solvers.conic_solvers.conic_solver import ConicSolver
    from cvxpy.reductions.solvers.utilities import extract_dual_value, get_dual_values
except ModuleNotFoundError as error:  # the name must load without it, for `from torchsdp import *`
    _MISSING: ModuleNotFoundError | None = error
    ConicSolver = object  # type: ignore[assignment,misc]
else:
    _MISSING = None

_METHOD = "torchsdp_method"
_CITATION = """@misc{cai_lindsey,
  author = {Cai, Yuhang and Lindsey, Michael},
  title = {Non-Euclidean dual gradient ascent for entropically regularized linear and semidefinite programming}
}"""


class CvxpySolver(ConicSolver):
    """For `problem.solve(solver=ts.CvxpySolver())`, on linear, second-order and semidefinite models.

    Each option may also be given to `problem.solve`, beside CVXPY's own `verbose` and `warm_start`.
    `problem.solver_stats.extra_stats` is the `SolveResult` of the program that was solved.

    Args:
        tol: as for `solve`. By default 1e-9 for a model that the interior method solves in seconds, and else 1e-4.
        method, time_limit, max_steps, seed: as for `solve`.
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
        max_steps: int = Options.max_steps,
        seed: int = 0,
        device: checks.Device = None,
    ) -> None:
        if _MISSING is not None:
            raise ModuleNotFoundError('CvxpySolver needs CVXPY: pip install "torchsdp[cvxpy]"') from _MISSING
        super().__init__()
        self._options = Options(
            tol=tol, method=method, time_limit=time_limit, max_steps=max_steps, seed=seed, device=device
        )
        for name in METHODS.keys() - cvxpy.Problem.REGISTERED_SOLVE_METHODS.keys():
            cvxpy.Problem.register_solve(name, functools.partial(_solve_by, name))

    BOUNDED_VARIABLES = True
    if _MISSING is None:
        SUPPORTED_CONSTRAINTS = [*ConicSolver.SUPPORTED_CONSTRAINTS, cvxpy.SOC, cvxpy.PSD]  # type: ignore[list-item]

    def name(self) -> str:
        return "TORCHSDP"

    def import_solver(self) -> None:
        """It is this package."""

    def cite(self, data: object) -> str:
        return _CITATION

    def solve_via_data(
        self, data: dict, warm_start: bool, verbose: bool, solver_opts: dict, solver_cache: dict | None = None
    ) -> tuple[Answer, float]:
        began, options = clock.now(), _with_keywords(self._options, solver_opts)
        conic = _conic(data)
        cache = {} if solver_cache is None else solver_cache
        try:
            answer = solve_conic(conic, options, cache.get(self.name()) if warm_start else None, verbose)
        except Unfit as reason:
            raise cvxpy.SolverError(f"torchsdp cannot solve this problem: {reason}") from reason
        cache[self.name()] = answer.result
        if _status(answer) == settings.SOLVER_ERROR:  # CVXPY's own error names no cause
            warn_short("torchsdp", answer.status, "an error of", error_of(answer.result), options.tol or NEAR, _ADVICE)
        return answer._replace(x=None if answer.x is None else answer.x[: len(data[settings.C])]), clock.now() - began

    def apply(self, problem: "ParamConeProg") -> tuple[dict, dict]:
        data, inverse_data = super().apply(problem)
        # Older versions take the bounds out of the constraints, but don't pass them on.
        bounds = {settings.LOWER_BOUNDS: problem.lower_bounds, settings.UPPER_BOUNDS: problem.upper_bounds}
        return bounds | data | {settings.OFFSET: float(inverse_data[settings.OFFSET])}, inverse_data

    def invert(self, solution: tuple[Answer, float], inverse_data: dict) -> "Solution":
        (answer, seconds), duals = solution, {}
        statistics = {
            settings.SOLVE_TIME: seconds,
            settings.NUM_ITERS: answer.result.steps,
            settings.EXTRA_STATS: answer.result,
        }
        if answer.multipliers is not None:
            constraints = inverse_data[self.EQ_CONSTR] + inverse_data[self.NEQ_CONSTR]
            duals = get_dual_values(answer.multipliers, extract_dual_value, constraints)
            for each in constraints:  # CVXPY shapes the dual of a single matrix itself
                if isinstance(each, cvxpy.PSD) and each.args[0].ndim > 2:
                    duals[each.id] = duals[each.id].reshape(each.args[0].shape, order="F")
        if (status := _status(answer)) in settings.SOLUTION_PRESENT:
            return Solution(status, answer.value, {inverse_data[self.VAR_ID]: answer.x}, duals, statistics)
        failure = failure_solution(status, statistics)
        failure.dual_vars = duals if status == settings.INFEASIBLE else {}
        return failure


_ADVICE = (
    "the model may have no interior, or be infeasible or unbounded only in the limit; try another method or solver"
)


def _conic(data: dict) -> Conic:
    """Bounds on x join the inequalities, and an inequality with an infinite limit leaves them."""
    A, b, cones = sparse.csr_array(data[settings.A]), data[settings.B], data[ConicSolver.DIMS]
    identity, end = sparse.eye_array(A.shape[1], format="csr"), cones.zero + cones.nonneg
    parts = [(A[cones.zero : end], b[cones.zero : end])]
    for sign, limits in ((-1, data[settings.LOWER_BOUNDS]), (1, data[settings.UPPER_BOUNDS])):
        parts += [] if limits is None else [(sign * identity, sign * limits)]
    kept = np.flatnonzero((limits := np.concatenate([part[1] for part in parts])) != np.inf)
    A = sparse.vstack([A[: cones.zero], sparse.vstack([part[0] for part in parts], format="csr")[kept], A[end:]])
    shapes = [each.args[0].shape for each in data[settings.PARAM_PROB].constraints if isinstance(each, cvxpy.PSD)]
    dimensions = Dimensions(cones.zero, len(kept), cones.soc, [(math.prod(each[:-2]), each[-1]) for each in shapes])
    conic = Conic.of(
        data[settings.C], data[settings.OFFSET], A, np.concatenate([b[: cones.zero], limits[kept], b[end:]]), dimensions
    )
    # Multipliers go back to CVXPY's own rows.
    given = np.concatenate(
        [np.arange(cones.zero), np.where(kept < cones.nonneg, cones.zero + kept, -1), np.arange(end, len(b))]
    )
    own = np.flatnonzero(given >= 0)
    placing = sparse.csr_array((np.ones(len(own)), (own, given[own])), shape=(len(given), len(b)))
    return dataclasses.replace(conic, fold=conic.fold @ placing)


def _status(answer: Answer) -> str:
    if answer.status in (Status.TIME_LIMIT, Status.MAX_STEPS, Status.INTERRUPTED):
        return settings.USER_LIMIT
    plain = {
        Status.CONVERGED: settings.OPTIMAL,
        Status.INFEASIBLE: settings.INFEASIBLE,
        Status.UNBOUNDED: settings.UNBOUNDED,
    }
    return plain.get(
        answer.status, settings.OPTIMAL_INACCURATE if error_of(answer.result) <= NEAR else settings.SOLVER_ERROR
    )


def _with_keywords(options: Options, keywords: dict[str, Any]) -> Options:
    known = [field.name for field in dataclasses.fields(options)]
    keywords = {
        "method" if name == _METHOD else name: value for name, value in keywords.items() if name != "use_quad_obj"
    }
    if unknown := keywords.keys() - known:
        raise ValueError(f"CvxpySolver has no option {min(unknown)!r}; it takes {', '.join(known)}")
    return dataclasses.replace(options, **keywords)


def _solve_by(method: str, problem: "cvxpy.Problem", *arguments: Any, **keywords: Any) -> Any:
    """CVXPY keeps `method=` for the functions that were registered with it."""
    if not isinstance(arguments[0] if arguments else keywords.get("solver"), CvxpySolver):
        raise ValueError(f"method={method!r} goes with solver=torchsdp.CvxpySolver()")
    return problem.solve(*arguments, **keywords, **{_METHOD: method})
