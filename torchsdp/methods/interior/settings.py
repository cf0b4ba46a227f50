"""The interior method's tuning numbers."""

from dataclasses import dataclass


@dataclass(frozen=True)
class InteriorSettings:
    """ "Fitted" numbers were timed on a server CPU with two cores. They change the time, and never the answer."""

    # The starting point.
    # X starts at least this many times as large as b asks, since a start that is too small makes the steps short.
    min_start_size: int = 10
    # S starts at this many times the cost's norm, for the same reason.
    start_slack: float = 100.0
    # Where y can make S feasible from the start, S is the cost plus this many times its norm.
    feasible_start_slack: float = 1.5
    # The start's units come from this many passes of Ruiz's equilibration, after which they hardly change.
    equilibration_passes: int = 3

    # The length of a step.
    # A step goes at least this share of the way to the cone's boundary.
    min_boundary_share: float = 0.9
    # After a full step it goes this much further, as in SDPT3.
    extra_boundary_share: float = 0.09
    # A step whose end fails to factor is shortened by this factor.
    backtracking: float = 0.8
    # After this many failures the step is a thousandth as long, and the path has stalled.
    max_backtracks: int = 30
    # Beyond this many rows, Lanczos finds the longest step sooner than an eigensolver. Fitted.
    largest_diagonalized: int = 110
    # For blocks of these sizes, compiled Lanczos steps are sooner than either. Fitted.
    compiled_lanczos_sizes: range = range(64, 600)
    # Few Lanczos steps suffice, since a step that is too long fails its factorization and is shortened.
    lanczos_steps: int = 14

    # The direction.
    # Further correctors are tried only where they cost far less than the factorization. More than this gain nothing.
    max_correctors: int = 4
    # A direction is refined until it misses the primal equations by this share of their residual.
    refinement_share: float = 0.03
    # A residual counts as at least this share of the tolerance, so that refinement does not chase rounding error.
    refinement_floor: float = 0.01
    # Refinement that has not worked in this many passes will not.
    max_refinements: int = 6
    # A dual residual below this share of the slack's terms is left alone, which saves two products.
    negligible_dual_error: float = 1e-15
    # A dual residual below this share is what rounding leaves, so y counts as feasible.
    feasible_dual_error: float = 1e-12

    # The Schur matrix.
    # These shares of its diagonal are added in turn, until it factors. Refinement undoes their effect.
    ridges: tuple[float, ...] = (0.0, 1e-15, 1e-14, 1e-13, 1e-12, 1e-10, 1e-8, 1e-6)
    # From this many rows on a CPU, products on panels outrun LAPACK's Cholesky, and need no copy. Fitted.
    min_panelled_rows: int = 1500
    # A panel has this many rows. Fitted.
    panel_rows: int = 256
    # Rare block sizes are merged into one block of up to this many rows, which costs less than a call each. Fitted.
    max_merged_rows: int = 40
    # A face is used only if its unit vectors' Gram factor has no smaller pivot, or its projector would be inaccurate.
    min_face_pivot: float = 1e-3

    # Stalls.
    # An error makes progress by falling to this share of its record.
    progress: float = 0.8
    # An objective that runs off makes progress by growing this many times, since it may lead to a certificate.
    run_off_progress: float = 2.0
    # Early steps may be short for a while, so this many are borne without progress.
    early_patience: int = 12
    # Late ones lack progress only when rounding has taken over, so fewer are borne.
    late_patience: int = 4
    # A path is late once its errors have been below this.
    late_error: float = 1e-3
    # This is three times the most steps that any path was seen to need.
    max_path_steps: int = 200
    # After this many points that lack only a bound, a full dual step would have come, and no bound exists.
    max_unproved_points: int = 4

    # Certificates and bounds.
    # An objective this many times what the other side's size could explain is mostly a ray's.
    run_off_ratio: float = 30.0
    # A ray that proves nothing as it is goes to the judge whenever its objective has grown this many times.
    ray_growth: float = 30.0
    # A stalled path whose objective is this many times what the data suggest is probably unbounded.
    endless_ratio: float = 1e6
    # A direction of descent is offered at this many times the typical trace, where b is nothing beside it.
    far_trace: float = 1e30
    # With a limited trace, a bound may lose this share of the gap so that a face's multipliers stay moderate.
    face_loss: float = 0.2
    # A feasible y serves as an anchor while its own gap is this many times the goal, since it is then well inside.
    anchor_gap: float = 1e3
    # If the judge refuses a point that meets the moved b, the move inward shrinks to this share.
    inward_retreat: float = 0.25


SETTINGS = InteriorSettings()
