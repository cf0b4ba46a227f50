"""Every family and layer makes its tensors on the input's device."""

import traceback

import numpy
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import torchsdp as ts
from tests.helpers import random_adjacency

GRAPH, BIG = random_adjacency(14, 0.4), ts.erdos_renyi(300, 0.01).adjacency
LARGER_GRAPH = random_adjacency(70)
MATCHES, SIZES, _ = ts.sync_instance(5, 3, corruption=0.2)


def trained(problem, estimator=None, rule=None):
    fit = ts.Trainer(beta=2, max_steps=4, estimator=estimator, rule=rule or ts.PaperStep(), tol=1e-12).fit(
        problem, warn=False
    )
    return fit.dual, fit.gibbs.to_dense(), *([] if fit.rounded is None else [fit.rounded.to_dense()])


def gradient(function, tensor):
    leaf = tensor.clone().requires_grad_()
    return torch.autograd.grad(function(leaf).square().sum(), leaf)


def maxcut(to):
    problem = ts.MaxCut(to(GRAPH))
    fit = ts.Trainer(beta=2, max_steps=3).fit(problem)
    assert fit.rounded.best_cut().cut <= problem.upper_bound(fit.dual).value
    check = ts.check_gradient(problem, fit.dual, 2, probes=8)
    return (
        *trained(problem, ts.Sampled(20, memory=3000)),
        *trained(problem, rule=ts.Newton()),
        *trained(problem, rule=ts.Anderson()),
        check.autograd,
    )


def one_call_maxcut(to):
    result, qubo = ts.solve_maxcut(to(BIG)), ts.solve_qubo(to(GRAPH) - 0.3)
    sides, edges = result.partition.cpu(), BIG.indices()
    assert result.cut == (sides[edges[0]] != sides[edges[1]]).sum() / 2
    # Devices draw different hyperplanes, so cuts are compared to a fiftieth, and sides only where they are optimal.
    assert result.cut == pytest.approx(ts.solve_maxcut(BIG).cut, rel=0.02)
    small = ts.solve_maxcut(to(GRAPH + 0.01 * (1 - torch.eye(14, device="cpu")))).partition
    return result.factor.new_tensor(result.upper_bound / 1000), qubo.solution, small == small[0]


def transport(to):
    cost, points = to(GRAPH[:5, :7]), to(GRAPH[:, :2])
    extra = {"A_ub": -cost, "b_ub": -cost.mean()}
    forms = [
        (cost, {}),
        (cost.expand(2, 5, 7), {}),
        ((cost + 1).to_sparse(), {}),
        (ts.PointClouds(points, points + 1), {}),
        (cost, extra),
    ]
    plans = [ts.solve_transport(form, beta=4, tol=1e-9, **options).plan.to_dense() for form, options in forms]
    plans += [ts.solve_transport(form, beta=4, tol=1e-9, unbalanced=1).plan.to_dense() for form, _ in forms[:3]]
    large = torch.arange(600, device=points.device, dtype=points.dtype).sin().view(-1, 2)
    for form in (cost, (cost + 1).to_sparse(), cost.expand(2, -1, -1), ts.PointClouds(large, large.cos())):
        exact = ts.solve_transport(form)
        plans.append(exact.plan.to_dense().sum(-1) * torch.as_tensor(exact.cost, device=cost.device)[..., None])
    return *plans, *trained(ts.Transport(cost)), *trained(ts.Transport(cost, **extra))


def sync(to):
    matches = to(MATCHES.double())
    results = [
        ts.synchronize(matches, SIZES, relaxation=name, probes=400).confidence.values() for name in ("strong", "weak")
    ]
    pairs = ts.synchronize({(0, 1): to(MATCHES.indices().T[:1])}, [2, 2]).matches(0, 1)
    return (
        *results,
        pairs,
        *trained(ts.StrongSync(matches, SIZES), ts.Sampled(9)),
        *trained(ts.WeakSync(matches, SIZES), ts.Sampled(9)),
    )


