"""What `solve_transport` returns."""

from dataclasses import dataclass, field

from torch import Tensor

from ..runtime.status import Status
from .clouds import TiledPlan


@dataclass(frozen=True, eq=False, kw_only=True)
class TransportResult:
    """lower_bound ≤ the unregularized optimum ≤ cost + penalty. Numbers are floats, or tensors for a batch.

    Attributes:
        plan, cost: the plan, which is dense, sparse or lazy as the cost was, and ⟨c, plan⟩.
        penalty: what an unbalanced plan pays for its marginals. Any other has the exact ones, and pays 0.
        potentials, multipliers, lower_bound: (φ, ψ) and θ with φ_i + ψ_j ≤ c_ij − Σ_k θ_k A_k,ij, and what they prove.
        marginal_error: the ℓ1 error before rounding, as a share of the mass; this is what `tol` limits.
        residuals: ⟨A_k, plan⟩ − b_k for the equalities, and then the excess over b_k for the inequalities.
        beta: the plan's own. After the simplex, one at which a regularized plan would be as accurate.
        status, converged, method, steps, seconds: how the run went. The method is "simplex" where that ran.

    Example:
        >>> result = ts.solve_transport([[1.0, 3.0], [3.0, 1.0]], beta=1)
        >>> result.lower_bound <= 1 <= result.cost
        True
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
    penalty: float | Tensor = field(default=0.0, repr=False)
