"""What `solve_maxcut` returns."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field

from torch import Tensor

from ..runtime.status import Status


@dataclass(frozen=True, eq=False, kw_only=True)
class MaxCutResult:
    """cut ≤ the maximum cut ≤ the relaxation's optimum, which lies in [relaxation_value, upper_bound].

    gap: (upper_bound − relaxation_value) / upper_bound, the denominator being at least a thousandth of the
        positive weights.
    failure_probability: the chance that `upper_bound` is invalid; 0 for a deterministic proof.
    factor: unit rows V, for which V Vᵀ attains `relaxation_value`.
    dual: the y with A − diag(y) ⪰ 0 that proves upper_bound = W/2 − Σy/4, W being the total weight.
    beta, sweeps: how far the ascent went (0 if it was skipped), and the number of refining sweeps.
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
