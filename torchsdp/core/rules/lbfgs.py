"""Limited-memory BFGS, projected where there are inequalities."""

from dataclasses import dataclass

from torch import Tensor

from ...optim.lbfgs import Pairs, remember
from ...optim.line_search import LineSearch
from ...runtime import checks
from ..abilities import curvature
from ..evaluation import Iterate
from ..problem import Problem
from .line_search import LineSearchRule


def with_last_step(
    pairs: Pairs | None, last: LineSearch | None, point: Iterate, residual: Tensor, depth: int
) -> Pairs | None:
    """Multipliers that rest at their limit take no part."""
    if last is None:
        return pairs
    change = (point.gradient - last.gradient) * (residual == point.gradient)
    return remember(pairs, point.dual - last.base, change, depth)


def diagonal_direction(pairs: Pairs | None, problem: Problem, point: Iterate, residual: Tensor) -> Tensor | None:
    if pairs is None:
        return None
    return pairs.direction(residual, lambda columns: columns / curvature(problem, point).reshape(-1, 1))


@dataclass(frozen=True, kw_only=True)
class LBFGS(LineSearchRule[Pairs]):
    """Quasi-Newton steps with a line search. It needs exact gradients or fixed probes.

    Args:
        depth: how many past gradients shape a step.

    Example:
        >>> ts.Trainer(beta=8, rule=ts.LBFGS(), tol=1e-9).fit(ts.lovasz_theta(networkx.path_graph(4))).converged
        True
    """

    depth: int = 30

    def __post_init__(self) -> None:
        checks.integer("depth", self.depth)

    def direction(
        self, problem: Problem, point: Iterate, residual: Tensor, last: LineSearch | None, model: Pairs | None
    ) -> tuple[Tensor | None, Pairs | None]:
        pairs = with_last_step(model, last, point, residual, self.depth)
        return diagonal_direction(pairs, problem, point, residual), pairs
