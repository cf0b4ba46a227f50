"""CvxpyLayerSolver against diffcp, finite differences and Clarabel."""

import copy
import pickle
import warnings

import cvxpy as cp
import numpy as np
import pytest
import torch

import torchsdp as ts
from tests.helpers import run_python
from torchsdp.methods.splitting import cones
from torchsdp.methods.splitting.batch import solve as batch_solve
from torchsdp.methods.splitting.batch.settings import SETTINGS

layer_models = pytest.importorskip("layer_models", reason="cvxpylayers is not installed")
Model, there_and_back = layer_models.Model, layer_models.there_and_back
every_cone = pytest.mark.parametrize("build", layer_models.EVERY_CONE, ids=lambda build: build.__name__)


def assert_near(ours, theirs, tol):
    for one, other in zip(ours, theirs, strict=True):
        assert (one - other).norm() <= tol * max(other.norm(), 1)


def by_diffcp(model):
    return there_and_back(model.layer("DIFFCP"), model, eps=1e-10, mode="dense", n_jobs_forward=1, n_jobs_backward=1)


@pytest.mark.parametrize("build", [each for each in layer_models.EVERY_CONE if each is not layer_models.power])
def test_values_and_gradients_are_diffcps(build):
    model = build(8, 3)
    assert_near(there_and_back(model.layer(ts.CvxpyLayerSolver()), model), by_diffcp(model), 1e-4)


