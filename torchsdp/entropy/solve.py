"""The state of largest entropy in one call. `problem` has the formula, and `fitting` the steps."""

import math
from collections.abc import Sequence

import torch

from ..certify import loop
from ..certify.verdict import Goal, Verdict
from ..core.exact import Exact
from ..core.free_energy import Estimator
from ..core.state import Callback, TrainerState
from ..core.trainer import Trainer
from ..linalg.psd import Gibbs
from ..runtime import checks
from ..runtime.arithmetic import full_precision
from ..runtime.budget import Budget
from ..runtime.status import ConvergenceWarning, Status, warn, warn_short
from ..runtime.types import ArrayLike
from .estimates import chosen_estimator
from .fitting import Fitted, Fitting
from .infeasibility import advice
from .mean_square import MeanSquareEntropy
from .observables import ObservableLike, ObservablesLike
from .problem import MaxEntropy
from .result import MaxEntropyResult, ThermalState, thermal_fields
from .settings import SETTINGS
from .thermal import sampled_dtype


@torch.no_grad()
@full_precision()
def max_entropy(
    observables: ObservablesLike,
    values: ArrayLike,
    *,
    errors: ArrayLike | None = None,
    prior: ObservableLike | ThermalState | Gibbs | None = None,
    tol: float | None = None,
    estimator: Estimator | None = None,
    max_steps: int = 200,
    time_limit: float | None = None,
    callbacks: Sequence[Callback] = (),
    resume: TrainerState | None = None,
    seed: int = 0,
    device: checks.Device = None,
    progress: bool = False,
) -> MaxEntropyResult:
    """The state ρ of largest entropy with Tr[A_i ρ] = values[i]. It is exp(−Σ θ_i A_i), scaled to trace 1.

    Args:
        observables: the A_i. Each is a Pauli string such as "XZI", whose first letter is the first Kronecker factor; a
            dictionary of strings and their coefficients; a Hermitian matrix, dense or sparse; Qiskit's `SparsePauliOp`;
            or QuTiP's `Qobj`.
        values: their expectations.
        errors: one error bar, or one for each value. Each expectation may then be that far from its value. If no
            state allows that, they are that far in the mean square, with a warning.
        prior: a density matrix, or an earlier result. The state then has the least relative entropy to it.
        tol: each residual may be this share of its observable's size. By default 1e-8, or 1e-6 for values in float32,
            and 1e-2 with probes.
        estimator: `Exact()` or `Sampled(probes)`. By default exact up to 11 qubits, then the probes that `tol` needs.
        max_steps: the most Gibbs states to compute after the first.
        time_limit: seconds, after which the best state so far is returned, as it is at Ctrl-C.
        callbacks, resume: as for the `Trainer`. `callbacks=[Checkpoint(path)]` saves a run, and
            `resume=load_checkpoint(path)` goes on with it.
        seed: of the probes.
        device: where to work; by default, where the input is.
        progress: draw a bar on stderr.

    Example:
        >>> result = ts.max_entropy(["XI", "ZZ"], [0.6, 0.0])
        >>> result.coefficients.round(decimals=4) + 0, round(result.entropy, 4)
        (tensor([-0.6931,  0.0000], dtype=torch.float64), 1.1935)
    """
    with Budget(time_limit, max_steps) as budget:
        problem = MaxEntropy(observables, values, errors=errors, prior=prior, device=device)
        dtype = problem.target.dtype
        estimator = chosen_estimator(problem.terms, estimator)
        is_exact = isinstance(estimator, Exact)
        exact_tol = SETTINGS.exact_tol if dtype == torch.float64 else SETTINGS.float32_tol
        tol = (exact_tol if is_exact else SETTINGS.sampled_tol) if tol is None else checks.positive("tol", tol)
        problem.set_dtype(torch.float64 if is_exact else sampled_dtype(tol))

        trainer = Trainer(beta=1.0, callbacks=callbacks, seed=seed, progress=progress)
        # A checkpoint may be from after every bar proved too much to ask.
        weaker = MeanSquareEntropy(problem) if problem.uncertainties.count_nonzero() > 1 else None
        if weaker is not None and isinstance(resume, TrainerState) and resume.fingerprint() == weaker.fingerprint():
            problem = weaker
        fitted = Fitting(problem, trainer, tol, budget).run(estimator, resume)
        if fitted.certificate is not None and weaker is not None and problem is not weaker:
            problem = weaker
            budget.steps = fitted.steps
            fitted = Fitting(problem, trainer, tol, budget).run(estimator, None)
        status = _status(problem, fitted, tol, budget)
        return _result(problem, fitted, status, dtype, budget.elapsed)


def _status(problem: MaxEntropy, fitted: Fitted, tol: float, budget: Budget) -> Status:
    """It warns of any but success. The error is the largest residual beyond its bar, or what sampling could hide."""
    estimates = fitted.estimates
    excess = problem.misses(fitted.dual, estimates.expectations).abs()
    hidden = SETTINGS.certain_errors * estimates.largest_error(problem.scales)
    error = max(float((excess / problem.scales).max()), hidden)

    # A state within the error bars has the largest entropy only if the fit has ended.
    has_ended = fitted.reason is Status.CONVERGED
    finding = None if fitted.certificate is None else Status.INFEASIBLE
    gap = 0.0 if has_ended else math.inf
    verdict = Verdict(answer=None, objective=estimates.entropy, gap=gap, feasibility=error, finding=finding)
    reason = Status.NOISE_FLOOR if has_ended and estimates.probes else fitted.reason
    status = loop.conclude([verdict], Goal(gap=tol, feasibility=tol), budget, reason)
    if status is Status.INFEASIBLE and fitted.certificate is not None:
        warn(f"max_entropy stopped (infeasible): {advice(problem, fitted.certificate)}", ConvergenceWarning)
    elif status not in (Status.CONVERGED, Status.STOPPED):
        warn_short("max_entropy", status, "residual", error, tol)
    elif isinstance(problem, MeanSquareEntropy):
        in_bars = (estimates.expectations[: problem.count] - problem.values).abs() / problem.uncertainties
        in_bars = in_bars.where(problem.uncertainties > 0, 0.0)
        warn(
            "no state lies within every error bar, so this one does in the mean square; "
            f"observable {int(in_bars.argmax())} misses most, by {float(in_bars.max()):.2g} bars"
        )
    return status


def _result(
    problem: MaxEntropy, fitted: Fitted, status: Status, dtype: torch.dtype, seconds: float
) -> MaxEntropyResult:
    estimates = fitted.estimates
    certificate = fitted.certificate
    coefficients = problem.coefficients(fitted.dual).double()
    expectations = estimates.expectations[: problem.count]
    prior = problem.prior
    prior_log_partition = math.log(problem.terms.size) if prior is None else prior.log_partition
    has_hamiltonian = prior is None or prior.support is None
    return MaxEntropyResult(
        **thermal_fields(estimates, problem.count, dtype),
        hamiltonian=problem.terms.combination(problem.of_terms(coefficients)) if has_hamiltonian else None,
        status=status,
        converged=status is Status.CONVERGED,
        seconds=seconds,
        coefficients=coefficients.to(dtype),
        residuals=(expectations - problem.values).to(dtype),
        coefficient_errors=fitted.coefficient_errors.to(dtype),
        is_determined=bool((fitted.coefficient_errors * problem.scales <= SETTINGS.max_determined_error).all()),
        relative_entropy=prior_log_partition - estimates.log_partition - float(coefficients @ expectations),
        certificate=None if certificate is None else certificate.direction,
        failure_probability=0.0 if certificate is None else certificate.failure_probability,
        steps=fitted.steps,
    )
