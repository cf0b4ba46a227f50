"""What `solve_transport` returns."""

from dataclasses import dataclass, field

from torch import Tensor

from ..runtime.status import Status
from .clouds import TiledPlan


@dataclass(frozen=True, eq=False, kw_only=True)
class TransportResult:
    """lower_bound ≤ the unregularized optimum ≤ cost = ⟨c, plan⟩. Numbers are floats, or tensors for a batch.

    plan: has the exact marginals. It is dense, sparse or a `TiledPlan`, as the cost was.
    marginal_error: the ℓ1 error before rounding, as a share of the mass; this is what `tol` limits.
    potentials: (φ, ψ) with φ_i + ψ_j ≤ c_ij − Σ_k multipliers_k A_k,ij, which prove `lower_bound`.
    residuals: ⟨A_k, plan⟩ − b_k for the equalities, and then the excess over b_k for the inequalities.
    """

    cost: float | Tensor
    lower_bound: float | Tensor
    converged: bool
    status: Status
    marginal_error: float
    beta: float
    steps: int
    plan: Tensor | TiledPlan = field(repr=False)
    potentials: tuple[Tensor, Tensor] = field(repr=False)
    multipliers: Tensor = field(repr=False)
    residuals: Tensor = field(repr=False)
    method: str = field(repr=False)
    seconds: float = field(repr=False)