def test_power_cones_which_diffcp_lacks_give_clarabels_solution():
    model = layer_models.power(6, 3)
    (solutions,) = model.layer(ts.CvxpyLayerSolver(tol=1e-8))(*model.leaves())
    for item, solution in enumerate(solutions.detach()):
        for parameter, values in zip(model.parameters, model.values, strict=True):
            parameter.value = values[item]
        model.problem.solve(solver="CLARABEL", tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
        np.testing.assert_allclose(solution, model.variables[0].value, atol=1e-4)


@every_cone
def test_gradcheck(build):
    model = build(6, 2, seed=1)
    layer = model.layer(ts.CvxpyLayerSolver(tol=1e-11))
    assert torch.autograd.gradcheck(layer, model.leaves(), eps=1e-5, fast_mode=True)


PROJECTORS = {
    "second order": lambda: cones.SecondOrderProjector(60, 4),
    "semidefinite": lambda: cones.SemidefiniteProjector(8, 5, False, torch.device("cpu")),
    "Hermitian": lambda: cones.SemidefiniteProjector(3, 4, True, torch.device("cpu")),
    "exponential": lambda: cones.ExponentialProjector(300),
    "power": lambda: cones.PowerProjector(torch.linspace(0.1, 0.9, 300).double()),
    "power at z = 0": lambda: cones.PowerProjector(torch.tensor([0.1, 0.5, 0.9]).double().repeat(20)),
}


@pytest.mark.parametrize("shift", [-1.0, 0.0, 1.0])
@pytest.mark.parametrize("name", PROJECTORS)
def test_a_projections_derivative_is_its_finite_difference(name, shift):
    projector = PROJECTORS[name]()
    point, direction = torch.randn(2, projector.size, dtype=torch.float64)
    point += shift
    if name.endswith("0"):
        point[2::3] = 0
    above, below = torch.empty(2, projector.size, dtype=torch.float64)
    projector.project(point + 1e-6 * direction, above, 0.0)
    projector.project(point - 1e-6 * direction, below, 0.0)
    torch.testing.assert_close(projector.derivative(point)(direction), (above - below) / 2e-6, atol=1e-3, rtol=0)


@pytest.mark.parametrize("build", [layer_models.quadratic, layer_models.max_cut])
def test_conjugate_gradients_serve_where_no_inverse_fits(build, tune):
    model = build(6, 2)
    expected = there_and_back(model.layer(ts.CvxpyLayerSolver(tol=1e-8)), model)
    tune(SETTINGS, max_order=-1)
    assert_near(there_and_back(model.layer(ts.CvxpyLayerSolver(tol=1e-8)), model), expected, 1e-5)


def test_a_parametric_quadratic_form_has_the_gradient_of_its_closed_form():
    x, P, q = cp.Variable(4), cp.Parameter((4, 4), PSD=True), cp.Parameter(4)
    model = Model(cp.Problem(cp.Minimize(cp.quad_form(x, P) / 2 + q @ x)), [P, q], [x], [])
    layer = model.layer(ts.CvxpyLayerSolver(tol=1e-10))
    root, vector = (torch.randn(3, 4, width, dtype=torch.float64, requires_grad=True) for width in (6, 1))
    solutions = layer(root @ root.mT, vector[..., 0])[0], -torch.linalg.solve(root @ root.mT, vector)[..., 0]
    torch.testing.assert_close(*solutions)
    torch.testing.assert_close(*(torch.autograd.grad(each.sin().sum(), (root, vector)) for each in solutions))


def test_cones_of_mixed_sizes_duals_and_a_geometric_program():
    X, Y, Z = (cp.Variable((size, size), symmetric=True) for size in (3, 2, 3))
    C = cp.Parameter((3, 3))
    constraints = [X >> 0, Y >> 0, Z >> X, cp.trace(Y) == 1]
    problem = cp.Problem(
        cp.Minimize(cp.sum_squares(X - C) + cp.sum_squares(Y + X[:2, :2]) + cp.sum_squares(Z)), constraints
    )
    model = Model(
        problem, [C], [Y, Z, constraints[0].dual_variables[0]], [np.random.default_rng(0).normal(size=(2, 3, 3))]
    )
    assert_near(there_and_back(model.layer(ts.CvxpyLayerSolver(tol=1e-9)), model), by_diffcp(model), 1e-5)

    side, area = cp.Variable(2, pos=True), cp.Parameter(pos=True)
    problem = cp.Problem(cp.Minimize(cp.sum(side)), [cp.prod(side) >= area])
    layer = layer_models.CvxpyLayer(problem, [area], [side], solver=ts.CvxpyLayerSolver(), gp=True)
    layer(given := torch.tensor(4.0, requires_grad=True))[0].sum().backward()
    assert given.grad.item() == pytest.approx(0.5, rel=1e-4)


def boxed():
    """Minimize c·x with low ≤ x and a·x ≤ 1."""
    x, c, low, a = cp.Variable(2), cp.Parameter(2), cp.Parameter(2), cp.Parameter(2)
    return Model(cp.Problem(cp.Minimize(c @ x), [x >= low, a @ x <= 1]), [c, low, a], [x], [])


SOUND = [-1.0, -2.0], [0.0, 0.0], [1.0, 1.0]
FAULTS = {
    "infeasible": ([1.0, 1.0], [1.0, 1.0], [1.0, 1.0]),
    "unbounded": ([-1.0, 1.0], [0.0, 0.0], [-1.0, 1.0]),
    "diverged": ([np.nan, 1.0], [0.0, 0.0], [1.0, 1.0]),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_an_item_without_a_solution_is_named_and_spoils_no_other(fault):
    solver = ts.CvxpyLayerSolver()
    leaves = [torch.tensor(each, requires_grad=True) for each in zip(SOUND, SOUND, FAULTS[fault], SOUND, strict=True)]
    with pytest.warns(ts.ConvergenceWarning, match=rf"\({fault}\) on item 2 of 4") as caught:
        (x,) = boxed().layer(solver)(*leaves)
    assert solver.statuses == ["converged", "converged", fault, "converged"] and caught[-1].filename == __file__
    assert x.dtype == torch.float32 and x[2].isnan().all()
    torch.testing.assert_close(x[[0, 1, 3]], torch.tensor([0.0, 1.0]).expand(3, 2), atol=1e-5, rtol=0)
    x[:, 1].square().sum().backward()
    torch.testing.assert_close(leaves[2].grad, torch.tensor([[0.0, -2], [0, -2], [0, 0], [0, -2]]), atol=1e-4, rtol=0)


def test_an_item_whose_solution_is_not_unique_has_no_derivative():
    tied = [-1.0, -1.0], [0.0, 0.0], [1.0, 1.0]
    leaves = [torch.tensor(each, requires_grad=True) for each in zip(SOUND, tied, strict=True)]
    (x,) = boxed().layer(ts.CvxpyLayerSolver())(*leaves)
    with pytest.warns(ts.ConvergenceWarning, match="no derivative on item 1 of 2"):
        x[:, 1].sum().backward()
    torch.testing.assert_close(leaves[2].grad, torch.tensor([[0.0, -1], [0, 0]]), atol=1e-4, rtol=0)


@pytest.mark.parametrize("tol", [1e-4, 1e-6, 1e-9])
def test_ties_among_equalities_are_found_at_any_tolerance(tol):
    x, c = cp.Variable((4, 4)), cp.Parameter((4, 4))
    problem = cp.Problem(cp.Minimize(cp.sum(cp.multiply(c, x))), [x >= 0, cp.sum(x, 0) == 1, cp.sum(x, 1) == 1])
    costs = torch.rand(3, 4, 4, dtype=torch.float64)
    costs[1, 0] = costs[1, 1]
    (found,) = Model(problem, [c], [x], []).layer(ts.CvxpyLayerSolver(tol=tol))(costs.requires_grad_())
    with pytest.warns(ts.ConvergenceWarning, match="no derivative on item 1 of 3"):
        (torch.randn(4, 4) * found).sum().backward()
    assert costs.grad.abs().max() < 1e-2


def test_a_direction_that_nothing_holds_has_no_derivative_unless_the_loss_ignores_it():
    x, target = cp.Variable(2), cp.Parameter()
    layer = Model(cp.Problem(cp.Minimize(cp.square(cp.sum(x) - target))), [target], [x], []).layer(
        ts.CvxpyLayerSolver()
    )
    (found,) = layer(given := torch.tensor(3.0, requires_grad=True))
    assert torch.autograd.grad(found.sum(), given, retain_graph=True)[0].item() == pytest.approx(1, abs=1e-4)
    with pytest.warns(ts.ConvergenceWarning, match="no derivative"):
        found[0].backward()


def test_stopping_short_is_named_and_solver_args_are_understood():
    model = layer_models.max_cut(10, 3)
    layer = model.layer(ts.CvxpyLayerSolver())
    with pytest.warns(ts.ConvergenceWarning, match=r"\(max_steps\) on items 0, 1, 2 of 3"):
        assert layer(*model.leaves(), solver_args={"max_iters": 7})[0].isfinite().all()
    with pytest.warns(UserWarning, match="ignores mode"):
        layer(*model.leaves(), solver_args={"eps": 1e-3, "mode": "dense"})
    with pytest.raises(ValueError, match="tol"):
        ts.CvxpyLayerSolver(tol=0)


@pytest.mark.parametrize("limit", [1e12, np.inf])
@pytest.mark.parametrize("scale", [1e-6, 1.0, 1e6])
def test_other_units_and_idle_limits(scale, limit):
    x, target, total, upper = cp.Variable(5), cp.Parameter(5), cp.Parameter(), cp.Parameter()
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - target)), [x >= 0, cp.sum(x) == total, x <= upper])
    layer = Model(problem, [target, total, upper], [x], []).layer(ts.CvxpyLayerSolver())
    given = (scale * torch.tensor([0.9, 0.5, 0.1, -1, 0.0], dtype=torch.float64)).requires_grad_()
    (found,) = layer(given, given.new_tensor(scale), given.new_tensor(limit))
    found[0].backward()
    np.testing.assert_allclose(found.detach() / scale, [0.7, 0.3, 0, 0, 0], atol=1e-5)
    np.testing.assert_allclose(given.grad, [0.5, -0.5, 0, 0, 0], atol=1e-5)


