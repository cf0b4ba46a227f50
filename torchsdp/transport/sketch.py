"""A plan and a bound for two point clouds in the time of a few sorts, with no pass over their pairs."""

import math

import torch
from torch import Tensor

from .clouds import PointClouds, TiledPlan
from .flow import north_west_corner
from .instance import Instance
from .judge import Bracket
from .rounding import Rounded

# A coordinate's spread counts as at most this many times the other cloud's, or the bound would lose its digits.
_LARGEST_STRETCH = 1e4


def sketch(instance: Instance, cost: PointClouds) -> Bracket:
    """Both clouds are halved along the same axes again and again, and then paired off in that order."""
    x, y = cost.centred_points
    mu = instance.mu
    nu = instance.nu
    axes = (x.var(0, correction=0) + y.var(0, correction=0)).argsort(descending=True).tolist()
    depth = math.ceil(math.log2(max(cost.shape))) + 1
    orders = [_halving_order(points, masses, axes, depth) for points, masses in ((x, mu), (y, nu))]
    row_order, column_order = orders
    rows, columns, shares = north_west_corner(mu[row_order], nu[column_order])
    rows = row_order[rows]
    columns = column_order[columns]
    prices = cost.at(rows, columns)
    # An unbalanced plan may have any mass, unless a marginal is held exactly.
    mass = instance.mass if instance.soft is None else instance.soft.plan_mass(shares @ prices, math.inf)
    masses = mass * shares
    plan = TiledPlan.of_pairs(cost, rows, columns, masses)
    total = masses @ prices

    phi, psi = _potentials(x, y, mu, nu, cost.distance)
    # The potentials are sums over the coordinates, with rounding errors below this.
    margin = 64 * x.shape[1] * torch.finfo(torch.float64).eps * (phi.abs().max() + psi.abs().max())
    proof = instance.proof_by(phi, psi, margin)
    rounded = Rounded(plan, None, total, mu.new_zeros(()))
    if instance.soft is not None:
        rounded = rounded._replace(penalty=instance.soft.penalty(mass * mu, mass * nu))
    return Bracket(0.0, mu[:0], rounded, proof.bound, (proof.phi, proof.psi), 0.0)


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
