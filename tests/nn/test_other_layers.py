import copy
import itertools
import math

import ot
import pytest
import torch
from torch.autograd import gradcheck

import torchsdp as ts
from tests.helpers import random_adjacency


def leaves(*tensors):
    return tuple(tensor.double().requires_grad_() for tensor in tensors)


def test_the_transport_plan_and_value_match_pot():
    cost, mu, nu = (torch.rand(4, 6).double(), torch.rand(4).double().softmax(0), torch.rand(6).double().softmax(0))
    plan = ot.sinkhorn(mu, nu, cost, 0.1, stopThr=1e-14)
    expected = plan, (plan * (cost + (plan / mu.outer(nu)).log() / 10)).sum(), (plan * cost).sum()
    torch.testing.assert_close(
        tuple(ts.nn.TransportLayer(beta=10)(cost, 3 * mu, 3 * nu)), tuple(3 * each for each in expected)
    )


@pytest.mark.parametrize("shapes", [((4, 4), (4,), (4,)), ((2, 2, 3), (2,), (2, 3))])
def test_transport_gradcheck(shapes):
    cost, mu, nu = (torch.rand(shape).double() for shape in shapes)
    assert gradcheck(ts.nn.TransportLayer(beta=5), leaves(cost, 2 * mu.softmax(-1), 2 * nu.softmax(-1)))


def test_transport_gradcheck_on_a_sparse_cost():
    index = (1 - torch.eye(3)).nonzero().T
    assert gradcheck(
        lambda values: ts.nn.TransportLayer(beta=3)(torch.sparse_coo_tensor(index, values, (3, 3))).plan.to_dense(),
        leaves(torch.rand(6)),
    )


def test_point_masses_give_one_entry_and_finite_gradients():
    inputs = [
        tensor.requires_grad_()
        for tensor in (torch.rand(4, 4), torch.tensor([0.0, 1, 0, 0]), torch.tensor([1.0, 0, 0, 0]))
    ]
    output = ts.nn.TransportLayer(beta=10)(*inputs)
    assert output.plan.dtype == torch.float32 and output.plan.nonzero().tolist() == [[1, 0]]
    assert all(
        gradient.isfinite().all()
        for gradient in torch.autograd.grad(output.value + (output.plan * torch.rand(4, 4)).sum(), inputs)
    )


def test_the_gradient_at_an_empty_column_is_the_one_sided_derivative():
    cost, mu, weights, layer = (
        torch.rand(3, 3).double(),
        torch.ones(3).double() / 3,
        torch.randn(3, 3).double(),
        ts.nn.TransportLayer(beta=4),
    )

    def loss(t):
        output = layer(cost, mu, torch.stack([t, 0.4 - t, 0.6 + 0 * t]))
        return output.value + (output.plan * weights).sum()

    (t,) = leaves(torch.tensor(0.0))
    assert torch.autograd.grad(loss(t), t)[0] == pytest.approx((loss(t + 1e-6) - loss(t)).item() / 1e-6, rel=1e-4)


@pytest.mark.parametrize("estimator", [None, ts.Sampled(24)])
def test_sync_gradcheck(estimator):
    layer = ts.nn.SyncLayer(beta=1.5, estimator=estimator)

    def run(first, second):
        output = layer({(0, 1): ([[0, 0], [1, 1]], first), (1, 3): ([[0, 0], [1, 2], [1, 1]], second)}, [2, 2, 0, 3])
        return output.value, *output.matches.values()

    assert gradcheck(run, leaves(torch.rand(2), torch.rand(3)))
    assert gradcheck(lambda M: layer(M + M.T, [2, 1, 1]), leaves(torch.rand(4, 4)))


def test_soft_matches_are_consistent_and_repair_a_wrong_pair():
    matches = {pair: [[0, 0], [1, 1]] for pair in itertools.combinations(range(6), 2)} | {(0, 1): [[0, 1], [1, 0]]}
    X = ts.nn.SyncLayer(beta=3)(matches, [2] * 6, pairs=torch.ones(12, 12).nonzero().T).matches.view(12, 12)
    torch.testing.assert_close(X[:2, :2], torch.eye(2))
    assert torch.linalg.eigvalsh(X)[0] > -1e-5 and X[0, 2] > 0.9 and X[0, 3] < 0.1
    one_pair = ts.nn.SyncLayer(beta=2)({(0, 1): [[0, 0]]}, [1, 1])
    assert (one_pair.matches[0, 1].item(), one_pair.value.item()) == pytest.approx(
        (math.tanh(2), 2 + math.log(math.cosh(2)))
    )


