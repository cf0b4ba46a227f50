"""What `solve` returns."""

from dataclasses import dataclass, field

from torch import Tensor

from ..core.gibbs import Gibbs
from ..runtime.status import Status


@dataclass(frozen=True, eq=False, kw_only=True)
class SolveResult:
    """All in the problem's own sense and scale. Under a trace bound, `bound` holds for the X within it.

    objective: Tr[CX] of `solution`, which satisfies the constraints up to `feasibility`.
    bound: proved, whatever the status: below the optimum when minimizing, above it when maximizing.
    gap: the estimated relative error of both.
    feasibility: ‖residuals‖₂/‖b‖₂, as given or with each A_i scaled to unit norm, whichever is larger.
    solution: X, with .diagonal(), .entries(), .apply() and .to_dense(); for an `LP`, the vector x.
    dual: y with bound = b·y + trace · λ_min(C − y·A) when minimizing, and λ_max when maximizing.
    certificate: if no X of this trace is feasible, a y with b·y > trace · λ_max(y·A), y_i ≤ 0 on ≤ and ≥ 0 on ≥.
    """

    objective: float
    bound: float
    gap: float
    feasibility: float
    status: Status
    converged: bool
    method: str
    solution: Gibbs | Tensor = field(repr=False)
    dual: Tensor = field(repr=False)
    certificate: Tensor | None = field(repr=False)
    trace: float = field(repr=False)
    failure_probability: float = field(repr=False)
    beta: float = field(repr=False)
    steps: int = field(repr=False)
    seconds: float = field(repr=False)
