"""What `synchronize_rotations` returns."""

from dataclasses import dataclass, field

from torch import Tensor

from ..runtime.status import Status


@dataclass(frozen=True, eq=False, kw_only=True)
class RotationsResult:
    """lower_bound ≤ the least cost ≤ cost.

    Attributes:
        rotations: (nodes, d, d), each of determinant 1. The first node of each component has the identity.
        cost: Σ w_ij ‖R_j − R_i R_ij‖²_F of these rotations, before they are rounded to the input's dtype.
        lower_bound, failure_probability: proved whatever the status, and the chance that it is invalid.
        gap: (cost − lower_bound) / cost. A cost near zero counts as large enough that 1e-10 for each row of X, times
            the mean weight, meets the tolerance. A gap within the tolerance proves the rotations optimal to that.
        status, converged: why the relaxation ended, and whether it met the tolerance. Under heavy noise it can do so
            and still leave a larger `gap`.
        seconds: of the whole call.

    Example:
        >>> result = ts.synchronize_rotations([[0], [1]], [[[0.0, -1.0], [1.0, 0.0]]])
        >>> result.rotations[1].round().int().tolist(), result.gap <= 1e-4
        ([[0, -1], [1, 0]], True)
    """

    cost: float
    lower_bound: float
    gap: float
    converged: bool
    status: Status
    rotations: Tensor = field(repr=False)
    failure_probability: float = field(repr=False)
    seconds: float = field(repr=False)
