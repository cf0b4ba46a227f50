"""The Sinkhorn divergence between point clouds (Genevay, Peyré and Cuturi, 2018; Feydy et al., 2019)."""

import torch
from torch import Tensor

from ..runtime import checks
from ..runtime.types import ArrayLike
from ..transport.clouds import as_cloud
from .host import on_host_if_needed
from .transport import TransportLayer
from .transport_clouds import CloudTask


def _mass(weights: Tensor | None, otherwise: Tensor) -> Tensor:
    return otherwise if weights is None else weights.double().sum(-1)


def _with_mass(weights: Tensor | None, mass: Tensor, count: int) -> Tensor:
    if weights is None:
        return mass[..., None].expand(*mass.shape, count) / count
    return weights.double() * (mass / weights.double().sum(-1))[..., None]


class _Divergence(TransportLayer):
    @torch.compiler.disable
    @on_host_if_needed
    def between(self, x: ArrayLike, y: ArrayLike, mu: ArrayLike | None, nu: ArrayLike | None, metric: str) -> Tensor:
        x = as_cloud(checks.as_tensor("x", x))
        y = as_cloud(checks.as_tensor("y", y, x.device))
        x, y = (points.to(checks.working_dtype(points)) for points in (x, y))
        dtype = torch.promote_types(x.dtype, y.dtype)
        x = x.to(dtype)
        y = y.to(dtype)
        mu = None if mu is None else checks.as_tensor("mu", mu, x.device)
        nu = None if nu is None else checks.as_tensor("nu", nu, x.device)
        scale = self._scale(x)
        penalties = self._penalties(x.device)
        options = self._cloud_options("sinkhorn_divergence", metric)._replace(wants_plan=False)

        def own_value(points: Tensor, weights: Tensor | None, mass: Tensor) -> Tensor:
            weights = _with_mass(weights, mass, points.shape[-2])
            arguments = points, points, weights, weights, scale, penalties, options._replace(is_symmetric=True)
            return CloudTask.call(*arguments, None)[0]

        # This call checks all the inputs, so it comes first.
        value = CloudTask.call(x, y, mu, nu, scale, penalties, options, None)[0]
        one = value.new_ones(())
        if penalties is None:
            x_mass = y_mass = _mass(mu, _mass(nu, one))
        else:
            x_mass = _mass(mu, one)
            y_mass = _mass(nu, one)
            # Without this, the entropy's reference μνᵀ would reward unequal masses (Séjourné et al., 2019).
            value = value + (x_mass - y_mass).square() / (2 * options.beta)
        value = value - (own_value(x, mu, x_mass) + own_value(y, nu, y_mass)) / 2
        return self._over_beta(value).to(dtype)


def sinkhorn_divergence(
    x: ArrayLike,
    y: ArrayLike,
    mu: ArrayLike | None = None,
    nu: ArrayLike | None = None,
    *,
    beta: float | Tensor,
    unbalanced: float | Tensor | None = None,
    metric: str = "sqeuclidean",
    tol: float | None = None,
    max_steps: int = 1000,
) -> Tensor:
    """T(x, y) − T(x, x)/2 − T(y, y)/2, where T is the `value` of `TransportLayer`: a loss between point clouds.

    It is positive unless the two are the same, and differentiable in the points, the weights, β and ρ. Its memory is
    linear in the points.

    Args:
        x, y: the points, (..., m, d) and (..., n, d). Batch axes broadcast, and the result has them.
        mu, nu: their weights, of equal mass, and uniform by default.
        beta: the plan blurs each point over about 1/√β.
        unbalanced: ρ, as for `solve_transport`. The masses may then differ, and (Σmu − Σnu)²/(2β) is added.
        metric: as for `PointClouds`. By default the cost is ‖x − y‖².
        tol: the ℓ1 marginal error; by default 1e-4 in float32. In float64 it is 1e-11 up to 256² pairs, and then 1e-6.
        max_steps: as for `TransportLayer`.

    Example:
        >>> x = torch.tensor([[0.0, 0.0], [1.0, 0.0]], requires_grad=True)
        >>> loss = ts.sinkhorn_divergence(x, x.detach() + torch.tensor([0.0, 2.0]), beta=10)
        >>> loss.backward()
        >>> round(loss.item(), 4), x.grad[:, 1].round(decimals=4).tolist()
        (4.0, [-2.0, -2.0])
    """
    if isinstance(unbalanced, tuple | list) or getattr(unbalanced, "shape", ()) not in ((), (1,)):
        raise ValueError("a divergence treats both clouds alike, so unbalanced must be one number")
    return _Divergence(beta, unbalanced=unbalanced, tol=tol, max_steps=max_steps).between(x, y, mu, nu, metric)
