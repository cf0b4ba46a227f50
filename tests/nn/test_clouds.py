"""`TransportLayer` on point clouds and with soft marginals, and the Sinkhorn divergence."""

import copy
import math
import pickle

import ot
import pytest
import torch
from geomloss import SamplesLoss
from torch.autograd import gradcheck, gradgradcheck
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

import torchsdp as ts
from torchsdp.nn import implicit
from torchsdp.transport import costs
from torchsdp.transport.settings import SETTINGS

METRICS = ["sqeuclidean", "euclidean", "cityblock", "cosine"]


def clouds(m, n, dimension=2, batch=(), dtype=torch.float64, masses=(1, 1)):
    x, y = torch.rand(*batch, m, dimension, dtype=dtype), torch.rand(n, dimension, dtype=dtype) + 0.2
    mu, nu = (
        masses[0] * torch.rand(m, dtype=dtype).softmax(-1),
        masses[1] * torch.rand(*batch, n, dtype=dtype).softmax(-1),
    )
    return [each.requires_grad_() for each in (x, y, mu, nu)]


def dense_cost(x, y, metric):
    if metric == "cosine":
        return 1 - torch.cosine_similarity(x[..., None, :], y[..., None, :, :], dim=-1)
    differences = x[..., None, :] - y[..., None, :, :]
    return (
        differences.square().sum(-1) if metric == "sqeuclidean" else differences.norm(2 - (metric == "cityblock"), -1)
    )


def with_gradients(loss, inputs):
    return loss.detach(), *torch.autograd.grad(loss.sum(), inputs)


def centred(results):
    """In a balanced problem, a weight's gradient is known up to a constant."""
    *rest, to_mu, to_nu = results
    return *rest, to_mu - to_mu.mean(), to_nu - to_nu.mean()


def objective(plan, cost, mu, nu, beta, rho):
    def kl(p, q):
        return (p * (p / q).log() - p + q).sum()

    penalty = 0 if rho is None else rho * (kl(plan.sum(1), mu) + kl(plan.sum(0), nu))
    return (plan * cost).sum() + kl(plan, mu[:, None] * nu) / beta + penalty


def unrolled(cost, mu, nu, beta, rho):
    """The value by plain scaling, which autograd follows step by step."""
    power = rho / (rho + 1 / beta)
    kernel, v = mu[:, None] * nu * (-beta * cost).exp(), torch.ones_like(nu)
    for _ in range(300):
        u = (mu / (kernel @ v)) ** power
        v = (nu / (u @ kernel)) ** power
    return objective(u[:, None] * kernel * v, cost, mu, nu, beta, rho)


@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize("rho", [None, 0.5])
@pytest.mark.parametrize("form", ["stored", "recomputed", "device", "device, recomputed"])
def test_clouds_equal_their_dense_cost(metric, rho, form, request, tune, threads, monkeypatch):
    threads(3)
    inputs = x, y, mu, nu = clouds(67, 45, 3, batch=(2,), masses=(2, 2 if rho is None else 3))
    layer = ts.nn.TransportLayer(8, unbalanced=rho)
    dense = layer(dense_cost(x, y, metric), mu, nu)
    monkeypatch.setattr(costs, "_CPU_TILE_ENTRIES", 3000)
    if "device" in form:
        request.getfixturevalue("device_forms")
    if "recomputed" in form:
        tune(SETTINGS, cached_bytes=0)
    lazy = layer(ts.PointClouds(x, y, metric=metric), mu, nu)
    pairs = [
        (lazy.value, dense.value),
        (lazy.cost, dense.cost),
        (lazy.plan.apply(y).square() + lazy.value.sum(), (dense.plan @ y).square() + dense.value.sum()),
        (lazy.plan.apply(mu, transpose=True).square(), (mu @ dense.plan).square()),
    ]
    for pair in pairs:
        assert_close(*[(each, *torch.autograd.grad(each.sum(), inputs, retain_graph=True)) for each in pair])
    assert_close(lazy.plan.to_dense(), dense.plan)


