"""The registered operators, and models that hold them under torch.compile."""

import shutil

import pytest
import torch
from torch.autograd import gradcheck
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

import torchsdp as ts
from tests.helpers import random_adjacency
from tests.nn import cases

OPERATORS = [cases.maxcut, cases.sampled_maxcut, cases.dense_maxcut, cases.transport]


@pytest.fixture(autouse=True)
def fresh_compiler():
    torch.compiler.reset()


class Calls(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.seen = []

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        if operator.namespace == "torchsdp":
            self.seen.append((operator, args))
        return operator(*args, **kwargs or {})


def calls_of(function, point):
    with Calls() as calls:
        cases.loss_of(function)(point.requires_grad_()).backward()
    return calls.seen


@pytest.mark.parametrize("case", OPERATORS)
@pytest.mark.parametrize("is_degenerate", [False, True])
def test_opcheck(case, is_degenerate):
    function, point = case() if is_degenerate else cases.ordinary(case)
    (forward, arguments), (backward, backward_arguments) = calls_of(function, point.double())
    torch.library.opcheck(forward, (arguments[0].detach().requires_grad_(), *arguments[1:]))
    torch.library.opcheck(backward, [each.detach() if torch.is_tensor(each) else each for each in backward_arguments])


def test_an_operator_by_itself_has_forward_mode_and_refuses_torch_func():
    (operator, (weight, *rest)), _ = calls_of(*cases.ordinary(cases.maxcut))
    assert gradcheck(
        lambda weight: operator(weight, *rest)[:2], weight.detach().requires_grad_(), check_forward_ad=True
    )
    with pytest.raises(NotImplementedError, match="use the layer"):
        torch.func.grad(lambda weight: operator(weight, *rest)[0].sum())(weight.detach())


whole_graphs = pytest.mark.skipif(torch.__version__ < (2, 13), reason="the compiler of torch 2.6 breaks the graph")


def rings(count, size=5):
    nodes = torch.arange(count * size).view(count, size)
    edges = torch.stack([nodes.flatten(), nodes.roll(1, 1).flatten()])
    return torch.randn(count * size, 3), edges, nodes.flatten() // size, torch.randn(count)


class OnEdges(torch.nn.Module):
    def __init__(self, knows_count=False, **options):
        super().__init__()
        self.linear, self.layer, self.knows_count = (
            torch.nn.Linear(3, 1),
            ts.nn.MaxCutLayer(2.0, **options),
            knows_count,
        )

    def forward(self, features, edges, batch, targets):
        count = targets.shape[0] if self.knows_count else None
        output = self.layer(edges, self.linear(features).tanh()[:, 0], batch=batch, num_graphs=count)
        extra = 0 if output.embedding is None else output.embedding.sum()
        return (output.value * targets).sum() + output.correlation.pow(3).sum() + extra


class OnMatrices(torch.nn.Module):
    def __init__(self, layer):
        super().__init__()
        self.linear, self.layer = torch.nn.Linear(3, 3), layer

    def forward(self, features, edges, batch, targets):
        points = self.linear(features).view(-1, 5, 3)
        first, second = self.layer(points @ points.mT)[:2]
        return first.square().sum() + second.square().sum()


MODELS = {
    "edges": OnEdges,
    "counted": lambda: OnEdges(knows_count=True, estimator=ts.Exact()),
    "sampled": lambda: OnEdges(estimator=ts.Sampled(16)),
    "matrices": lambda: OnMatrices(ts.nn.MaxCutLayer(0.5)),
    "transport": lambda: OnMatrices(ts.nn.TransportLayer(2.0)),
}


def assert_trains_alike(model, compiled, inputs):
    losses = [each(*inputs) for each in (model, compiled)]
    results = [(loss, *torch.autograd.grad(loss, list(model.parameters()))) for loss in losses]
    assert_close(*results, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("name", MODELS)
@whole_graphs
def test_a_model_compiles_whole_and_once_for_all_batch_sizes(name):
    model = MODELS[name]()
    compiled = torch.compile(model, backend="aot_eager", fullgraph=True, dynamic=True)
    assert_trains_alike(model, compiled, rings(7))
    with torch.compiler.set_stance("fail_on_recompile"):
        for count in (2, 11, 130):
            assert_trains_alike(model, compiled, rings(count))


@pytest.mark.skipif(not shutil.which("g++"), reason="Inductor needs a C++ compiler")
@whole_graphs
def test_the_default_compiler():
    class Both(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.parts = torch.nn.ModuleList(MODELS[name]() for name in ("edges", "transport"))

        def forward(self, *inputs):
            return sum(part(*inputs) for part in self.parts)

    model = Both()
    assert_trains_alike(model, torch.compile(model, fullgraph=True), rings(3))


@whole_graphs
def test_a_compiled_warm_start_and_compiled_errors():
    model = OnEdges(warm_start=True)
    compiled = torch.compile(model, backend="aot_eager", fullgraph=True)
    for count in (3, 3, 4):
        assert_trains_alike(model, compiled, rings(count))
    features, *rest = rings(4)
    with pytest.raises(ValueError, match="edge_weight must be finite"):
        compiled(features * torch.nan, *rest)


@pytest.mark.parametrize("case", cases.ALL)
def test_every_layer_runs_under_a_compiler_that_may_break_the_graph(case):
    function, point = cases.ordinary(case)
    loss = cases.loss_of(function)
    compiled = torch.compile(loss, backend="aot_eager")
    assert_close(*(torch.autograd.functional.jacobian(each, point) for each in (loss, compiled)))


def test_such_a_compiler_keeps_an_embedding_that_depends_on_the_graphs_size():
    layer = torch.compile(ts.nn.MaxCutLayer(0.3), backend="aot_eager")
    for size, shape in ((10, None), (20, None), (501, (501, 128))):
        embedding = layer(random_adjacency(size, 3 / size).float().nonzero().T, num_nodes=size).embedding
        assert (embedding if embedding is None else embedding.shape) == shape


@pytest.mark.parametrize("case", [cases.maxcut, cases.transport])
def test_compiled_transforms(case):
    function, point = cases.ordinary(case)
    loss = cases.loss_of(function)
    for transformed in (torch.func.grad(loss), lambda x: torch.func.jvp(loss, (x,), (x,))[1]):
        assert_close(torch.compile(transformed, backend="aot_eager")(point), transformed(point))


@pytest.mark.parametrize("name", ["counted", "transport"])
@whole_graphs
def test_an_exported_model_trains(name):
    model, inputs = MODELS[name](), rings(3)
    exported = torch.export.export(model, inputs).module()
    assert_close(*(torch.autograd.grad(each(*inputs), list(each.parameters())) for each in (model, exported)))