def general(to):
    graph = to(GRAPH)
    diagonal = torch.diag_embed(torch.eye(14, device=graph.device))
    problems = (
        ts.lovasz_theta(graph),
        ts.SDP(graph, diagonal, graph[0] + 1),
        ts.LP(graph[0], graph[1:3], graph[1:3].mean(1), sense="<="),
        ts.LP(  # a split variable, a pair of inequalities and a repeated row
            graph.new_tensor([1, -1, 3, 1, 0]),
            graph.new_tensor(
                [[1, -1, 1, 0, 0], [0, 0, 1, 1, 0], [0, 0, 1, 1, 0], [0, 0, 2e4, 2e4, 0], [0, 0, 1, 2, 0]]
            ),
            graph.new_tensor([-1, 1, 1, 2e4, 5]),
            sense=["==", "<=", ">=", "==", "<="],
            trace_bound=100,
        ),
    )
    values = [ts.solve(problem) for problem in problems] + [ts.solve(problems[0], method="interior")]
    values += [ts.solve(problems[1], method=method) for method in ("maxcut", "interior")]
    rough = ts.solve(problems[0], method="entropic", tol=0.05)
    assert rough.dual.device == graph.device and rough.bound == pytest.approx(values[0].bound, rel=0.1)
    return *(result.dual.new_tensor(result.objective) for result in values), *trained(
        ts.min_bisection(graph), ts.Sampled(9)
    )


def large_and_sparse(to):
    graph = to(GRAPH)
    problems = ts.lovasz_theta(graph), ts.min_bisection(to(BIG.double()))
    results = [ts.solve(problem, method="low_rank", tol=1e-3) for problem in problems]
    warm = ts.solve(problems[0], method="low_rank", init=results[0])
    turns = torch.matrix_exp((graph[:12, :9].reshape(12, 3, 3) - graph[:12, :9].reshape(12, 3, 3).mT) / 4)
    rotations = ts.synchronize_rotations(torch.arange(24, device=graph.device).view(2, 12) * 5 % 7, turns)
    cuts = ts.solve_max_k_cut(graph), ts.solve_bisection(graph)
    assert cuts[0].labels.device == cuts[1].partition.device == graph.device
    numbers = [results[1].objective / 1e4, warm.objective / 100, rotations.cost, cuts[0].cut, cuts[1].cut]
    return graph.new_tensor(numbers), rotations.rotations / 10


def layers(to):
    graph = to(GRAPH)
    identity = torch.eye(14, device=graph.device)
    return (
        *gradient(lambda A: ts.nn.MaxCutLayer(beta=1)(A[None]).correlation, graph),
        *gradient(lambda A: ts.nn.MaxCutLayer(beta=1, estimator=ts.Sampled(40))(A.to_sparse()).correlation, graph),
        *gradient(lambda cost: ts.nn.TransportLayer(beta=3)(cost).plan, graph),
        *gradient(lambda cost: ts.nn.TransportLayer(beta=3, unbalanced=1)(cost).value, graph),
        *gradient(lambda x: ts.nn.TransportLayer(beta=3)(ts.PointClouds(x, x[:5] / 2)).plan.apply(x[:5]), graph),
        *gradient(lambda x: ts.sinkhorn_divergence(x, x[:5] / 2, beta=3, unbalanced=1, metric="cityblock"), graph),
        *gradient(lambda scores: ts.nn.SyncLayer(beta=1)(scores, [4, 5, 5]).matches, graph),
        *gradient(
            lambda C: ts.nn.SDPLayer([identity, graph], beta=1)(C, graph.new_tensor([1, 0.1])).solution, graph.square()
        ),
        ts.expm_action(graph.to_sparse(), graph),
    )


def splitting(to):
    graph = to(GRAPH)
    problems = (
        ts.SDP(graph - 0.2, [], [], trace=1, lower=0, upper=0.2),
        ts.SDP(to(LARGER_GRAPH), [], [], trace=1),
    )
    results = [ts.solve(problem, method="splitting", tol=1e-5) for problem in problems]
    return graph.new_tensor([each.bound for each in results]), results[0].solution.to_dense() / 10


