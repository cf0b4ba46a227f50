"""The splitting method's tuning numbers.

"Fitted" numbers were timed on a server CPU with two cores. The others were tuned on counted steps.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class SplittingSettings:
    # The steps.
    # Each is this many times as long as Douglas and Rachford's. At 2 it may cycle.
    relaxation: float = 1.8
    # Anderson's acceleration works on this many steps taken together. That halves its cost, and loses nothing.
    steps_per_acceleration: int = 2
    # It mixes this many earlier results.
    anderson_depth: int = 10
    # Fewer are kept if they would hold more numbers than this, since reading them would outweigh the steps.
    anderson_numbers: int = 4 * 10**6
    # This share of their Gram matrix's diagonal is added, since successive changes are nearly dependent.
    anderson_ridge: float = 1e-6
    # Larger weights would only magnify the changes' rounding to float32, so the plain step is taken instead.
    max_anderson_weight: float = 1e5
    # An accelerated point is dropped if the residual has grown this many times.
    allowed_growth: float = 2.0

    # The penalties.
    # The first ones come from this many passes of Ruiz's equilibration at most.
    equilibration_passes: int = 5
    # An equality's is this many times a cone's, as in OSQP, so that it holds almost exactly at every step.
    equality_factor: float = 1e3
    # They are first revised after this many steps, and never sooner than that again.
    min_revision_steps: int = 10
    # Later they are revised whenever the steps have grown by this share, so that the last ones have time to work.
    revision_share: float = 0.25
    # A high penalty slows the slack, which suggests a still higher one. So ‖y‖/‖s‖ itself gets this weight in the rule.
    size_weight: float = 0.25
    # The errors are lopsided if the point is feasible, and its gap is this many times further from the goal.
    lopsided_errors: float = 15.0
    # Each lopsided verdict multiplies the rule's suggestions by this, and each other one takes that back.
    lean_factor: float = 0.5
    # A cone's own penalty stays within this factor of what all cones together suggest.
    cone_spread: float = 300.0
    # A revision changes a penalty by at most this factor.
    max_change: float = 100.0
    # A revision that changes none by this factor is not worth a factorization and the acceleration's restart.
    min_change: float = 2.0
    # While the steps since the last factorization have cost less than one, it takes this factor instead.
    urgent_change: float = 10.0
    # An inequality that stays active approaches this many times its batch's penalty, and an idle one that share of it.
    activity_factor: float = 10.0
    # The penalties stay within this factor of the first ones, which keeps the linear system in float64's range.
    max_drift: float = 1e8

    # The projections.
    # One may be off by this share of the residual. Ten times as much takes three times the steps on k-means.
    projection_error: float = 0.02
    # Eigenvectors that are tracked in float32 keep a residual of about this share of the matrix's norm.
    float32_error: float = 3e-6
    # Up to this order, our compiled eigensolver is sooner than LAPACK's. Fitted.
    max_compiled_order: int = 40
    # From this order on, tracking the eigenvectors is sooner than a full decomposition. Fitted.
    min_tracked_order: int = 64
    # At least this many eigenvectors of the other side are tracked too, so that one can cross zero.
    min_guards: int = 8
    # This share of the tracked side is added to them.
    guard_share: float = 0.1
    # A step gets this many corrections. Needing more shows that the old decomposition no longer guides them.
    max_corrections: int = 2
    # A full decomposition comes after this many steps at the latest, in case an eigenvalue has crossed zero unseen.
    max_tracked_steps: int = 100
    # After tracking has failed at once, it waits for up to this many steps.
    max_tracking_wait: int = 8

    # The linear system.
    # This share of its diagonal is added, so that it is definite. That only damps x, and does not move the solution.
    ridge: float = 1e-9
    # Woodbury's formula squares the condition number, so with long rows this share is added instead.
    woodbury_ridge: float = 1e-6
    # If a dense matrix still fails to factor, these further shares are tried in turn.
    further_ridges: tuple[float, ...] = (0.0, 1e-12, 1e-9, 1e-6)
    # A row is short if it has at most one of these numbers of entries. The first that gives small blocks is taken.
    short_row_lengths: tuple[int, ...] = (32, 8, 3, 1)
    # The blocks are small if their inverses have at most this many entries for each variable.
    block_entries_per_variable: int = 32
    # This many more are always allowed, since they cost less than a step's calls from Python. Fitted.
    few_block_entries: int = 10**5
    # A dense matrix is cheap if it has at most this many entries for each entry of the data. Fitted.
    cheap_solve_per_entry: int = 20
    # It is always cheap with this many, which stay in cache. Fitted.
    cheap_solve: int = 10**6
    # A factor may take this share of the memory. Forming it takes a few copies.
    factor_memory_share: float = 0.1
    # Beyond this order a dense factorization takes longer than conjugate gradients would. Fitted.
    max_dense_order: int = 10_000
    # Up to this order, inverting is cheap, and a product is sooner than two triangular solves. Fitted.
    max_inverted_order: int = 600
    # Setting up a factorization takes as long as this many passes over the data. Fitted.
    factor_passes: int = 30
    # A dense product does this many multiplications in the time that a pass over memory does one. Fitted.
    dense_speedup: int = 10
    # Conjugate gradients solve for each step's correction to this share of it.
    cg_tol: float = 1e-3
    # They usually take this many steps.
    typical_cg_steps: int = 30
    # They get at most this many. The next step of the method takes up what is left.
    max_cg_steps: int = 300

    # When to offer a point. Judging one costs about ten steps.
    # At least this many steps come between two offers.
    min_offer_steps: int = 6
    # At most this many come between them early on.
    max_offer_steps: int = 60
    # Later the steps may grow by this share. The judge's errors do not fall evenly, so a good point may come early.
    offer_share: float = 0.25
    # If the judge's error gives no guidance, the next offer comes when the residual has fallen to this share.
    blind_fall: float = 0.3

    # Rays and stalls.
    # A step's change is offered as a ray if what it misses by is worth less than this share of what it gains.
    ray_miss: float = 0.01
    # A run is near its goal once its errors have been within this many times the tolerance.
    near_shortfall: float = 10.0
    # It may then go on to this many times its share of the work.
    max_overtime: float = 3.0
    # A direction of descent is offered at this many times the typical trace.
    far_size: float = 1e30
    # An error makes progress by falling to this share of its record.
    progress: float = 0.7
    # This many steps are borne without progress, or as many as came before them.
    patience: int = 1000

    # A limit beyond this many times what X could reach is moved in to there, since its rounding would drown the rest.
    far_limit: float = 1e6
    # Where no trace is known, the cost is lowered by a multiple of I that is worth this share of the allowed gap.
    margin_share: float = 0.4
    # After this many points in a row that lack only a bound, the dual is taken to have no interior.
    max_unproved_points: int = 4


SETTINGS = SplittingSettings()
