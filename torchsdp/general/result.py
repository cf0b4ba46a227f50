"""What `solve` returns."""

import math
from dataclasses import dataclass, field

from torch import Tensor

from ..linalg.psd import Gibbs
from ..runtime.status import Status


@dataclass(frozen=True, eq=False, kw_only=True)
class SolveResult:
    """What `solve` returns, in the problem's own sense and scale.

    Attributes:
        objective: Tr[CX] of `solution`, which satisfies the constraints up to `feasibility`.
        bound: proved, whatever the status: below the optimum when minimizing, above it when maximizing. Under
            a trace bound it holds for the X within that. It is infinite where nothing could be proved.
        dual_objective: b·y, an estimate of the optimum. Where the trace is fixed, its own multiplier is counted in.
        gap: the relative distance between objective and bound, plus twice the first-order effect of the residuals.
            If a run converged with an infinite bound, `dual_objective` stands in for that.
        feasibility: the relative residual of the constraints.
        status, converged: why the run ended, and whether gap and feasibility met the tolerance.
        method: "interior", "low_rank", "splitting", "maxcut", or the entropic method's estimator, "exact" or
            "sampled". It is "none" if the time was up before one was chosen.
        solution, trace: X as a `Gibbs`, or for an `LP` the vector x; and its trace.
        dual: y with bound ≤ b·y + Tr X · λ_min(C − y·A) when minimizing, and ≥ with λ_max when maximizing.
        limit_dual: under limits on entries, their multipliers as a matrix Z. It is taken off C beside y·A, and adds
            Σ Z_ij · limit_ij to b·y. If no X is feasible, it belongs to the certificate in the same way.
        certificate: if no X is feasible, a y with b·y > Tr X · λ_max(y·A), y_i ≤ 0 on ≤ and y_i ≥ 0 on ≥. If the
            problem is unbounded, an R ⪰ 0 of unit trace that can be added to `solution` and improves it.
        failure_probability: the chance that the bound or the certificate is invalid; 0 for a deterministic proof.
        beta, steps, seconds: how far the run went. A method that has no β gives 0.

    Example:
        >>> result = ts.solve(ts.SDP(1 - torch.eye(2), [torch.eye(2)], [1]))
        >>> result.bound <= -1, result.solution.to_dense().round(decimals=3).tolist()
        (True, [[0.5, -0.5], [-0.5, 0.5]])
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
    dual_objective: float = field(default=math.nan, repr=False)
    limit_dual: Tensor | None = field(default=None, repr=False)
