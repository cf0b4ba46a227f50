"""Every way of asking for a derivative, against finite differences or plain autograd."""

import pytest
import torch
from torch import func
from torch.autograd import forward_ad, functional, gradcheck, gradgradcheck
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

import torchsdp as ts
from tests.helpers import random_adjacency
from tests.nn.cases import ALL, COMPLETE, CONSTRAINTS, MAIN, differences, loss_of, maxcut, ordinary, transport

NEAR = {"rtol": 1e-5, "atol": 1e-6}


def gradient_of(loss):
    return lambda x: functional.jacobian(loss, x)


@pytest.mark.parametrize("case", ALL)
@pytest.mark.parametrize("is_degenerate", [False, True])
def test_gradcheck_in_both_modes_and_to_second_order(case, is_degenerate):
    function, point = case() if is_degenerate else ordinary(case)
    point = point.double().requires_grad_()
    assert gradcheck(function, point, check_forward_ad=True, check_batched_grad=True, check_batched_forward_grad=True)
    assert gradgradcheck(function, point, check_fwd_over_rev=True, fast_mode=True)


@pytest.mark.parametrize("case", ALL)
def test_the_functional_jvp_and_hessian_match_finite_differences(case):
    function, point = ordinary(case)
    loss, direction = loss_of(function), torch.randn_like(point)
    assert_close(functional.jvp(loss, point, direction)[1], differences(loss, point, direction), **NEAR)
    expected = differences(gradient_of(loss), point, direction)
    assert_close(functional.hessian(loss, point) @ direction, expected, **NEAR)
    assert_close(functional.hvp(loss, point, direction)[1], expected, **NEAR)


