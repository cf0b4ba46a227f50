"""Gradients for β and for constraint matrices, batches of SDPs, and Max-Cut's linear term."""

import io

import cvxpy as cp
import numpy as np
import pytest
import torch
from torch.autograd import gradcheck, gradgradcheck
from torch.func import functional_call

import torchsdp as ts
from tests.helpers import all_signs, random_adjacency
from tests.nn.cases import COMPLETE, CONSTRAINTS, differences
from torchsdp.nn import sdp

# The compiler of torch 2.6 breaks the graph.
WHOLE_GRAPHS = torch.__version__ >= (2, 13)


def double(*shape, seed=0):
    return torch.randn(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


FORBIDDEN = torch.tensor([[0.3, torch.inf, 1.0], [0.5, 0.2, 0.9]], dtype=torch.float64)
CALLS = {
    "Max-Cut": (ts.nn.MaxCutLayer, (COMPLETE, double(6))),
    "sampled Max-Cut": (lambda beta: ts.nn.MaxCutLayer(beta, estimator=ts.Sampled(16)), (COMPLETE, double(6) / 3)),
    "transport": (ts.nn.TransportLayer, (double(2, 3, 4),)),
    "forbidden pairs": (ts.nn.TransportLayer, (FORBIDDEN,)),
    "sync": (ts.nn.SyncLayer, (double(4, 4).triu(), [2, 2])),
    "SDP": (
        lambda beta: ts.nn.SDPLayer(CONSTRAINTS[:2], beta, maximize=True),
        (double(2, 3, 3), torch.tensor([2, 0.25])),
    ),
    "sampled SDP": (
        lambda beta: ts.nn.SDPLayer(CONSTRAINTS[:1], beta, estimator=ts.Sampled(8)),
        (double(3, 3), torch.tensor([2.0])),
    ),
    "Gibbs": (lambda beta: ts.nn.GibbsLayer(["XI", "ZZ"], beta=beta), (double(2),)),
}


def tensors(output):
    return tuple(each for each in output if each is not None)


@pytest.mark.parametrize("name", CALLS)
def test_a_learnable_beta_has_the_outputs_and_slopes_of_constant_ones(name):
    build, arguments = CALLS[name]
    layer = build(torch.nn.Parameter(torch.tensor(1.5, dtype=torch.float64)))
    outputs = tensors(layer(*arguments))
    torch.testing.assert_close(outputs, tensors(build(1.5)(*arguments)))
    above, below = (tensors(build(1.5 + step)(*arguments)) for step in (1e-5, -1e-5))
    for output, high, low in zip(outputs, above, below, strict=True):
        weights = double(*output.shape)
        (slope,) = torch.autograd.grad((weights * output).sum(), list(layer.parameters()), retain_graph=True)
        assert slope.item() == pytest.approx(float((weights * (high - low)).sum()) / 2e-5, abs=1e-5)


def test_beta_is_trained_saved_compiled_and_kept_positive():
    layer = ts.nn.MaxCutLayer(torch.nn.Parameter(torch.tensor(0.5)))
    edge, weight = torch.tensor([[0], [1]]), torch.ones(1)
    optimizer = torch.optim.SGD(layer.parameters(), lr=2.0)
    for _ in range(40):
        optimizer.zero_grad()
        (layer(edge, weight).correlation + 0.8).square().sum().backward()
        optimizer.step()
    assert layer.beta.item() == pytest.approx(np.arctanh(0.8), abs=1e-3) == layer.state_dict()["beta"]
    compiled = torch.compile(layer, backend="aot_eager", fullgraph=WHOLE_GRAPHS)
    assert compiled(edge, weight, num_nodes=2).correlation.item() == pytest.approx(-0.8, abs=1e-3)

    layer.load_state_dict({})  # as an earlier release saved it
    layer.load_state_dict({"beta": torch.tensor(-1.0)})
    with pytest.raises(ValueError, match="beta has become -1"):
        layer(edge, weight)


def test_what_stays_constant_says_so():
    number = torch.tensor(2.0, requires_grad=True)
    with pytest.warns(UserWarning, match="takes trace_bound as a constant"):
        ts.nn.SDPLayer(CONSTRAINTS[1:], 1.0, trace_bound=number)
    with pytest.warns(UserWarning, match="takes probes as a constant"):
        ts.nn.MaxCutLayer(1.0, estimator=ts.Sampled(torch.randn(3, 4, requires_grad=True)))
    with pytest.raises(ValueError, match="exact estimator"):
        ts.nn.SDPLayer([number * torch.eye(2)], 1.0, estimator=ts.Sampled(4))


FORMS = {
    "equalities": lambda A, u, s: ([torch.eye(3), A], {}),
    "inequalities": lambda A, u, s: ([torch.eye(3), A, ts.RankOne(u, weight=s)], {"sense": ["==", "<=", ">="]}),
    "a learned trace": lambda A, u, s: (torch.stack([s * CONSTRAINTS[0], A]), {}),
    "a bounded trace": lambda A, u, s: ([ts.RankOne(u), A], {"trace_bound": 9.0}),
    "a given trace": lambda A, u, s: ([ts.RankOne(u), A], {"trace": 9.0, "maximize": True}),
}


@pytest.mark.parametrize("form", FORMS)
def test_first_and_second_derivatives_in_the_constraint_matrices(form):
    def solved(A, u, s, C, b):
        matrices, options = FORMS[form](A, u, s)
        return tuple(ts.nn.SDPLayer(matrices, 1.5, **options)(C, b[: len(matrices)]))

    values = (
        CONSTRAINTS[1] + double(3, 3) / 5,
        double(3, seed=1),
        torch.tensor(1.2),
        double(2, 3, 3),
        torch.tensor([2, 0.2, 0.5]),
    )
    leaves = [each.double().requires_grad_() for each in values]
    assert gradcheck(solved, leaves, fast_mode=True) and gradgradcheck(solved, leaves, fast_mode=True)


def test_a_matrix_that_is_a_parameter_is_the_layers_own():
    matrix = torch.nn.Parameter(CONSTRAINTS[1].clone())
    layer = ts.nn.SDPLayer([torch.eye(3), matrix], 2.0)
    C, b = double(3, 3), torch.tensor([1.0, 0.25])
    assert [id(each) for each in layer.parameters()] == [id(matrix)]
    with torch.no_grad():
        matrix += 0.1
    torch.save(layer, file := io.BytesIO())
    file.seek(0)
    for each in (layer, torch.load(file, weights_only=False)):
        assert (each(C, b).solution * matrix).sum().item() == pytest.approx(0.25)
    swapped = functional_call(layer, {"constraint_0": CONSTRAINTS[2]}, (C, b)).solution
    assert (swapped * CONSTRAINTS[2]).sum().item() == pytest.approx(0.25)


def test_a_matrix_may_come_to_require_a_gradient_later():
    matrices = CONSTRAINTS[:2].clone()
    layer = ts.nn.SDPLayer(matrices, 2.0)
    layer(double(3, 3), torch.tensor([1.0, 0.25]))
    matrices.requires_grad_()
    layer(double(3, 3), torch.tensor([1.0, 0.25])).value.backward()
    assert matrices.grad[1].abs().max() > 0.01


@pytest.mark.parametrize("beta", [0.5, 30.0])
@pytest.mark.parametrize("options", [{}, {"sense": ["==", "<=", ">="]}, {"sense": "<=", "trace_bound": 5.0}])
def test_a_batch_gives_what_the_trainer_gives_for_each_item(options, beta, monkeypatch):
    C = (double(4, 3, 3) * torch.tensor([1e-3, 0.3, 1, 3])[:, None, None]).requires_grad_()
    b = (torch.tensor([2, 0.2, 0.5]) + double(4, 3) / 10).requires_grad_()

    def there_and_back():
        output = ts.nn.SDPLayer(CONSTRAINTS, beta, **options)(C, b)
        return *output, *torch.autograd.grad(output.solution.sin().sum() + output.value.sum(), (C, b))

    together = there_and_back()
    monkeypatch.setattr(sdp, "_MOST_DENSE_ROWS", 0)
    torch.testing.assert_close(together, there_and_back(), atol=1e-6, rtol=1e-6)


def test_an_infeasible_item_is_named_and_spoils_no_other():
    layer = ts.nn.SDPLayer(CONSTRAINTS[:2], 2.0)
    b = torch.tensor([[1.0, 0.25], [1.0, 3.0], [2.0, -0.5]]).double()
    with pytest.warns(ts.ConvergenceWarning, match=r"on item 1 of 3, stopped \(infeasible\)"):
        solutions = layer(double(3, 3), b).solution
    torch.testing.assert_close(solutions[[0, 2]], layer(double(3, 3), b[[0, 2]]).solution)


@pytest.mark.parametrize("beta", [20.0, 500.0])
def test_k_means_with_all_its_inequalities_has_clarabels_optimum_and_a_true_gradient(beta):
    size = 20
    points = double(size, 2) + 2 * torch.eye(2)[torch.arange(size) % 2]
    distances = torch.cdist(points, points).square()
    units = torch.eye(size).double()
    rows = [(unit[:, None] + unit) / 2 for unit in units]
    pairs = [
        (units[i].outer(units[j]) + units[j].outer(units[i])) / 2 for i, j in torch.combinations(torch.arange(size))
    ]
    senses = ["=="] * (size + 1) + [">="] * len(pairs)
    b = torch.tensor([2.0] + [1.0] * size + [0.0] * len(pairs))
    layer = ts.nn.SDPLayer([units, *rows, *pairs], beta, sense=senses, tol=1e-8)
    output = layer(leaf := distances.clone().requires_grad_(), b)
    output.solution.square().sum().backward()
    direction = double(size, size, seed=1)
    slope = differences(lambda cost: layer(cost, b).solution.square().sum(), distances, direction, 1e-3)
    assert (leaf.grad * direction).sum().item() == pytest.approx(slope.item(), abs=2e-3)
    X = cp.Variable((size, size), PSD=True)
    problem = cp.Problem(cp.Minimize(cp.trace(distances.numpy() @ X)), [X >= 0, cp.sum(X, 1) == 1, cp.trace(X) == 2])
    assert -1e-6 <= output.objective - problem.solve(solver="CLARABEL") <= 2 * np.log(size) / beta
    assert output.solution.min() >= -1e-9


def by_hand(A, h, beta):
    """The same relaxation as an `SDPLayer` on the bordered matrix."""
    size = len(A) + 1
    bordered = torch.cat([torch.cat([A, h[:, None]], 1), torch.cat([h, h.new_zeros(1)])[None]])
    X = ts.nn.SDPLayer(torch.eye(size).diag_embed(), beta)(bordered, torch.ones(size)).solution
    return X[:-1, :-1], X[:-1, -1]


def test_the_linear_term_in_every_form_of_graph():
    stack, linear = torch.stack([random_adjacency(5, signed=True, seed=seed) for seed in range(3)]), double(3, 5)
    matrices, spins = (torch.stack(each) for each in zip(*map(by_hand, stack, linear, [2.0] * 3), strict=True))
    layer = ts.nn.MaxCutLayer(2.0)
    union, whole = torch.block_diag(*stack), torch.block_diag(*matrices)
    edges, batch = union.triu().nonzero().T, torch.arange(3).repeat_interleave(5)
    pairs = torch.tensor([[0, 7, 14], [3, 9, 10]])
    flat = linear.flatten()
    for output, correlation, expected_spins in [
        (layer(stack, linear=linear), matrices, spins),
        (layer(stack, linear=linear, pairs=pairs), whole[tuple(pairs)], spins),
        (layer(stack[0], linear=linear[0]), matrices[0], spins[0]),
        (layer(stack[0].to_sparse(), linear=linear[0]), matrices[0][stack[0] != 0], spins[0]),
        (layer(union, linear=flat, batch=batch), whole, spins.flatten()),
        (layer(edges, union[tuple(edges)], linear=flat, batch=batch), whole[tuple(edges)], spins.flatten()),
    ]:
        torch.testing.assert_close((output.correlation, output.spins), (correlation, expected_spins))
    assert len(layer(stack)) == 3


def test_soft_spins_are_differentiable_sharpen_to_the_ground_state_and_can_be_clamped():
    weight, linear = double(6).requires_grad_(), double(4, seed=1).requires_grad_()

    def outputs(weight, linear):
        output = ts.nn.MaxCutLayer(1.5)(COMPLETE, weight, linear=linear)
        return output.value, output.correlation, output.spins

    assert gradcheck(outputs, (weight, linear))
    path, states = torch.tensor([[0, 1, 2], [1, 2, 3]]), all_signs(4)
    for field in (torch.tensor([0.3, 0, 0, 0]), torch.tensor([0, 0, 1e3, 0])):
        energies = states[:, path].prod(1) @ weight[:3].detach() + states @ field.double()
        output = ts.nn.MaxCutLayer(200.0)(path, weight[:3], linear=field)
        torch.testing.assert_close(output.spins, states[energies.argmin()], atol=1e-3, rtol=0)
        assert (weight[:3].sum() + field.sum() - 2 * output.value).item() == pytest.approx(
            energies.min().item(), abs=0.05
        )


def test_a_sampled_embedding_has_the_given_nodes_alone_and_the_term_compiles():
    layer = ts.nn.MaxCutLayer(0.5, estimator=ts.Sampled(16))
    assert layer(torch.rand(2, 5, 5).triu(), linear=torch.ones(2, 5)).embedding.shape == (10, 16)
    compiled = torch.compile(layer, backend="aot_eager", fullgraph=WHOLE_GRAPHS)
    arguments = {"linear": torch.ones(4), "batch": torch.zeros(4).long(), "num_graphs": 1}
    torch.testing.assert_close(
        compiled(COMPLETE, torch.ones(6), **arguments), layer(COMPLETE, torch.ones(6), **arguments)
    )


@pytest.mark.parametrize(
    ("graph", "options", "cause"),
    [
        (torch.zeros(3, 3), {"linear": torch.ones(4)}, "one number for each node"),
        (COMPLETE, {"linear": torch.ones(3)}, "edge_index"),
        (COMPLETE, {"linear": torch.ones(4), "pairs": torch.tensor([[0], [4]])}, "pairs"),
        (COMPLETE, {"linear": torch.tensor([torch.inf, 0, 0, 0])}, "inf"),
    ],
)
def test_a_linear_term_that_does_not_fit_is_refused(graph, options, cause):
    with pytest.raises(ValueError, match=cause):
        ts.nn.MaxCutLayer(1.0)(graph, **options)