def entropy(to):
    strings = ["XYIZ", "ZIIX", "IYYI"]
    values = to(GRAPH[0, :3] / 2 + 0.1)
    matrices = [to(GRAPH), to(GRAPH).square().to_sparse()]
    exact = ts.max_entropy(strings, values, errors=0.01)
    sampled = ts.max_entropy(strings, values, estimator=ts.Sampled(64), tol=0.5)
    return (
        exact.state.to_dense(),
        sampled.expectation(["ZZII", "XYIZ"]) / 100,
        ts.max_entropy(matrices, values[:2] / 10, prior=to(GRAPH).matrix_exp()).coefficients,
        ts.thermal_state(matrices, values[:2], estimator=ts.Sampled(8), tol=1).expectations,
        *gradient(lambda each: ts.nn.GibbsLayer(strings)(each).expectations, values),
        *gradient(lambda each: ts.nn.GibbsLayer(strings, estimator=ts.Sampled(4))(each).expectations, values),
    )


def proof(to):
    result = ts.solve_maxcut(to(LARGER_GRAPH[:40, :40]), exact=True, search_sweeps=0, tol=1e-9)
    assert result.is_optimal
    return result.factor.new_tensor(result.cut), result.partition == result.partition[0]


def learning_layers(to):
    graph = to(GRAPH[:5, :5])
    identity = torch.eye(5, dtype=graph.dtype, device=graph.device)

    def of_matrix(matrix):
        layer = ts.nn.SDPLayer([identity, matrix], matrix.sum(), sense=["==", ">="])
        return layer(torch.stack([graph, graph.square()]), graph.new_tensor([1.0, 0.1])).solution

    spins = gradient(lambda linear: ts.nn.MaxCutLayer(2)(graph, linear=linear).spins, graph[0])
    return *gradient(of_matrix, graph), *spins


def cvxpy_layer(to):
    """cvxpylayers makes tensors of its own, so the back end is called as it would be."""
    layer_models = pytest.importorskip("layer_models")
    found = []
    for build in (layer_models.quadratic, layer_models.power, layer_models.exponential, layer_models.matrix_inequality):
        with torch.device("cpu"):
            context = build(4, 2).layer(solver := ts.CvxpyLayerSolver(tol=1e-9)).ctx
            values = [each.transpose(0, *range(each.ndim - 1, 0, -1)).reshape(2, -1) for each in build(4, 2).values]
            order = sorted(range(len(values)), key=context.user_order_to_col_order.__getitem__)
            stack = numpy.hstack([*(values[place] for place in order), numpy.ones((2, 1))]).T
            maps = context.reduced_P.reduced_mat, context.q, context.reduced_A.reduced_mat
        P, q, A = (None if each is None else to(torch.from_numpy((each @ stack).T)) for each in maps)
        x, y, saved = solver.solve_torch_batch(P, q, A, context.cone_dims, {"tol": 1e-8}, True)
        found += [x, *solver.derivative_torch_batch(torch.ones_like(x), torch.zeros_like(y), saved)[1:]]
    return found


FAMILIES = [
    proof,
    learning_layers,
    cvxpy_layer,
    maxcut,
    one_call_maxcut,
    transport,
    sync,
    general,
    large_and_sparse,
    layers,
    splitting,
    entropy,
]


