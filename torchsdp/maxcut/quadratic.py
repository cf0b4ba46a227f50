"""Ising and QUBO problems, solved as Max-Cut with one extra node for the fields."""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field

from torch import Tensor

from ..runtime import checks
from ..runtime.budget import Budget
from ..runtime.status import Status
from .coefficients import Linear, Quadratic, read_coefficients
from .cut_form import CutForm
from .exact.options import exact_options
from .exact.state import Resumable, TreeCallback
from .optimality import relative_gap
from .result import MaxCutResult
from .solve import MOST_SWEEPS, MaxCutOptions, solve_graph, warn_if_short

_SHARED_FIELDS = (
    "optimality_gap",
    "is_optimal",
    "branches",
    "gap",
    "converged",
    "status",
    "failure_probability",
    "seconds",
)


@dataclass(frozen=True, eq=False, kw_only=True)
class QuadraticResult:
    """lower_bound ≤ the optimum ≤ upper_bound. One of the two is proved, and the other is `energy`.

    Attributes:
        solution, variables, energy: the best point found, the label of each of its entries, and its value.
        sample: the same point as a dictionary from labels to whole numbers.
        lower_bound, upper_bound: the first is the proved one when minimizing.
        optimality_gap, is_optimal: how far `energy` may be from the optimum, relative to the larger in size of it and
            its bound; and whether it is proved optimal. Both follow the rules of a `MaxCutResult`.
        branches, gap, failure_probability, status, converged, seconds: as in the `MaxCutResult` of the Max-Cut form.

    Example:
        >>> result = ts.solve_qubo([[-1.0, 2.0], [0.0, -3.0]])
        >>> result.lower_bound <= result.energy == -3
        True
    """

    energy: float
    lower_bound: float
    optimality_gap: float = math.nan
    is_optimal: bool = False
    gap: float
    converged: bool
    status: Status
    failure_probability: float
    solution: Tensor = field(repr=False)
    seconds: Mapping[str, float] = field(repr=False)
    upper_bound: float = field(default=math.inf, repr=False)
    variables: Sequence[Hashable] = field(default=(), repr=False)
    branches: int = field(default=0, repr=False)

    def __post_init__(self) -> None:
        if math.isnan(self.optimality_gap):
            upper = self.energy if self.upper_bound == math.inf else self.upper_bound
            object.__setattr__(self, "optimality_gap", relative_gap(self.lower_bound, upper))

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state)
        self.__post_init__()

    @property
    def sample(self) -> dict[Hashable, int]:
        return dict(zip(self.variables, self.solution.int().tolist(), strict=True))


def solve_form(
    name: str, form: CutForm, options: MaxCutOptions, budget: Budget, device: checks.Device
) -> tuple[QuadraticResult, MaxCutResult]:
    """It also gives the result of the Max-Cut form."""
    result = solve_graph(form.graph, options, budget, device, form.objective)
    warn_if_short(name, result, options)
    point = form.point(result.partition)
    energy = form.energy(point)
    bound = form.energy_bound(result.upper_bound)
    is_maximized = form.objective.scale > 0
    return QuadraticResult(
        energy=energy,
        lower_bound=energy if is_maximized else bound,
        upper_bound=bound if is_maximized else energy,
        solution=point.to(form.given.dtype),
        variables=form.given.variables,
        **{key: getattr(result, key) for key in _SHARED_FIELDS},
    ), result


def solve_ising(
    J: Quadratic | Linear,
    h: Linear | Quadratic | None = None,
    *,
    maximize: bool = False,
    exact: bool = False,
    tol: float = 1e-4,
    seed: int = 0,
    search_sweeps: int | None = None,
    time_limit: float | None = None,
    callbacks: Sequence[TreeCallback] = (),
    resume: Resumable | None = None,
    distributed: bool = False,
    device: checks.Device = None,
    progress: bool = False,
) -> QuadraticResult:
    """Minimize sᵀJs + h·s over s in {−1, 1}ⁿ. Every entry of J counts, so a symmetric J counts each pair twice.

    Args:
        J, h: the couplings, as a matrix or as {(u, v): value} with any labels; and the fields, as a vector or
            {u: value}. They may come in Ocean's order, (h, J). J alone may be a `BinaryQuadraticModel`, or what its
            `to_ising` returns.
        maximize: seek the highest energy.
        exact, tol, seed, search_sweeps, time_limit, callbacks, resume, distributed, device, progress:
            as for `solve_maxcut`.

    Example:
        >>> ts.solve_ising([[0.0, 1.0], [0.0, 0.0]], [0.5, 0.0]).solution.tolist()
        [-1.0, 1.0]
    """
    options = MaxCutOptions(
        tol, seed, search_sweeps, progress=progress, exact=exact_options(exact, callbacks, resume, distributed)
    )
    with Budget(time_limit, MOST_SWEEPS) as budget:
        form = CutForm.of(read_coefficients(False, J, h), is_binary=False, maximize=maximize)
        return solve_form("solve_ising", form, options, budget, device)[0]


def solve_qubo(
    Q: Quadratic,
    c: Linear | float | None = None,
    *,
    maximize: bool = False,
    exact: bool = False,
    tol: float = 1e-4,
    seed: int = 0,
    search_sweeps: int | None = None,
    time_limit: float | None = None,
    callbacks: Sequence[TreeCallback] = (),
    resume: Resumable | None = None,
    distributed: bool = False,
    device: checks.Device = None,
    progress: bool = False,
) -> QuadraticResult:
    """Minimize xᵀQx + c·x over x in {0, 1}ⁿ. Q may be symmetric, triangular or neither.

    Args:
        Q, c: the quadratic part, as a matrix or as {(u, v): value} with any labels; and the linear one, as a vector
            or {u: value}. Q alone may be a `BinaryQuadraticModel`, or the pair that its `to_qubo` returns.
        maximize: seek the highest energy.
        exact, tol, seed, search_sweeps, time_limit, callbacks, resume, distributed, device, progress:
            as for `solve_maxcut`.

    Example:
        >>> ts.solve_qubo([[-1.0, 2.0], [0.0, -3.0]]).solution.tolist()
        [0.0, 1.0]
        >>> ts.solve_qubo({("a", "a"): -1, ("a", "b"): 2, ("b", "b"): -3}).sample
        {'a': 0, 'b': 1}
    """
    options = MaxCutOptions(
        tol, seed, search_sweeps, progress=progress, exact=exact_options(exact, callbacks, resume, distributed)
    )
    with Budget(time_limit, MOST_SWEEPS) as budget:
        form = CutForm.of(read_coefficients(True, Q, c), is_binary=True, maximize=maximize)
        return solve_form("solve_qubo", form, options, budget, device)[0]
