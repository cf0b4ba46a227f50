"""The low-rank method's tuning numbers.

A row's *size* is about its absolute sum in the slack, and a *margin* is a share of those sizes. "Fitted" numbers were
timed on a server CPU with two cores. The others were tuned on counted steps.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class LowRankSettings:
    # The factor.
    # It starts with this many columns, which is one cache line in float32.
    first_columns: int = 16
    # A warm start gets this many columns beyond those in use.
    warm_spare_columns: int = 2
    # It also gets noise of this share of a typical row, since a zero row or column has no gradient.
    warm_noise: float = 1e-3
    # A column counts as used if it has this share of the mean column's weight.
    used_column: float = 1e-3
    # A factor that is resized keeps at least this many spare columns, so that it need not grow again at once.
    spare_columns: int = 4
    # With this many unused columns it is narrowed, since every step pays for them.
    wasted_columns: int = 24

    # Precision.
    # With fewer entries in the slack, a step's time is all overhead, so float32 would gain nothing. Fitted.
    min_float32_entries: int = 2000
    # In the scaled program, what is typical would be lost in float32 beside a larger number.
    max_float32_number: float = 1e5
    # Float32 does not resolve a finer margin.
    min_float32_margin: float = 1e-6
    # The margin matters only once the gradient is below this, and the point then counts as settled.
    settled_gradient: float = 1e-5
    # A settled point that stops improving goes to float64 after this share of the patience.
    settled_patience: float = 0.2
    # An unsettled one gets this share, since precision is less likely to be its trouble.
    unsettled_patience: float = 0.8

    # One step of descent.
    # A step is at most this many times the factor's length, so that it turns a kept row by 45° at most.
    max_step_length: float = 1.0
    # For that limit, a factor near zero counts as having this squared length.
    min_squared_length: float = 1.0
    # A step that raises the value is shortened by this factor.
    backtracking: float = 0.3
    # After this many tries it is ten thousand times shorter, and the direction is given up.
    max_backtracks: int = 8
    # The value may rise by this many machine epsilons of its terms, which is its rounding error.
    value_noise: int = 64
    # A step passes over the factor this many times.
    passes_per_step: int = 30
    # Its calls from Python are worth this many vector operations. Fitted.
    step_overhead: int = 300_000
    # Up to this work for a step, a compiled round on one core beats calls from Python with threads. Fitted.
    max_fused_work: float = 2e6

    # A round, which is the steps between two updates of the multipliers.
    # It has at least this many steps, since L-BFGS learns nothing from one.
    min_round_steps: int = 2
    # The penalty moves so that a round has about this many. A higher one makes rounds harder, a lower one more.
    usual_round_steps: int = 8
    # A round has at most this many, since the multipliers are stale by then.
    max_round_steps: int = 40
    # A round also ends if the value's terms grow this many times, well before float32 overflows.
    max_round_growth: float = 1e4
    # The penalty is multiplied by (usual steps / last steps) to this power. Faster changes make it oscillate.
    penalty_rate: float = 0.15
    # That ratio counts as at most this, or its inverse.
    max_step_ratio: float = 4.0
    # The penalty stays in this range. At 1, a constraint is as stiff as its rows.
    penalty_range: tuple[float, float] = (0.01, 1e10)
    # A round ends once the gradient is below the *balance* times the residual. That starts here.
    first_balance: float = 0.5
    # The balance is multiplied by (the point's error / the slack's error) to this power, so that both finish together.
    balance_rate: float = 0.1
    # That ratio counts as at most this, and each error as at least its inverse.
    max_error_ratio: float = 1e3
    # The balance stays in this range.
    balance_range: tuple[float, float] = (0.05, 1.5)

    # The scales.
    # A row's size is at least this share of the typical row's, or the preconditioner would blow it up.
    min_row_size: float = 1e-3
    # It is also at least this share of its cost, since the slack itself may vanish at the optimum.
    min_cost_share: float = 0.1
    # A row of V counts as having this share of the mean squared length beyond its own, so that none counts as zero.
    min_row_length: float = 1e-2

    # Preconditioning by a sparse Cholesky factor. Costs are in steps of descent.
    # Easy problems end within this many steps, so nothing is factored before.
    steps_before_factoring: int = 40
    # With a costlier factorization, the diagonal is the better buy.
    max_factoring_cost: int = 500
    # The same holds for a costlier solve with the factor.
    max_solve_cost: int = 8
    # Each factorization tries a shift up to this many times smaller than the last.
    shift_fall: float = 64.0
    # A shift that fails is multiplied by this.
    shift_growth: float = 8.0
    # With a larger shift, the diagonal does as well.
    max_shift: float = 0.1

    # The search for negative eigenvalues of the slack.
    # It filters this many random vectors.
    probes: int = 16
    # At least this many steps of descent, on that many columns, come between two searches.
    steps_between_searches: int = 50
    # A step costs as much as this many degrees of the filter, and descent gets as much work again as a search takes.
    degrees_per_step: float = 2.0
    # An eigenvalue above minus this share of the margin would not stop a proof.
    harmless_eigenvalue: float = 0.7
    # An eigenvector is worth a column if its eigenvalue is below minus this share of the search's accuracy.
    useful_eigenvalue: float = 0.3

    # When to try for a proof. One that fails is wasted, so each failure tightens the test for the next.
    # This share of the allowed gap is given up, so that the slack is strictly definite.
    margin_share: float = 0.6
    # The slack is likely to be definite once the gradient is below this many margins.
    gradient_in_margins: float = 2.0
    # With no penalty its eigenvalues err by the gradient's square, so this share of the margin's root is enough.
    gradient_in_root_margins: float = 0.3
    # The gradient's limit is multiplied by this when the slack has a negative eigenvalue that no new column explains.
    tightening: float = 0.75
    # It is multiplied by this when a proof fails although the search finds no such eigenvalue.
    unexplained_tightening: float = 0.7
    # A repair of the multipliers may bring the gap up to this share of the tolerance. The rest is for rounding.
    usable_gap: float = 0.97

    # When to give up.
    # An error makes progress by falling to this share of its record.
    progress: float = 0.7
    # This many steps are borne without progress, or twice as many as came before them.
    patience: int = 1000
    # The run ends once the gradient's limit has been tightened this far.
    min_strictness: float = 1e-5
    # Without a lowered cost there is no margin to reach, so it ends sooner.
    min_strictness_unlowered: float = 0.02
    # A trace beyond this many times the typical one suggests that the problem is unbounded.
    max_trace: float = 1e12
    # The multipliers are first offered as a ray when y·(A(X) − b) is this many times the objective.
    first_ray_price: float = 10.0
    # They are offered again whenever that has grown this many times.
    ray_price_growth: float = 30.0
    # Beyond this, float64 has no digits left for them.
    max_ray_price: float = 1e13
    # X may be running off along a direction that costs nothing once its trace is this many times the typical one.
    free_growth_trace: float = 1e3
    # That is taken as so if the margin has meanwhile shrunk to this share of the tolerance.
    free_growth_margin: float = 1e-5

    # Local improvement at a fixed rank ends after this many rounds at the latest.
    max_polish_rounds: int = 200


SETTINGS = LowRankSettings()
