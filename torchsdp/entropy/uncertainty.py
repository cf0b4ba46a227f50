"""How well the coefficients are determined: to first order, a change δb of the values moves them by H⁻¹δb.

The covariance stands in for the Hessian H, after it has been scaled to agree with H along one random such move.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ..core.evaluation import Context
from ..core.sampled import Sampled
from ..linalg.probes import rademacher
from .covariance import sampled_covariance
from .estimates import Estimates, accurate_enough
from .hessian import AddedCurvature, ExactHessian, damped_factor, scaled
from .problem import MaxEntropy
from .rules import hessian_share
from .settings import SETTINGS
from .spectrum import Spectrum

# A residual counts as at least this, so that a singular Hessian shows however well the values are met.
_LEAST_RESIDUAL = 1e-12
# The random move has a stream of signs of its own.
_SEED = 0xE44


def exact_errors(problem: MaxEntropy, spectrum: Spectrum, estimates: Estimates, residual: float) -> Tensor:
    hessian = ExactHessian(problem, spectrum, AddedCurvature(SETTINGS.min_damping))
    if problem.count <= SETTINGS.max_formed:
        return _errors(problem, hessian.covariance, hessian.product, estimates, residual)
    # One random move then stands for every coefficient. What is left of its system is beyond the Hessian's reach.
    change = _value_errors(problem, residual) * _signs(problem)
    move = hessian.solve(change, torch.ones_like(change, dtype=torch.bool), SETTINGS.tightest_solve)
    is_solved = float((hessian.product(move) - change).norm()) <= SETTINGS.loosest_solve * float(change.norm())
    return (float(move.square().mean().sqrt()) if is_solved else math.inf) / problem.scales


def sampled_errors(problem: MaxEntropy, dual: Tensor, estimates: Estimates, residual: float, seed: int) -> Tensor:
    """The Hessian's product is a finite difference on one panel of fixed probes."""
    if problem.count > SETTINGS.max_formed:
        return torch.full_like(problem.scales, math.inf)
    estimator = accurate_enough(Sampled(SETTINGS.probe_multiple, fixed=True), problem.terms.size)
    here = problem.evaluate(dual, 1.0, estimator, Context(seed))
    piece, _ = next(iter(here.gibbs.real.pieces()))
    covariance = scaled(problem, sampled_covariance(problem.terms, piece, estimates.expectations))

    def product(move: Tensor) -> Tensor:
        length = SETTINGS.difference_step / float(move.square().mean().sqrt())
        moved = problem.dual_of(problem.coefficients(dual) + length * move / problem.scales)
        there = problem.evaluate(moved, 1.0, estimator, Context(seed))
        change = problem.expectations(dual, here.values) - problem.expectations(moved, there.values)
        return change / problem.scales / length

    return _errors(problem, covariance, product, estimates, residual)


def _signs(problem: MaxEntropy) -> Tensor:
    numbers = torch.arange(problem.count, device=problem.scales.device)
    return rademacher(_SEED, 0, numbers, range(1), torch.float64)[:, 0]


def _value_errors(problem: MaxEntropy, residual: float) -> Tensor:
    bars = problem.uncertainties / problem.scales
    return (bars.square() + max(residual, _LEAST_RESIDUAL) ** 2).sqrt()


def _errors(
    problem: MaxEntropy, covariance: Tensor, product: Callable[[Tensor], Tensor], estimates: Estimates, residual: float
) -> Tensor:
    inverse = torch.cholesky_inverse(damped_factor(covariance, SETTINGS.min_damping))
    move = inverse @ _signs(problem)
    inverse /= hessian_share(covariance, move, product(move))
    from_values = inverse * _value_errors(problem, residual)
    from_probes = inverse @ (estimates.deviations[: problem.count] / problem.scales[:, None])
    return torch.linalg.vector_norm(torch.cat([from_values, from_probes], dim=1), dim=1) / problem.scales
