"""A plan and a bound for two point clouds in the time of a few sorts, with no pass over their pairs."""

import math

import torch
from torch import Tensor

from ..runtime import checks
from .clouds import PointClouds, TiledPlan
from .costs import LOG_ZERO
from .instance import Instance
from .judge import Bracket
from .rounding import Rounded

_NORMS = {"sqeuclidean": 2, "euclidean": 2, "cityblock": 1}
# A coordinate's spread counts as at most this many times the other cloud's, or the bound would lose its digits.
_LARGEST_STRETCH = 1e4


def sketch(instance: Instance, cost: PointClouds) -> Bracket:
    """Both clouds are halved along the same axes again and again, and then paired off in that order."""
    x = cost.x.double()
    y = cost.y.double()
    mu = instance.mu
    nu = instance.nu
    axes = (x.var(0, correction=0) + y.var(0, correction=0)).argsort(descending=True).tolist()
    depth = math.ceil(math.log2(max(cost.shape))) + 1
    orders = [_halving_order(points, masses, axes, depth) for points, masses in ((x, mu), (y, nu))]
    # In those orders, the north-west corner rule pairs the masses: each cut of either cumulative sum starts a pair.
    sums = [masses[order].cumsum(0) for masses, order in zip((mu, nu), orders, strict=True)]
    cuts = torch.cat([each / each[-1] for each in sums]).unique()
    rows, columns = (order[torch.searchsorted(each / each[-1], cuts)] for order, each in zip(orders, sums, strict=True))
    masses = instance.mass * cuts.diff(prepend=cuts.new_zeros(1))
    distances = torch.linalg.vector_norm(x[rows] - y[columns], _NORMS[cost.metric], dim=1)
    pairs = checks.sparse_coo(torch.stack([rows, columns]), masses, cost.shape).coalesce()
    zeros = torch.zeros_like(nu)
    plan = TiledPlan(cost, 0.0, torch.full_like(mu, LOG_ZERO), zeros, torch.zeros_like(mu), zeros, pairs)
    total = masses @ (distances.square() if cost.metric == "sqeuclidean" else distances)

    phi, psi = _potentials(x, y, mu, nu, cost.metric)
    # The potentials are sums over the coordinates, with rounding errors below this.
    margin = 64 * x.shape[1] * torch.finfo(torch.float64).eps * (phi.abs().max() + psi.abs().max())
    bound = instance.mass * (mu @ phi + nu @ psi - margin)
    return Bracket(0.0, mu[:0], Rounded(plan, None, total, mu.new_zeros(())), bound, (phi, psi), 0.0)


def _halving_order(points: Tensor, masses: Tensor, axes: list[int], depth: int) -> Tensor:
    """The order of the leaves of a k-d tree that halves the mass at each level."""
    order = torch.arange(len(points), device=points.device)
    cells = torch.zeros_like(masses)
    for level in range(depth):
        by_axis = points[order, axes[level % len(axes)]].argsort()
        order = order[by_axis[cells[by_axis].argsort(stable=True)]]
        cells = ((masses[order].cumsum(0) - masses[order] / 2) * 2 ** (level + 1)).floor()
    return order


def _potentials(x: Tensor, y: Tensor, mu: Tensor, nu: Tensor, metric: str) -> tuple[Tensor, Tensor]:
    """With φ_i + ψ_j ≤ c_ij, from the clouds' means and, for the squared distance, each coordinate's spread."""
    centre = nu @ y
    x = x - centre
    y = y - centre
    shift = mu @ x
    if metric != "sqeuclidean":
        # A norm is at least the product with any unit vector of the dual norm.
        direction = shift.sign() if metric == "cityblock" else shift / shift.norm().clamp(min=1e-300)
        return x @ direction, -y @ direction
    x = x - shift
    # For any a > 0, 2xy ≤ a x² + y²/a. The ratio of the spreads is the best a.
    stretch = ((nu @ y.square() + 1e-300) / (mu @ x.square() + 1e-300)).sqrt()
    stretch = stretch.clamp(1 / _LARGEST_STRETCH, _LARGEST_STRETCH)
    return x.square() @ (1 - stretch) + 2 * x @ shift + shift @ shift, y.square() @ (1 - 1 / stretch) - 2 * y @ shift
