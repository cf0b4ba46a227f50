"""Sets autograd through the Chebyshev recurrence against the trace estimator."""

from dataclasses import dataclass, field

import torch
from torch import Tensor

from ..linalg.chebyshev import unrolled_series
from ..linalg.expm import MatrixExponential
from ..linalg.probes import rademacher
from ..linalg.psd import FactorGibbs
from ..runtime import checks
from ..runtime.arithmetic import full_precision
from ..runtime.types import ArrayLike
from .abilities import ClosedForm, offers
from .evaluation import Context
from .free_energy import choose_estimator
from .problem import Problem
from .sampled import Sampled

# The probes form this many groups. Fewer would widen Student's quantile, and each costs a backward pass.
_GROUPS = 32
# The groups' signs are drawn this often, to find the error's size in the problem's own norm.
_RESAMPLES = 16
# A right gradient fails the check with this probability.
_FALSE_ALARMS = 1e-4


@dataclass(frozen=True, eq=False)
class GradientCheck:
    """What `check_gradient` returns.

    Attributes:
        autograd, estimate: two estimates of ∇Ω = Tr[A X] from the same probes.
        distance: between them, in the problem's dual norm.
        tolerance, ok: the distance that sampling and rounding explain, and whether it was kept.

    Example:
        >>> check = ts.check_gradient(ts.MaxCut(networkx.star_graph(3)), torch.zeros(4), beta=2)
        >>> check.distance <= check.tolerance
        True
    """

    autograd: Tensor = field(repr=False)
    estimate: Tensor = field(repr=False)
    distance: float
    tolerance: float
    ok: bool


@full_precision()
def check_gradient(
    problem: Problem, dual: ArrayLike, beta: float, *, probes: int | Tensor = 256, seed: int = 0
) -> GradientCheck:
    """Set autograd against the trace estimator. They agree in expectation, and differ like 1/√probes.

    The tolerance is their difference's standard error, measured across groups of probes, times Student's
    quantile for one false alarm in 10,000. For probes with Z Zᵀ ∝ I, and for linear programs, only
    rounding error is allowed.

    Args:
        problem: any `Problem`.
        dual, beta: the λ and β at which to compare.
        probes: how many to draw, or an (n, S) tensor of them.
        seed: of the probes.

    Example:
        >>> ts.check_gradient(ts.MaxCut(networkx.star_graph(3)), torch.zeros(4), beta=2).ok
        True
    """
    beta = checks.positive("beta", beta)
    seed = checks.integer("seed", seed, minimum=0)
    choose_estimator(problem, None)
    with torch.inference_mode(False), torch.enable_grad():
        dual = problem.as_dual(dual).detach().clone().requires_grad_()
        epsilon = torch.finfo(dual.dtype).eps
        if offers(problem, ClosedForm):
            energy = problem.closed_form(dual, beta, Context()).free_energy
            autograd = torch.autograd.grad(energy.sum(), dual)[0]
            sampling_error = 0.0
            with torch.no_grad():
                estimate = problem.closed_form(dual.detach(), beta, Context()).values
            amplification = 1 + beta * float(energy.detach().abs().max())
        else:
            estimator = Sampled(probes, tol=epsilon)
            with torch.no_grad():
                estimate = estimator.evaluate(problem, dual, beta, Context(seed)).values
            autograd, sampling_error, amplification = _through_recurrence(problem, dual, beta, estimator, seed)
    distance = float(problem.norm.dual(autograd - estimate).max())
    rounding = 100 * epsilon * amplification * max(float(problem.norm.dual(estimate).max()), 1.0)
    return GradientCheck(autograd, estimate, distance, sampling_error + rounding, distance <= sampling_error + rounding)


def _through_recurrence(
    problem: Problem, dual: Tensor, beta: float, estimator: Sampled, seed: int
) -> tuple[Tensor, float, float]:
    """Autograd's gradient, the distance that sampling explains, and the degree, which amplifies rounding."""
    from scipy.special import stdtrit

    operator = problem.operator(dual)
    probes = estimator.draw(problem, operator, Context(seed), range(estimator.count))
    complete = _spans_evenly(probes)
    if estimator.count < 2 and not complete:
        raise ValueError("check_gradient needs at least 2 probes to measure the sampling error")
    exponential = MatrixExponential(operator, -beta / 2, estimator.tol)
    with torch.no_grad():
        # This settles the interval, so that every group gets the same polynomial.
        exponential.apply(probes)
    slopes = []
    differences = []
    trace = 0.0
    groups = probes.tensor_split(min(_GROUPS, estimator.count), dim=1)
    for group in groups:
        factor = unrolled_series(operator, exponential.series, group)
        size = factor.square().sum()
        slopes.append(torch.autograd.grad(size / beta, dual, retain_graph=True)[0])
        differences.append(slopes[-1] - problem.constraint_values(FactorGibbs.of(factor.detach())).detach())
        trace += float(size.detach())
    autograd = torch.stack(slopes).sum(0) / trace
    if complete:
        return autograd, 0.0, exponential.series.degree

    # Centring removes a wrong estimator's bias, so that it cannot widen its own tolerance.
    spread = torch.stack(differences) / trace
    spread = (spread - spread.mean(0)) * (len(groups) / (len(groups) - 1)) ** 0.5
    signs = rademacher(seed, 1, torch.arange(_RESAMPLES, device=dual.device), range(len(groups)), dual.dtype)
    error = float(torch.stack([problem.norm.dual(sample) for sample in signs @ spread]).square().mean().sqrt())
    return autograd, error * float(stdtrit(len(groups) - 1, 1 - _FALSE_ALARMS / 2)), exponential.series.degree


def _spans_evenly(probes: Tensor) -> bool:
    if probes.shape[1] < len(probes):
        return False
    gram = probes @ probes.T
    identity = torch.eye(len(gram), dtype=gram.dtype, device=gram.device)
    return bool((gram / gram[0, 0] - identity).abs().max() < 20 * torch.finfo(gram.dtype).eps)