@pytest.mark.parametrize("case", MAIN)
def test_every_nesting_of_two_transforms_gives_one_second_derivative(case):
    function, point = ordinary(case)
    direction = torch.randn_like(point)

    def line(t):
        return loss_of(function)(point + t * direction)

    def forward(inner):
        return lambda t: func.jvp(inner, (t,), (torch.ones_like(t),))[1]

    zero = point.new_zeros(())
    expected = differences(gradient_of(line), zero, 1)
    for outer in (forward, func.grad):
        for inner in (forward, func.grad):
            assert_close(outer(inner(line))(zero), expected, **NEAR)
    assert_close((func.hessian(line)(zero), functional.hessian(line, zero, vectorize=True)), (expected,) * 2, **NEAR)
    with forward_ad.dual_level():
        leaf = zero.clone().requires_grad_()
        slope = forward_ad.unpack_dual(line(forward_ad.make_dual(leaf, zero + 1))).tangent
    assert_close(torch.autograd.grad(slope, leaf)[0], expected, **NEAR)
    third = differences(func.grad(func.grad(line)), zero, 1, 1e-4)
    assert_close(func.grad(func.grad(func.grad(line)))(zero), third, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("case", ALL)
def test_torch_func_agrees_with_autograd_and_with_a_loop(case):
    function, point = ordinary(case)
    loss, points = loss_of(function), torch.stack([point, 0.9 * point, 1.1 * point])
    assert_close(func.grad(loss)(point), gradient_of(loss)(point))
    expected = functional.jacobian(function, point)
    assert_close((func.jacrev(function)(point), func.jacfwd(function)(point)), (expected, expected), **NEAR)
    looped = tuple(map(torch.stack, zip(*map(function, points), strict=True)))
    assert_close(func.vmap(function, in_dims=1)(points.T), looped)
    each = torch.stack([gradient_of(loss)(row) for row in points])
    assert_close(func.vmap(func.grad(loss))(points), each)
    assert_close(gradient_of(lambda points: func.vmap(loss)(points).sum())(points), each)


SPARSE = {
    "maxcut": (ts.nn.MaxCutLayer(2), lambda layer, M: layer(M + M.T).correlation),
    "graph": (ts.nn.MaxCutLayer(2), lambda layer, M: layer(ts.as_graph(M)).correlation),
    "transport": (ts.nn.TransportLayer(2), lambda layer, M: layer(M + torch.eye(3).double().to_sparse()).plan.values()),
    "sync": (ts.nn.SyncLayer(1), lambda layer, M: layer(M, [1, 1, 1]).matches.to_dense()),
    "sdp": (ts.nn.SDPLayer([torch.eye(3)], 1), lambda layer, M: layer(M, torch.ones(1)).solution.values()),
    "batched sdp": (ts.nn.SDPLayer([torch.eye(3)], 1), lambda layer, M: layer(M, torch.ones(2, 1)).solution),
}


@pytest.mark.parametrize("name", SPARSE)
def test_second_derivatives_survive_torchs_sparse_constructor(name):
    (layer, run), point, direction = SPARSE[name], torch.rand(3).double(), torch.randn(3).double()

    def loss(values):
        return run(layer, torch.sparse_coo_tensor([[1, 0, 2], [2, 1, 0]], values, (3, 3))).pow(3).sum()

    assert_close(functional.jvp(loss, point, direction)[1], differences(loss, point, direction), **NEAR)
    assert_close(functional.hessian(loss, point) @ direction, differences(gradient_of(loss), point, direction), **NEAR)
    if torch.__version__ >= (2, 13):  # torch.func in 2.6 passes a sparse tensor off as dense
        assert_close(func.grad(loss)(point), gradient_of(loss)(point))
        with pytest.raises(NotImplementedError, match="forward AD"):
            func.jvp(loss, (point,), (direction,))


def test_vmap_over_graphs_of_one_size():
    layer, indices = ts.nn.MaxCutLayer(2.0), torch.stack([COMPLETE[:, :3], COMPLETE[:, 3:]])
    mapped = func.vmap(lambda index: layer(index, num_nodes=4).value)(indices)
    assert_close(mapped, torch.stack([layer(index, num_nodes=4).value for index in indices]))


@pytest.mark.parametrize("beta", [30, 300])
def test_second_derivatives_where_most_weights_underflow(beta):
    A = random_adjacency(10, signed=True)
    edges, layer = A.triu().nonzero().T, ts.nn.MaxCutLayer(beta)
    loss, point = loss_of(lambda weights: layer(edges, weights)[:2]), A[*edges]
    direction = torch.randn_like(point)
    expected = differences(gradient_of(loss), point, direction, 1e-6)
    assert_close(functional.vhp(loss, point, direction)[1], expected, rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize("case", ALL)
@pytest.mark.parametrize("is_reentrant", [False, True])
def test_a_warm_start_under_a_checkpoint_gives_the_plain_gradient(case, is_reentrant):
    (warm, point), (cold, _) = ordinary(case, warm_start=True), case()
    for scale in (1.0, 1.1):
        leaf = (scale * point).requires_grad_()
        checkpoint(loss_of(warm), leaf, use_reentrant=is_reentrant).backward()
        assert_close(leaf.grad, gradient_of(loss_of(cold))(scale * point), **NEAR)


@pytest.mark.parametrize("case", MAIN)
def test_a_layer_that_was_built_and_used_in_inference_mode_trains(case):
    with torch.inference_mode():
        function, point = ordinary(case, warm_start=True)
        function(point)
    assert_close(gradient_of(loss_of(function))(point.clone()), gradient_of(loss_of(case()[0]))(point.clone()))


@pytest.mark.parametrize("form", [lambda A: A, list, lambda A: A.to_sparse(), lambda A: [A[0], ts.RankOne(A[1, 0])]])
def test_constraints_that_were_made_in_inference_mode(form):
    with torch.inference_mode():
        layer = ts.nn.SDPLayer(form(CONSTRAINTS[:2].clone()), 1.0)
    assert gradcheck(layer, (torch.randn(3, 3).double().requires_grad_(), torch.tensor([2.0, 0.5]).double()))


@pytest.mark.parametrize("case", [maxcut, transport])
def test_a_warm_start_under_transforms(case):
    (warm, point), (cold, _) = ordinary(case, warm_start=True), case()
    for _ in range(2):
        assert_close(func.vmap(func.grad(loss_of(warm)))(point[None])[0], gradient_of(loss_of(cold))(point))
        warm(point)


@pytest.mark.parametrize("case", ALL)
def test_an_overflowed_gradient_arrives(case):
    function, point = ordinary(case)
    (gradient,) = torch.autograd.grad(function(point.requires_grad_())[1].sum() * torch.inf, point)
    assert not gradient.isfinite().all()


@pytest.mark.parametrize("estimator", [ts.Exact(), ts.Sampled(8, tol=1e-13)])
def test_the_free_energy_to_third_order(estimator):
    problem, dual = ts.MaxCut(1 - torch.eye(4).double()), torch.zeros(4).double().requires_grad_()

    def slope(dual):
        return torch.autograd.grad(ts.free_energy(problem, dual, 1.0, estimator=estimator), dual, create_graph=True)

    assert gradcheck(slope, dual) and gradgradcheck(slope, dual)


@pytest.mark.parametrize("form", [torch.Tensor.to_sparse, torch.Tensor.clone])
def test_the_exponentials_action_to_second_order(form):
    A, block = random_adjacency(4, 1.0), torch.randn(4, 2).double().requires_grad_()
    assert gradgradcheck(lambda block: ts.expm_action(form(A), block).square(), block)
    assert_close(
        functional.jvp(lambda block: ts.expm_action(form(A), block), block, block)[1], A.matrix_exp() @ block.detach()
    )