@pytest.mark.parametrize("rho", [None, 0.3])
def test_the_layer_and_the_divergence_match_pot(rho):
    """POT's own unbalanced value leaves out the masses' terms of KL, so the values here come from its plans."""
    x, y, mu, nu = clouds(30, 40)

    def pot(x, y, mu, nu):
        cost, mu, nu = ot.dist(x, y), mu.detach(), nu.detach()
        plan = ot.sinkhorn_unbalanced(mu, nu, cost.detach(), 0.05, rho or math.inf, stopThr=1e-15, numItermax=10**4)
        return plan, objective(plan, cost, mu, nu, 20, rho)

    plan, value = pot(x, y, mu, nu)
    output = ts.nn.TransportLayer(20, unbalanced=rho)(ts.PointClouds(x, y), mu, nu)
    assert_close((output.plan.to_dense(), output.value), (plan, value))
    theirs = value - (pot(x, x, mu, mu)[1] + pot(y, y, nu, nu)[1]) / 2
    ours = ts.sinkhorn_divergence(x, y, mu, nu, beta=20, unbalanced=rho)
    assert_close(with_gradients(ours, [x, y]), with_gradients(theirs, [x, y]))
    if rho is None:
        assert_close(ours, ot.solve_sample(x, y, mu, nu, reg=0.05, debias=True, tol=1e-12).value)


@pytest.mark.parametrize("rho", [None, 0.3])
def test_the_divergence_matches_geomloss(rho):
    inputs = x, y, mu, nu = clouds(30, 40, masses=(1, 1 if rho is None else 2))
    # Its cost is half of ours, and so are its temperature and its penalty.
    peer = SamplesLoss(
        "sinkhorn", blur=0.025**0.5, reach=rho and (rho / 2) ** 0.5, scaling=0.9999, backend="tensorized"
    )
    theirs = with_gradients(2 * peer(mu, x, nu, y), inputs)
    ours = with_gradients(ts.sinkhorn_divergence(*inputs, beta=20, unbalanced=rho), inputs)
    if rho is None:
        assert_close(centred(ours), centred(theirs), atol=1e-4, rtol=1e-2)
    else:
        # geomloss holds one potential constant in the points' gradient, which leaves it short by this factor.
        factor = (rho + 0.025) / (rho + 0.05)
        assert_close((ours[0], factor * ours[1], factor * ours[2]), theirs[:3], atol=1e-4, rtol=1e-2)


@pytest.mark.parametrize("metric", METRICS)
def test_unbalanced_values_and_all_gradients_match_unrolled_scaling(metric):
    beta, rho = (torch.tensor(each, dtype=torch.float64, requires_grad=True) for each in (6.0, 0.4))
    inputs = x, y, mu, nu, *_ = *clouds(7, 5, masses=(2, 0.7)), beta, rho
    expected = with_gradients(unrolled(dense_cost(x, y, metric), mu, nu, beta, rho), inputs)
    layer = ts.nn.TransportLayer(beta, unbalanced=rho)
    for cost in (ts.PointClouds(x, y, metric=metric), dense_cost(x, y, metric), dense_cost(x, y, metric).to_sparse()):
        assert_close(with_gradients(layer(cost, mu, nu).value, inputs), expected)


@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize("rho", [None, 0.5])
def test_the_divergence_passes_gradcheck(metric, rho):
    def loss(x, y, mu, nu, beta):
        return ts.sinkhorn_divergence(x, y, mu, nu, beta=beta, unbalanced=rho, metric=metric)

    inputs = [*clouds(3, 2, masses=(2, 2 if rho is None else 1)), torch.tensor(4.0).double().requires_grad_()]
    assert gradcheck(loss, inputs)
    assert gradcheck(loss, inputs, check_forward_ad=True, check_backward_ad=False, fast_mode=True)
    assert gradgradcheck(loss, inputs, fast_mode=True)


@pytest.mark.parametrize("rho", [None, 0.5, (math.inf, 0.5), (0.5, math.inf)])
@pytest.mark.parametrize("is_lazy", [False, True])
def test_the_layer_passes_gradcheck(rho, is_lazy):
    def outputs(x, y, mu, nu, beta):
        cost = ts.PointClouds(x, y) if is_lazy else dense_cost(x, y, "sqeuclidean")
        output = ts.nn.TransportLayer(beta, unbalanced=rho)(cost, mu, nu)
        return output.plan.to_dense(), output.value, output.cost

    inputs = [*clouds(3, 4, batch=(2,)), torch.tensor(4.0).double().requires_grad_()]
    assert gradcheck(outputs, inputs, fast_mode=True, check_forward_ad=True)
    assert gradgradcheck(outputs, inputs, fast_mode=True)


@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize("rho", [None, 0.5])
@pytest.mark.parametrize("is_stored", [True, False])
def test_float32_is_near_float64(metric, rho, is_stored, tune, threads):
    threads(3)
    tune(SETTINGS, cached_bytes=2**26 * is_stored)
    double = clouds(601, 403, 3)
    single = [each.detach().float().requires_grad_() for each in double]
    rough, fine = (
        centred(with_gradients(ts.sinkhorn_divergence(*inputs, beta=100, unbalanced=rho, metric=metric), inputs))
        for inputs in (single, double)
    )
    for ours, expected in zip(rough, fine, strict=True):
        assert ours.dtype == torch.float32 and (ours - expected).norm() <= 2e-3 * expected.norm()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("room", [0, 2**29])
