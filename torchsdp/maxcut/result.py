"""What `solve_maxcut` returns."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field

from torch import Tensor

from ..runtime.status import Status


@dataclass(frozen=True, eq=False, kw_only=True)
class MaxCutResult:
    """cut ≤ the maximum cut ≤ the relaxation's optimum, which lies in [relaxation_value, upper_bound].

    Attributes:
        partition, nodes, cut: the side of each node, their names, and the weight between the sides.
        factor, rank, relaxation_value: unit rows V, their length, and the value that V Vᵀ attains.
        dual, upper_bound: the y with A − diag(y) ⪰ 0, and the W/2 − Σy/4 that it proves, W being the total weight.
        gap: (upper_bound − relaxation_value) / upper_bound, the denominator being at least a thousandth of the
            positive weights.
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
    search_sweeps: int = field(repr=False)
    seconds: Mapping[str, float] = field(repr=False)

    @property
    def rank(self) -> int:
        return self.factor.shape[1]
