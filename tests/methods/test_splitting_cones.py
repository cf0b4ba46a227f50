"""The splitting method's projections, against Moreau's conditions and dense eigendecompositions."""

import math

import numpy as np
import pytest
import torch

from torchsdp.conic import cones
from torchsdp.methods.splitting import cones as projectors
from torchsdp.methods.splitting.cones import tracking

CPU = torch.device("cpu")


@pytest.fixture(params=["compiled", "portable"])
def either_form(request):
    if request.param == "portable":
        request.getfixturevalue("device_forms")


def projected(projector, point, allowed_error=0.0):
    out = torch.empty_like(point)
    projector.project(point, out, allowed_error)
    return out


@pytest.mark.parametrize("spread", [0, 2, 6])
@pytest.mark.parametrize("kind", ["exponential", "power"])
def test_a_point_splits_into_orthogonal_parts_in_the_cone_and_its_polar(kind, spread, either_form):
    count = 2000
    points = torch.randn(count, 3).double() * 10 ** (spread * (torch.rand(count, 3).double() - 0.5))
    points[torch.rand(count, 3) < 0.05] = 0
    exponents = 0.02 + 0.96 * torch.rand(count).double()
    projector, cone = projectors.ExponentialProjector(count), cones.Exponential(count)
    if kind == "power":
        projector, cone = projectors.PowerProjector(exponents), cones.Power(exponents.numpy())
    sizes = points.norm(dim=1, keepdim=True).clamp(min=1e-9).expand(-1, 3).flatten().numpy()
    for _ in range(2):  # The second call starts from the first one's roots.
        inside = projected(projector, points.flatten()).numpy()
        dual = inside - points.flatten().numpy()
        assert np.abs((cone.project(inside, sizes) - inside) / sizes).max() < 1e-9
        assert np.abs((cone.dual().project(dual, sizes) - dual) / sizes).max() < 1e-6
        assert np.abs((inside * dual / sizes**2).reshape(-1, 3).sum(1)).max() < 1e-9
        points *= 1 + 0.1 * torch.rand(count, 3)


def test_second_order_cones():
    points = torch.tensor([[5.0, 3, 4], [-5, 3, 4], [0, 3, 4], [0, 0, 0], [-1, 0, 0], [9, 3, 4]]).double()
    expected = torch.tensor([[5.0, 3, 4], [0, 0, 0], [2.5, 1.5, 2], [0, 0, 0], [0, 0, 0], [9, 3, 4]]).double()
    torch.testing.assert_close(projected(projectors.SecondOrderProjector(6, 3), points.flatten()), expected.flatten())


def positive_part(matrices):
    values, vectors = np.linalg.eigh(matrices.numpy())
    return torch.from_numpy((vectors * values.clip(min=0)[..., None, :]) @ vectors.conj().swapaxes(-1, -2))


@pytest.mark.parametrize("scale", [1e-120, 1.0, 1e120])
@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("count, order", [(5, 2), (3, 9), (2, 45), (1, 70)])
def test_semidefinite_cones(count, order, is_complex, scale, either_form):
    projector = projectors.SemidefiniteProjector(count, order, is_complex, CPU)
    point = torch.randn(projector.size).double()
    matrices = projector.unpacked(point) / math.sqrt(2)
    assert torch.equal(matrices, matrices.mH) and float(matrices.norm()) == pytest.approx(float(point.norm()))
    result = projected(projector, scale * point) / scale
    torch.testing.assert_close(projector.unpacked(result) / math.sqrt(2), positive_part(matrices))


@pytest.mark.parametrize("allowed_error", [1e-2, 1e-6])
@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("is_complex", [False, True])
def test_tracked_projections_keep_their_error_as_eigenvalues_cross_zero(is_complex, sign, allowed_error, monkeypatch):
    order = 80
    projector = projectors.SemidefiniteProjector(1, order, is_complex, CPU)
    start = projector.packed(
        torch.diag_embed(
            torch.linspace(-9, 1, order).to(projector.unpacked(torch.zeros(projector.size).double()).dtype)
        )[None]
    )
    drift = 0.2 * allowed_error**0.5 * torch.randn(projector.size).double() / order
    full = []
    original = tracking.EigenTracker._by_full_decomposition
    monkeypatch.setattr(
        tracking.EigenTracker, "_by_full_decomposition", lambda *given: full.append(1) or original(*given)
    )
    identity = projector.packed(projector.unpacked(start) * 0 + torch.eye(order))
    for step in range(40):
        point = sign * (start + step * (drift + 0.02 * identity))
        error = projected(projector, point, allowed_error) - projected(projector, point)
        assert error.norm() <= allowed_error
    assert 1 <= len(full) <= 10


def test_tracking_survives_zero_eigenvalues_where_cholesky_passes_nan(monkeypatch):
    """They make a correction divide by zero, and OpenBLAS reports success on the result."""

    def trusting(matrix, real=torch.linalg.cholesky_ex):
        factor, info = real(matrix)
        return (factor, info) if matrix.isfinite().all() else (matrix, 0 * info)

    monkeypatch.setattr(torch.linalg, "cholesky_ex", trusting)
    matrix = torch.diag((torch.arange(80) < 3).double())
    tracker = tracking.EigenTracker()
    for _ in range(3):
        side, part = tracker.smaller_part(matrix, 1e-3)
        assert side is tracking.Side.POSITIVE and torch.equal(part, matrix)
