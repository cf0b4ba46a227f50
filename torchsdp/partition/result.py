"""What `solve_max_k_cut` and `solve_bisection` return."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field

from torch import Tensor

from ..runtime.status import Status


@dataclass(frozen=True, eq=False, kw_only=True)
class MaxKCutResult:
    """cut ≤ the maximum k-cut ≤ upper_bound.

    Attributes:
        labels, nodes, cut: the part of each node in range(k), their names, and the weight between different parts.
        factor, relaxation_value: unit rows V, and the value of V Vᵀ, which is feasible to the tolerance.
        upper_bound, failure_probability: proved whatever the status, and the chance that it is invalid.
        gap: the relative distance between relaxation_value and upper_bound.
        status, converged, seconds: why the relaxation ended, whether it met the tolerance, and the whole call's time.

    Example:
        >>> result = ts.solve_max_k_cut(networkx.complete_graph(3), k=3)
        >>> sorted(result.labels.tolist()), result.cut
        ([0, 1, 2], 3.0)
    """

    cut: float
    relaxation_value: float
    upper_bound: float
    gap: float
    converged: bool
    status: Status
    labels: Tensor = field(repr=False)
    nodes: Sequence[Hashable] = field(repr=False)
    factor: Tensor = field(repr=False)
    failure_probability: float = field(repr=False)
    seconds: float = field(repr=False)


@dataclass(frozen=True, eq=False, kw_only=True)
class BisectionResult:
    """lower_bound ≤ the lightest bisection ≤ cut.

    Attributes:
        partition, nodes, cut: the side of each node, their names, and the weight between the sides. The sides' sizes
            differ by at most one.
        factor, relaxation_value: rows V, and the value of V Vᵀ, which is feasible to the tolerance.
        lower_bound, failure_probability: proved whatever the status, and the chance that it is invalid.
        gap: the relative distance between relaxation_value and lower_bound, as `solve` measures it.
        status, converged, seconds: why the relaxation ended, whether it met the tolerance, and the whole call's time.

    Example:
        >>> result = ts.solve_bisection(networkx.path_graph(4))
        >>> result.partition.tolist(), result.cut
        ([False, False, True, True], 1.0)
    """

    cut: float
    relaxation_value: float
    lower_bound: float
    gap: float
    converged: bool
    status: Status
    partition: Tensor = field(repr=False)
    nodes: Sequence[Hashable] = field(repr=False)
    factor: Tensor = field(repr=False)
    failure_probability: float = field(repr=False)
    seconds: float = field(repr=False)
