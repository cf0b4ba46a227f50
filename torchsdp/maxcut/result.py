"""What `solve_maxcut` returns."""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field

from torch import Tensor

from ..runtime.status import Status
from .optimality import relative_gap


@dataclass(frozen=True, eq=False, kw_only=True)
class MaxCutResult:
    """cut ≤ the maximum cut ≤ the relaxation's optimum, which lies in [relaxation_value, upper_bound].

    Attributes:
        partition, nodes, cut: the side of each node, their names, and the weight between the sides.
        optimality_gap: how far `cut` may be below the maximum cut, relative to the tightest proved bound. That is
            `upper_bound`, rounded down where the weights are whole numbers, or `cut` itself if every cut was tried.
        is_optimal: whether that gap is 0 or, with weights that are not whole numbers, within the tolerance.
        branches: how often `exact=True` split the problem. It also lowers `upper_bound`, to below the relaxation's
            optimum, and `status` then says whether the cut was proved optimal.
        factor, rank, relaxation_value: unit rows V, their length, and the value that V Vᵀ attains.
        dual, upper_bound: the y with A − diag(y) ⪰ 0, and the W/2 − Σy/4 that it proves, W being the total weight.
        gap: how well the relaxation was solved, which says nothing of the cut. It is (upper_bound − relaxation_value)
            / upper_bound, the denominator being at least a thousandth of the positive weights.
        failure_probability: the chance that `upper_bound` is invalid; 0 for a deterministic proof.
        status, converged: why the run ended, and whether the gap met the tolerance.
        beta, sweeps, search_sweeps: how far the ascent went (0 if it was skipped), refinement, and the search.
        seconds: by stage.

    Example:
        >>> result = ts.solve_maxcut(networkx.Graph([("a", "b"), ("b", "c")]))
        >>> sides = dict(zip(result.nodes, result.partition.tolist()))
        >>> sides["a"] == sides["c"] != sides["b"]
        True
    """

    cut: float
    optimality_gap: float = math.nan
    is_optimal: bool = False
    relaxation_value: float
    upper_bound: float
    gap: float
    converged: bool
    status: Status
    failure_probability: float
    partition: Tensor = field(repr=False)
    nodes: Sequence[Hashable] = field(repr=False)
    factor: Tensor = field(repr=False)
    dual: Tensor = field(repr=False)
    beta: float = field(repr=False)
    sweeps: int = field(repr=False)
    branches: int = field(default=0, repr=False)
    search_sweeps: int = field(repr=False)
    seconds: Mapping[str, float] = field(repr=False)

    def __post_init__(self) -> None:
        if math.isnan(self.optimality_gap):
            object.__setattr__(self, "optimality_gap", relative_gap(self.cut, self.upper_bound))

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state)
        self.__post_init__()

    @property
    def rank(self) -> int:
        return self.factor.shape[1]
