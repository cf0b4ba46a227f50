"""The short annealed ascent that gives the sweeps their starting factor."""

import torch
from torch import Tensor

from ...core.diagonal import DiagonalProblem
from ...core.evaluation import Context, Evaluation
from ...core.rules.base import Scaling
from ...core.schedule import Annealing
from ...core.trainer import Trainer
from ...kernels import Pattern
from ...linalg.psd import FactorGibbs

# β rises over this range, for weights that are divided by their nodes' degrees. More buys the sweeps nothing.
_FIRST_BETA = 2.0
_LAST_BETA = 16.0
# Each product applies this much of βH/2. With H in [−1, 1], a longer step would turn the top of the spectrum over.
_STEP = 1.0
# An isolated node counts as having this share of the largest degree.
_LEAST_DEGREE = 1e-12


class _RoughGibbsProblem(DiagonalProblem[None]):
    """Takes exp(−βH/2) as a power of 1 − H, on the diagonal's two sides. A start needs no more than that.

    It needs no estimate of the spectrum and no compiled code, which would each cost more than the start saves.
    """

    def __init__(self, pattern: Pattern, values: Tensor, target: Tensor, probes: Tensor) -> None:
        super().__init__(pattern, values, target)
        self._matrix = pattern.csr(values)
        self._probes = probes

    def closed_form(self, dual: Tensor, beta: float, context: Context) -> Evaluation:
        count = max(1, round(beta / 2 / _STEP))
        sides = (dual - dual.max()).mul_(beta / 2 / count).exp_()[:, None]
        factor = self._probes
        for _ in range(count):
            factor = torch.addmm(factor, self._matrix, factor, alpha=-beta / 2 / count).mul_(sides)
        squares = torch.linalg.vector_norm(factor, dim=1).square_()
        trace = squares.sum()
        return Evaluation(FactorGibbs.of(factor, 1 / trace), squares / trace, trace.log() / beta + dual.max(), False)


def ascend(
    pattern: Pattern, values: Tensor, degrees: Tensor, probes: Tensor, steps: int, time_limit: float | None
) -> tuple[Tensor, float]:
    """A float32 factor of the Gibbs state after `steps` scaling steps, up to its rows' lengths, and the β reached.

    Dividing row and column i by the root of its degree leaves the relaxation as it is. Then one β suits every
    scale of weight, and hubs don't stretch the spectrum.
    """
    scales = degrees.clamp(min=_LEAST_DEGREE * float(degrees.max())).rsqrt()
    scaled = scales[pattern.rows].mul_(scales[pattern.columns]).mul_(values).float()
    problem = _RoughGibbsProblem(pattern, scaled, scaled.new_full((len(degrees),), 1 / len(degrees)), probes)
    fit = Trainer(
        beta=_LAST_BETA,
        max_steps=steps,
        rule=Scaling(),
        schedule=Annealing(start=_FIRST_BETA, steps=max(1, steps // 4)),
        time_limit=time_limit,
    ).fit(problem, warn=False)
    return fit.gibbs.factor, fit.beta
