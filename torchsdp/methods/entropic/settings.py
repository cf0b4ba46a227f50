"""The entropic method's tuning numbers. "Fitted" ones were timed on a server CPU with two cores."""

from dataclasses import dataclass


@dataclass(frozen=True)
class EntropicSettings:
    # The estimator.
    # For a block of more rows, an eigendecomposition costs more than the probes. Fitted.
    largest_exact_block: int = 1500
    # This many probes are enough for the ranks that solutions of such sizes have.
    probes: int = 128
    # The line search reads differences of gradients, so the polynomial must be this accurate.
    expansion_tol: float = 1e-9

    # The stages. Each number of β is a multiple of one over the width of the cost's spectrum.
    # That width comes from this many Lanczos steps, since it only sets scales.
    lanczos_steps: int = 30
    # β starts here, where λ = 0 is still a good start.
    first_beta: float = 4.0
    # Each stage multiplies β by this. The path bends too much for longer extrapolations.
    beta_growth: float = 4.0
    # With exact Gibbs states, β ends where float64 has no digits left.
    max_exact_beta: float = 1e14
    # With probes it ends here, since the polynomial's degree grows as its root.
    max_sampled_beta: float = 1e6
    # At the path's end the slack is singular, and proves nothing without a trace. This share of the way is also tried.
    cautious_extrapolation: float = 0.9
    # A stage ends once λ·(A(X) − b) is this share of its gap, since it counts up to three times in the gap.
    price_share: float = 1 / 8

    # The method's own limit on the trace. Each number is a multiple of the program's typical trace.
    # The limit starts here.
    first_trace_limit: float = 100.0
    # It is multiplied by this whenever X presses against it.
    trace_limit_growth: float = 16.0
    # A problem that needs more is taken to be unbounded.
    max_trace_limit: float = 1e12
    # Below this gap, X's trace is its own and no longer the entropy's.
    settled_gap: float = 0.1

    # The rule that takes the steps.
    # After this many steps in a stage, L-BFGS and Newton's method change places.
    steps_before_switching: int = 800
    # Newton's method takes over only where the problem is badly conditioned, so it gets this many Hessian products.
    newton_products: int = 500
    # L-BFGS keeps a number of pairs in this range. A long memory pays, since a step costs far more.
    lbfgs_depth: tuple[int, int] = (10, 100)
    # Within that range, its pairs hold about this many numbers.
    lbfgs_numbers: int = 10**7
    # The Hessian's model is three matrices with a row for each constraint. With this many, they take about 1 GB.
    max_modelled_constraints: int = 6000
    # Nearly dependent constraints make that model singular, so these shares of its diagonal are added in turn.
    ridges: tuple[float, ...] = (1e-12, 1e-9, 1e-6)
    # In the operations of a dense product, a step's calls from Python cost this much. Fitted.
    step_overhead: float = 4e7
    # Its eigendecompositions cost this many times the cube of each block's rows. Fitted.
    work_per_cube: int = 12
    # Reading the model's factor costs this for each entry. Fitted.
    work_per_factor_entry: int = 40

    # Stalls.
    # The error makes progress by falling to this share of its record.
    progress: float = 0.9
    # The method gives up after this many stages in a row that neither finish nor make progress.
    patience: int = 3


SETTINGS = EntropicSettings()
