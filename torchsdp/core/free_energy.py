"""The free energy Ω(λ) = log Tr exp(−βH(λ)) / β, and the choice of estimator behind it."""

import math

from torch import Tensor

from ..runtime import checks
from ..runtime.arithmetic import full_precision
from ..runtime.types import ArrayLike
from .abilities import ClosedForm, OwnEvaluation, offers
from .evaluation import Context, Evaluation
from .exact import Exact
from .problem import Problem
from .sampled import Sampled

Estimator = Exact | Sampled
# At this many rows, an eigendecomposition costs about as much as the paper's probes. Fitted.
LARGEST_DEFAULT_EXACT = 500


def check_estimator(estimator: object) -> Estimator | None:
    if not isinstance(estimator, Exact | Sampled | None):
        raise ValueError(f"estimator must be Exact() or Sampled(probes), not {estimator!r}")
    return estimator


def choose_estimator(problem: Problem, estimator: Estimator | None, *, fixed: bool = False) -> Estimator:
    """The given estimator; by default exact up to 500 rows a block, and the paper's ⌈25 ln n⌉ probes beyond."""
    if not isinstance(problem, Problem):
        raise ValueError(f"expected a torchsdp problem such as MaxCut(graph), not {type(problem).__name__}")
    check_estimator(estimator)
    if offers(problem, ClosedForm):
        return Exact()
    if estimator is not None:
        return estimator
    if problem.blocks.largest <= LARGEST_DEFAULT_EXACT:
        return Exact()
    return Sampled(math.ceil(25 * math.log(problem.blocks.size)), fixed=fixed)


def evaluate(problem: Problem, dual: Tensor, beta: float, estimator: Estimator, context: Context) -> Evaluation:
    if offers(problem, ClosedForm):
        return problem.closed_form(dual, beta, context)
    if offers(problem, OwnEvaluation):
        return problem.evaluate(dual, beta, estimator, context)
    return estimator.evaluate(problem, dual, beta, context)


@full_precision()
def free_energy(
    problem: Problem, dual: ArrayLike, beta: float, *, estimator: Estimator | None = None, seed: int = 0
) -> Tensor:
    """Ω(λ) = log Tr exp(−βH(λ))/β, differentiable in λ and in the cost's values. Its gradient in λ is Tr[A X].

    Args:
        problem: any `Problem`.
        dual: λ.
        beta: the inverse temperature.
        estimator: by default `Exact()`. With `Sampled`, backward goes through the Chebyshev recurrence
            itself, with the probes held fixed.
        seed: of the probes.

    Example:
        >>> dual = torch.zeros(2, requires_grad=True)
        >>> ts.free_energy(ts.MaxCut(1 - torch.eye(2)), dual, beta=3).backward()
        >>> dual.grad
        tensor([0.5000, 0.5000])
    """
    estimator = choose_estimator(problem, Exact() if estimator is None else estimator)
    context = Context(seed=checks.integer("seed", seed, minimum=0))
    return evaluate(problem, problem.as_dual(dual), checks.positive("beta", beta), estimator, context).free_energy
