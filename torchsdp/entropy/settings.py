"""The tuning numbers of `max_entropy` and `thermal_state`. Errors are relative to each observable's size.

"Fitted" numbers were timed on a server CPU with two cores. The others were tuned on counted steps.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class EntropySettings:
    # The choice of path.
    # Up to this many rows, which is 11 qubits, an exact solve takes about a minute. Fitted.
    largest_exact_size: int = 2048
    # The exact path's tolerance is near the root of float64's rounding, where a pure state's steps end.
    exact_tol: float = 1e-8
    # Values in float32 may lie this far outside what any state has.
    float32_tol: float = 1e-6
    # The sampled path's cost grows as the inverse square of its tolerance.
    sampled_tol: float = 1e-2

    # Newton's method.
    # Its damping is the residual times a factor that starts here, as in Levenberg and Marquardt's method.
    first_damping: float = 0.05
    # That factor is divided by this after a full step.
    damping_relief: float = 4.0
    # It is multiplied by at most this after a shortened one.
    max_damping_rise: float = 10.0
    # The damping stays above the rounding error of a Hessian whose largest entries are near 1.
    min_damping: float = 1e-13
    # A step is solved to this many times the residual, which converges quadratically.
    solve_per_residual: float = 5.0
    # It is always solved to this share.
    loosest_solve: float = 0.15
    # Each further digit would cost more products than the step that it saves.
    tightest_solve: float = 1e-3
    # No step aims below this share of the tolerance.
    last_step_margin: float = 0.3
    # Conjugate gradients get this many products with the Hessian.
    max_products: int = 300
    # The products are taken in single precision while the covariance has no smaller pivot.
    least_single_pivot: float = 1e-3

    # Error bars, which make each step a lasso problem.
    # Its signs are revised at most this often. The next step takes up what is left.
    max_sign_revisions: int = 20
    # Coefficients that would leave zero on the wrong side are held there, and the rest solved again, this often.
    max_resolves: int = 4
    # A step that is cut off at zero is tried at these lengths, before it stops at the first zero.
    cut_lengths: tuple[float, ...] = (1.0, 0.5, 0.25, 0.1)

    # The covariance of the observables, which stands in for the Hessian.
    # It is formed for at most this many observables. Its factor then takes a second. Fitted.
    max_formed: int = 4096
    # If forming it costs more than this many products, conjugate gradients first try to do without.
    cheap_forming: float = 30.0
    # A product's calls from Python cost as much as this many operations. Fitted.
    product_overhead: float = 2e7
    # It is estimated from at least this many random combinations of the state's eigenvectors, or probes.
    sketch_columns: int = 12
    # Together they have this many entries for each observable, which makes its eigenvalues right to about a third.
    sketch_entries: int = 8
    # Of a sampled state, this many rows for each observable are read. Fewer would miss how diagonal ones differ.
    sampled_rows: int = 32
    # This many recent steps correct it on the sampled path, by BFGS.
    secant_pairs: int = 6
    # The Hessian is taken to lie between this share of the covariance and all of it.
    least_hessian_share: float = 0.02

    # The probes.
    # A first, rough fit takes this many. Its standard errors say how many the tolerance needs.
    first_probes: int = 32
    # It ends at this residual.
    rough_tol: float = 0.02
    # The probes fill whole panels of this many.
    probe_multiple: int = 16
    # By default they have at most this many entries in all, which is 64 probes at 20 qubits.
    max_probe_entries: int = 2**26
    # Nor are there more than this many.
    max_probes: int = 4096
    # A result is converged only if the tolerance is this many standard errors.
    certain_errors: float = 4.0
    # The probes aim at this many, since a residual holds the noise of both the fit and the check.
    aimed_errors: float = 6.5
    # The fit ends at this share of the tolerance, or of what the noise allows.
    fit_share: float = 0.1
    # Float32 resolves tolerances down to this.
    least_float32_tol: float = 1e-4
    # The polynomial errs by this over the root of the size, which is the least that W's entries can be.
    expansion_share: float = 1e-4
    # The fit gets this share of a time limit. The rest is for the check on fresh probes.
    fit_time_share: float = 0.8

    # The coefficients.
    # They count as determined if none is uncertain by more than this, times its observable's size.
    max_determined_error: float = 0.1
    # A finite difference moves them by this much in the mean, which is far above float32's noise.
    difference_step: float = 0.02

    # Infeasibility.
    # The residual is tried as a certificate once a step has left this share of it.
    slow_progress: float = 0.9
    # Each further try waits until the steps have grown by this factor, since it costs as much as one.
    retry_growth: float = 1.5
    # An objective this far below any state's shows that θ runs off, which makes each sampled step dearer.
    runaway_fall: float = 1.0
    # A Krylov proof gets this many steps.
    max_proof_steps: int = 300


SETTINGS = EntropySettings()