def test_many_dimensions_equal_their_dense_cost(dtype, room, tune):
    tune(SETTINGS, stored_bytes=room)
    x, y, mu, nu = clouds(301, 250, 300, batch=(2,), dtype=dtype)
    lazy, dense = (ts.nn.TransportLayer(2)(cost, mu, nu) for cost in (ts.PointClouds(x, y), torch.cdist(x, y).square()))
    results = [(output.cost.detach(), *with_gradients(output.value, [x, y])) for output in (lazy, dense)]
    assert all((ours - expected).norm() <= 1e-3 * expected.norm() for ours, expected in zip(*results, strict=True))


@pytest.mark.parametrize("rho", [None, 1.0])
def test_float32_resolves_a_tiny_beta(rho):
    x, y = torch.rand(2, 400, 2)
    rough, fine = (ts.sinkhorn_divergence(own, y, beta=1e-3, unbalanced=rho) for own in (x, x.double()))
    assert_close(rough.double(), fine, rtol=1e-3, atol=0)


@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize("rho", [None, 0.5])
@pytest.mark.parametrize("on_device", [False, True])
def test_a_start_on_the_grid_changes_no_result(metric, rho, on_device, tune, request):
    x, y, mu, nu = clouds(500, 450)
    kept = mu.detach() * (x[:, 0] > 0.2)
    inputs = x, y, kept / kept.sum(), nu

    def results():
        return with_gradients(ts.sinkhorn_divergence(*inputs, beta=40, unbalanced=rho, metric=metric, tol=1e-9), [x, y])

    expected = results()
    tune(SETTINGS, smallest_coarsened=100)
    if on_device:
        request.getfixturevalue("device_forms")
    assert_close(results(), expected)


@pytest.mark.parametrize("rho", [None, 0.1])
def test_it_is_a_divergence(rho):
    x, y, mu, nu = clouds(20, 30, masses=(1, 1 if rho is None else 5))
    loss, to_x = with_gradients(ts.sinkhorn_divergence(x, x.detach(), mu, mu, beta=30, unbalanced=rho), [x])
    assert abs(loss) < 1e-12 and to_x.abs().max() < 1e-9
    there = ts.sinkhorn_divergence(x, y, mu, nu, beta=2, unbalanced=rho)
    assert there > 0
    assert_close(ts.sinkhorn_divergence(y, x, nu, mu, beta=2, unbalanced=rho), there)


def test_a_shift_costs_its_square_far_from_the_origin_and_in_any_unit():
    x = torch.rand(400, 3).double()
    for unit in (1e-6, 1.0, 1e6):
        for dtype, offset in [(torch.float32, 100), (torch.float64, 1e6)]:
            first, second = ((unit * (x + offset + shift)).to(dtype) for shift in (0, 1))
            assert ts.sinkhorn_divergence(first, second, beta=50 / unit**2) == pytest.approx(3 * unit**2, rel=1e-4)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("rho", [None, 1.0])
def test_padding_with_zero_weights_changes_nothing_and_has_one_sided_gradients(dtype, rho):
    x, y, mu, nu = clouds(400, 400, dtype=dtype)
    far = torch.cat([y, torch.full((1, 2), 3.0, dtype=dtype)])

    def loss(share):
        weights = torch.cat([(1 - share) * nu.double(), share[None]])
        return ts.sinkhorn_divergence(x, far, mu, weights, beta=200, unbalanced=rho)

    share = torch.zeros((), dtype=torch.float64, requires_grad=True)
    value, to_x, slope = with_gradients(loss(share), [x, share])
    plain = with_gradients(ts.sinkhorn_divergence(x, y, mu, nu, beta=200, unbalanced=rho), [x])
    assert_close((value, to_x), plain, atol=1e-5, rtol=1e-3)
    assert slope.isfinite() and (rho is not None or 1 < slope < 18)


def test_weights_may_be_left_out_and_batches_broadcast():
    x, y = torch.rand(2, 1, 6, 2).double(), torch.rand(3, 5, 2).double()
    losses = ts.sinkhorn_divergence(x, y, beta=5)
    assert_close(losses[1, 2], ts.sinkhorn_divergence(x[1, 0], y[2].numpy(), beta=5))
    assert_close(ts.sinkhorn_divergence(x, y, None, torch.ones(5), beta=5), 5 * losses)
    assert_close(torch.vmap(lambda own: ts.sinkhorn_divergence(x[0, 0], own, beta=5))(y), losses[0])
    assert ts.sinkhorn_divergence([0, 1], [2, 3], beta=5) == pytest.approx(4)


