"""Newton's method on the exact Hessian."""

from dataclasses import dataclass

from torch import Tensor

from ...optim.line_search import LineSearch
from ...optim.newton import newton_step
from ...runtime import checks
from ..abilities import curvature, hessian
from ..evaluation import Iterate
from ..problem import Problem
from .line_search import LineSearchRule

# A step is at most this over β, since the quadratic model of an exponential means nothing further out.
_LONGEST_STEP = 30.0
# The damping starts here, and adapts as in Levenberg and Marquardt's method.
_FIRST_DAMPING = 0.1
# It is divided by this after a full step.
_RELIEF = 4.0
# It is multiplied by at most this after a shortened one.
_HIGHEST_RISE = 10.0
# Between these, the linear solve's tolerance is the residual's root, which converges superlinearly.
_LOOSEST_SOLVE = 0.1
_TIGHTEST_SOLVE = 1e-4


@dataclass(frozen=True, kw_only=True)
class Newton(LineSearchRule[float]):
    """Inexact Newton steps. It needs exact gradients.

    Levenberg and Marquardt's damping, in proportion to the residual, keeps flat directions from running
    away. It falls after a full step and rises after a shortened one.

    Args:
        max_products: the most products with the Hessian that one step may take.

    Example:
        >>> ts.Trainer(beta=8, rule=ts.Newton(), tol=1e-12).fit(ts.MaxCut(networkx.star_graph(3))).converged
        True
    """

    max_products: int = 200
    needs_curvature = True

    def __post_init__(self) -> None:
        checks.integer("max_products", self.max_products)

    def direction(
        self, problem: Problem, point: Iterate, residual: Tensor, last: LineSearch | None, model: float | None
    ) -> tuple[Tensor, float]:
        if not point.evaluation.exact:
            raise ValueError("Newton needs exact gradients; use Anderson with Sampled(probes, fixed=True)")
        damping = _FIRST_DAMPING
        if last is not None and model is not None:
            damping = model * (1 / _RELIEF if last.length >= 1 else min(1 / last.length, _HIGHEST_RISE))
        step = newton_step(
            hessian(problem, point),
            residual,
            diagonal=point.beta * curvature(problem, point),
            damping=damping * min(point.feasibility, 1.0),
            free=residual == point.gradient,
            tol=min(_LOOSEST_SOLVE, max(point.feasibility**0.5, _TIGHTEST_SOLVE)),
            max_products=self.max_products,
        )
        excess = max(point.beta * float(problem.norm(step).max()) / _LONGEST_STEP, 1.0)
        return step / excess, damping * (_RELIEF * min(excess, _HIGHEST_RISE) if excess > 1 else 1)