def test_no_status_is_false_on_models_of_known_answer_in_random_units():
    import cvxpy_layers

    with warnings.catch_warnings(action="ignore"):
        outcomes = [cvxpy_layers.outcome(seed)[1] for seed in range(66)]
    assert "wrong" not in outcomes and outcomes.count("right") >= 56


def test_a_warm_start_saves_steps_and_a_solver_serves_several_layers_and_copies(monkeypatch):
    steps = []
    advance = batch_solve._Run.advance
    monkeypatch.setattr(batch_solve._Run, "advance", lambda run, count: steps.append(count) or advance(run, count))
    solver = ts.CvxpyLayerSolver(warm_start=True)
    model, other = layer_models.max_cut(12, 2), layer_models.quadratic(4, 2)
    layer, other_layer = model.layer(solver), other.layer(solver)
    with torch.inference_mode():
        layer(*model.leaves())
    cold = sum(steps)
    other_layer(*other.leaves())
    steps.clear()
    moved = model._replace(values=[model.values[0] + 1e-5 * np.eye(12, k=1)])
    warm = there_and_back(layer, moved)
    assert sum(steps) <= cold / 2
    assert_near(warm, by_diffcp(moved), 1e-4)
    assert b"splitting" not in pickle.dumps(solver)
    context = copy.deepcopy(layer.ctx)
    assert context.solver._models[0].context is context


def test_without_cvxpylayers_only_the_solver_is_missing():
    code = "import sys; sys.modules['cvxpylayers'] = None; import torchsdp as ts\n"
    code += "try: ts.CvxpyLayerSolver()\nexcept ImportError as error: print(error)"
    assert "torchsdp[cvxpylayers]" in run_python("-c", code).stdout