def test_the_gradient_of_a_value_takes_no_linear_solve(monkeypatch):
    monkeypatch.setattr(implicit, "conjugate_gradients", None)
    inputs = x, y, mu, nu = clouds(5, 6)
    for rho in (None, 1.0):
        layer = ts.nn.TransportLayer(5, unbalanced=rho)
        values = layer(ts.PointClouds(x, y), mu, nu).value, layer(torch.cdist(x, y), mu, nu).value
        torch.autograd.grad(sum(values) + ts.sinkhorn_divergence(*inputs, beta=5, unbalanced=rho), inputs)
    with pytest.raises(TypeError):
        layer(ts.PointClouds(x, y)).cost.backward()


class Largest(TorchDispatchMode):
    entries = 0

    def __torch_dispatch__(self, function, types, arguments=(), options=None):
        result = function(*arguments, **(options or {}))
        if isinstance(result, torch.Tensor):
            self.entries = max(self.entries, result.numel())
        return result


def test_no_array_and_no_graph_has_an_entry_for_each_pair(tune, monkeypatch):
    tune(SETTINGS, cached_bytes=0)
    monkeypatch.setattr(costs, "_CPU_TILE_ENTRIES", 20_000)
    x, y, *_ = clouds(600, 600)
    saved = {}

    def note(tensor):
        saved[tensor.untyped_storage().data_ptr()] = tensor.numel()
        return tensor

    with Largest() as largest, torch.autograd.graph.saved_tensors_hooks(note, lambda tensor: tensor):
        output = ts.nn.TransportLayer(3)(ts.PointClouds(x, y))
        (output.plan.apply(y).square().sum() + output.cost + output.value).backward()
    assert largest.entries <= 20_000 and 0 < sum(saved.values()) < 600**2 / 10


def test_a_warm_start_a_compiler_and_copies():
    x, y, *_ = clouds(8, 9)
    layer = ts.nn.TransportLayer(20, unbalanced=1.0, warm_start=True)
    first = layer(ts.PointClouds(x, y)).value
    layer.max_steps = 1
    assert_close(copy.deepcopy(layer)(ts.PointClouds(x, y)).value, first)
    assert torch.equal(copy.deepcopy(ts.PointClouds(2 * x, y)).x, 2 * x)

    def loss(x):
        value = ts.nn.TransportLayer(5, unbalanced=1.0)(torch.cdist(x, y)).value
        return ts.sinkhorn_divergence(x, y, beta=5) + value

    assert_close(*[with_gradients(each(x), [x]) for each in (loss, torch.compile(loss, backend="aot_eager"))])
    layer = ts.nn.TransportLayer(5, unbalanced=(1.0, math.inf))
    whole = torch.compile(layer, backend="aot_eager", fullgraph=True)
    assert_close(*[with_gradients(each(torch.cdist(x, y)).value, [x]) for each in (layer, whole)])


def test_a_layer_that_an_earlier_release_pickled_is_balanced():
    layer = ts.nn.TransportLayer(5)
    del layer.unbalanced
    assert pickle.loads(pickle.dumps(layer))(torch.rand(3, 4)).plan.sum() == pytest.approx(1)


def test_stopping_short_warns():
    with pytest.warns(ts.ConvergenceWarning, match="sinkhorn_divergence stopped"):
        ts.sinkhorn_divergence(*clouds(30, 30)[:2], beta=1e4, max_steps=1)


@pytest.mark.parametrize(
    ("arguments", "options", "cause"),
    [
        ((torch.ones(3, 2), torch.ones(3, 4)), {}, "shapes"),
        ((torch.ones(2, 3, 2), torch.ones(3, 3, 2)), {}, "broadcast"),
        ((torch.ones(0, 2), torch.ones(3, 2)), {}, "shapes"),
        (([[math.nan]], [[1.0]]), {}, "NaN"),
        (([[0.0]], [[1.0]]), {"metric": "cosine"}, "origin"),
        (([[0.0]], [[1.0]]), {"metric": "taxi"}, "metric"),
        (([[0.0]], [[1.0]], [1.0], [2.0]), {}, "unless `unbalanced`"),
        (([[0.0]], [[1.0]], [1.0, 1.0]), {}, "1 entries"),
        (([[0.0]], [[1.0]]), {"unbalanced": (1, 2)}, "one number"),
        (([[0.0]], [[1.0]]), {"unbalanced": -1}, "positive"),
    ],
)
def test_bad_input_is_named(arguments, options, cause):
    with pytest.raises(ValueError, match=cause):
        ts.sinkhorn_divergence(*arguments, beta=1, **options)
