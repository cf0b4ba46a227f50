"""The free energy Ω(λ) = log Tr exp(−βH(λ)) / β, and the choice of estimator behind it."""

import math
from typing import Any

from torch import Tensor

from .. import _checks
from .exact import Exact
from .problem import Context, Evaluation, Problem
from .sampled import Sampled

Estimator = Exact | Sampled
LARGEST_DEFAULT_EXACT = 500


def check_estimator(estimator: Any) -> Estimator | None:
    if not isinstance(estimator, Exact | Sampled | None):
        raise ValueError(f"estimator must be Exact() or Sampled(probes), not {estimator!r}")
    return estimator


def choose_estimator(problem: Problem, estimator: Estimator | None, *, fixed: bool = False) -> Estimator:
    """The given estimator; by default exact up to 500 rows a block, and the paper's ⌈25 ln n⌉ probes beyond."""
    if not isinstance(problem, Problem):
        raise ValueError(f"expected a torchsdp problem such as MaxCut(graph), not {type(problem).__name__}")
    check_estimator(estimator)
    if problem.has_closed_form:
        return Exact()
    if estimator is not None:
        return estimator
    if problem.blocks.largest <= LARGEST_DEFAULT_EXACT:
        return Exact()
    return Sampled(math.ceil(25 * math.log(problem.blocks.size)), fixed=fixed)


def evaluate(problem: Problem, dual: Tensor, beta: float, estimator: Estimator, context: Context) -> Evaluation:
    if problem.has_closed_form:
        return problem.closed_form(dual, beta, context)
    return estimator.evaluate(problem, dual, beta, context)


def free_energy(
    problem: Problem, dual: Any, beta: float, *, estimator: Estimator | None = None, seed: int = 0
) -> Tensor:
    """Ω(λ), differentiable in λ and in the cost's values; to second order with `Exact()`, the default.

    With `Sampled`, backward differentiates the Chebyshev recurrence itself, with the probes held fixed.
    """
    estimator = choose_estimator(problem, Exact() if estimator is None else estimator)
    context = Context(seed=_checks.integer("seed", seed, minimum=0))
    return evaluate(problem, problem.as_dual(dual), _checks.positive("beta", beta), estimator, context).free_energy
