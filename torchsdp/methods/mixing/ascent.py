"""The short annealed ascent that gives refinement its starting factor."""

from torch import Tensor

from ...core.diagonal import DiagonalProblem
from ...core.rules.base import Scaling
from ...core.sampled import Sampled
from ...core.schedule import Annealing
from ...core.trainer import Trainer
from ...kernels import Pattern

_FIRST_BETA, _LAST_BETA = 2.0, 16.0  # for weights divided by their nodes' field strengths


def ascend(
    pattern: Pattern, values: Tensor, rank: int, steps: int, seed: int, time_limit: float | None
) -> tuple[Tensor, float]:
    """A float32 factor W of the Gibbs state after `steps` scaling steps, and the β reached.

    Dividing row and column i by √s_i and asking for X_ii ∝ s_i leaves the relaxation as it is. With
    s_i = √Σ_j w_ij², one β suits every scale of weight, and hubs don't stretch the spectrum.
    """
    strengths = pattern.row_sums(values.square()).sqrt()
    strengths = strengths.clamp(min=1e-12 * float(strengths.max()))
    scaled = values * strengths.rsqrt()[pattern.rows] * strengths.rsqrt()[pattern.columns]
    problem: DiagonalProblem[None] = DiagonalProblem(pattern, scaled.float(), (strengths / strengths.sum()).float())
    fit = Trainer(
        beta=_LAST_BETA,
        max_steps=steps,
        estimator=Sampled(rank, tol=1e-2),
        rule=Scaling(),
        schedule=Annealing(start=_FIRST_BETA, steps=max(1, steps // 4)),
        time_limit=time_limit,
        seed=seed,
    ).fit(problem, init=problem.target.log() / _FIRST_BETA, warn=False)
    return fit.gibbs.factor.mul_(problem.target.rsqrt()[:, None]), fit.beta