def assert_same(actual, expected, device):
    assert {tensor.device.type for tensor in actual} == {device}
    torch.testing.assert_close([tensor.cpu() for tensor in actual], list(expected), rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("takes_device_forms", [False, True])
def test_no_tensor_lands_on_the_default_device(family, takes_device_forms, request):
    expected = family(lambda tensor: tensor)
    if takes_device_forms:
        request.getfixturevalue("device_forms")
    with torch.device("meta"):
        actual = family(lambda tensor: tensor)
    assert_same(actual, expected, "cpu")


@pytest.mark.cuda
@pytest.mark.parametrize("family", FAMILIES)
def test_cuda_agrees_with_the_cpu(family):
    assert_same(family(torch.Tensor.cuda), family(torch.Tensor.cpu), "cuda")


class WithoutMkl(TorchDispatchMode):
    """Behaves as torch 2.6 does without MKL. It cannot multiply two CSR matrices, and beta=0 does not clear a NaN."""

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        name, kwargs = operator.overloadpacket.__name__.rstrip("_"), kwargs or {}
        compressed = sum(
            getattr(each, "layout", torch.strided) not in (torch.strided, torch.sparse_coo) for each in args
        )
        assert not (name in ("mm", "addmm") and compressed > 1), "this product needs MKL"
        assert not (name == "triangular_solve" and compressed) and "mkl" not in name, "this operation needs MKL"
        if name in ("addmm", "addmv") and compressed and kwargs.get("beta") == 0:
            assert args[0].isfinite().all(), "this product reads uninitialized memory"
        return operator(*args, **kwargs)


@pytest.fixture
def empty_is_nan():
    """In this mode torch fills every `empty` with NaN."""
    torch.use_deterministic_algorithms(True)
    yield
    torch.use_deterministic_algorithms(False)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("takes_device_forms", [False, True])
def test_nothing_needs_mkl_or_reads_uninitialized_memory(family, takes_device_forms, request):
    expected = family(lambda tensor: tensor)
    request.getfixturevalue("empty_is_nan")
    if takes_device_forms:
        request.getfixturevalue("device_forms")
    with WithoutMkl():
        assert_same(family(lambda tensor: tensor), expected, "cpu")


def test_that_guard_notices_both_faults(empty_is_nan):
    csr = torch.eye(2).to_sparse_csr()
    for fault in (lambda: csr @ csr, lambda: torch.addmm(torch.empty(2, 2), csr, torch.eye(2), beta=0)):
        with WithoutMkl(), pytest.raises(AssertionError):
            fault()


def test_a_matrix_free_cost_is_on_the_device_that_was_asked_for_or_refused():
    cost = ts.MatrixFree(lambda block: block.flip(0), 4, norm_bound=1)
    assert ts.SDP(cost, [], [], trace=1, device="cpu").program.b.is_cpu
    with pytest.raises(ValueError, match="cannot be moved to meta"):
        ts.SDP(cost, [], [], trace=1, device="meta")


HAS_NEW_SWITCH = hasattr(torch.backends.cuda.matmul, "fp32_precision")


def allows_tf32():
    matmul = torch.backends.cuda.matmul
    return matmul.fp32_precision == "tf32" if HAS_NEW_SWITCH else matmul.allow_tf32


class ShortProducts(TorchDispatchMode):
    """Notes each dense product that has, or on a GPU would have, less than float32's precision."""

    def __init__(self):
        super().__init__()
        self.found = set()

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        if operator.overloadpacket.__name__.rstrip("_") in ("mm", "bmm", "addmm", "baddbmm"):
            is_allowed = allows_tf32()
            if args[1].dtype == torch.bfloat16 or (args[1].dtype == torch.float32 and is_allowed):
                self.found |= {frame.name for frame in traceback.extract_stack() if "torchsdp" in frame.filename}
        return operator(*args, **kwargs or {})


def in_single_precision(to):
    graph = to(GRAPH)
    problem = ts.MaxCut(graph)
    return (
        ts.expm_action(graph, graph),
        *gradient(lambda H: ts.expm_action(H + H.T, graph, t=0.1), graph),
        ts.synchronize(MATCHES, SIZES).confidence.values(),
        ts.synchronize(MATCHES, SIZES, probes=64).confidence.values(),
        *trained(ts.StrongSync(MATCHES, SIZES)),
        *trained(ts.WeakSync(MATCHES, SIZES), ts.Sampled(9)),
        torch.autograd.functional.hessian(lambda dual: ts.free_energy(problem, dual, 2), graph[0]),
        ts.Trainer(beta=2, max_steps=3).fit(problem).gibbs.factor,
    )


@pytest.mark.parametrize("family", [*FAMILIES, in_single_precision])
@pytest.mark.parametrize("switch", ["old", "new"] if HAS_NEW_SWITCH else ["old"])
def test_autocast_and_tf32_change_nothing(family, switch):
    expected, matmul = family(torch.Tensor.float), torch.backends.cuda.matmul
    try:
        if switch == "old":
            torch.set_float32_matmul_precision("high")
        else:
            matmul.fp32_precision = "tf32"
        with torch.autocast("cpu", torch.bfloat16), ShortProducts() as products:
            actual = family(torch.Tensor.float)
        assert allows_tf32() and (switch == "new" or torch.get_float32_matmul_precision() == "high")
    finally:
        torch.set_float32_matmul_precision("highest")
    assert not products.found
    torch.testing.assert_close(actual, expected, rtol=0, atol=0)