CONSTRAINTS = torch.stack(
    [torch.eye(4).double(), random_adjacency(4, 1.0), torch.tensor([1.0, -1, 0, 0]).double().diag()]
)


@pytest.mark.parametrize(
    ("rows", "options"),
    [
        ([0, 1, 2], {}),
        ([0, 1], {"trace": 2.0}),
        ([1, 2], {"trace": 2.0, "maximize": True}),
        ([1, 2], {"trace_bound": 3.0}),
        ([0, 1, 2], {"sense": ["==", ">=", "<="]}),
        ([0, 2], {"estimator": ts.Sampled(16)}),
    ],
)
def test_sdp_gradcheck(rows, options):
    layer = ts.nn.SDPLayer(CONSTRAINTS[rows], beta=2.0, **options)
    assert gradcheck(layer, leaves(torch.randn(4, 4) / 2, torch.tensor([2.0, 0.8, 0.9])[rows]))


def test_the_sdp_layer_is_feasible_near_optimal_and_batched():
    C, b = (
        torch.stack([random_adjacency(4, 1.0, signed=True, seed=seed) for seed in (3, 4)]),
        torch.tensor([2.0, 0.3, 0.1]).double(),
    )
    layer = ts.nn.SDPLayer(list(CONSTRAINTS), beta=300.0)
    output = layer(C, b)
    for member in range(2):
        torch.testing.assert_close((CONSTRAINTS * output.solution[member]).sum((1, 2)), b)
        assert (
            -1e-3
            <= output.objective[member] - ts.solve(ts.SDP(C[member], CONSTRAINTS, b)).objective
            <= 2 * math.log(4) / 300
        )
    torch.testing.assert_close(layer(C[0].to_sparse(), b).solution.values(), output.solution[0][C[0] != 0])
    with pytest.raises(ValueError, match="trace_bound"):
        ts.nn.SDPLayer(CONSTRAINTS[1:], beta=1.0)


@pytest.mark.parametrize(
    ("layer", "inputs"),
    [
        (ts.nn.TransportLayer(beta=3), (torch.rand(3, 4), torch.ones(3))),
        (ts.nn.SyncLayer(beta=1), (torch.ones(4, 4), torch.tensor([2, 2]))),
        (ts.nn.SDPLayer(CONSTRAINTS, beta=1), (torch.rand(4, 4), torch.tensor([2.0, 0.3, 0.1]).double())),
    ],
)
def test_they_behave_as_modules(layer, inputs):
    twin = copy.deepcopy(layer)
    with torch.inference_mode(), torch.autocast("cpu"):
        actual = twin(*(tensor.clone() for tensor in inputs))
    torch.testing.assert_close(actual, layer(*inputs))
    assert all(tensor.dtype == torch.float32 for tensor in actual)
    assert layer(inputs[0].clone().requires_grad_(), *inputs[1:]).value.requires_grad
    assert twin(inputs[0].clone().requires_grad_(), *inputs[1:]).value.requires_grad


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("beta", [10, 100])
def test_marginals_over_hundreds_of_decades_are_solved(beta, dtype):
    cost, mu, nu = leaves(torch.rand(625, 625), *(1000 * torch.rand(2, 625).double()).softmax(1))
    plan = ts.nn.TransportLayer(beta, max_steps=100)(cost.to(dtype), mu.to(dtype), nu.to(dtype)).plan
    assert (plan.sum(0) - nu).abs().sum() + (plan.sum(1) - mu).abs().sum() < 1e-6
    assert all(each.isfinite().all() for each in torch.autograd.grad(plan.square().sum(), (cost, mu, nu)))


def test_nearly_parallel_constraints_at_a_high_beta():
    A, (C, root, direction) = torch.randn(20, 10, 10).double(), torch.randn(3, 10, 10).double()
    A, X = A[0] + A[0].T + 1e-2 * (A + A.mT), root @ root.T / 10
    b, layer = (A * X).sum((1, 2)), ts.nn.SDPLayer(A, beta=100, trace=float(X.trace()))
    torch.testing.assert_close((A * layer(C, b).solution).sum((1, 2)), b)
    assert gradcheck(
        lambda step: layer(C + step * direction, b).solution[0], leaves(torch.zeros(())), eps=1e-4, rtol=1e-2
    )
