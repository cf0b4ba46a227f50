"""A sparse matrix variable reaches Clarabel as its cliques, and comes back whole."""

import cvxpy as cp
import field_models
import networkx
import numpy as np
import pytest

import torchsdp as ts
from torchsdp.conic.chordal import cliques
from torchsdp.conic.reductions.cliques import by_cliques
from torchsdp.cvxpy import model_of

GRAPHS = {
    "ring": networkx.cycle_graph(61),
    "star": networkx.star_graph(70),
    "grid": networkx.convert_node_labels_to_integers(networkx.grid_2d_graph(4, 16)),
    "caves": networkx.connected_caveman_graph(16, 4),
    "parts": networkx.disjoint_union(networkx.gnm_random_graph(50, 60, seed=0), networkx.empty_graph(15)),
}


@pytest.mark.parametrize("name", GRAPHS)
def test_cliques_cover_the_edges_and_meet_earlier_ones_within_one(name):
    graph = GRAPHS[name]
    found = [set(each.tolist()) for each in cliques(np.sort(np.array(graph.edges).T, axis=0), len(graph))]
    assert all(any({*edge} <= clique for clique in found) for edge in graph.edges)
    assert set.union(*found) == set(graph) and max(map(len, found)) < 16
    for number, clique in enumerate(found[1:], 1):
        shared = clique & set.union(*found[:number])
        assert any(shared <= earlier for earlier in found[:number])


def on_a_graph(graph, style):
    size = len(graph)
    random = np.random.default_rng(0)
    X = cp.Variable((size, size), **({} if style == "plain" else {style: True}))
    rows, columns = np.array(graph.edges).T
    weights = random.normal(size=len(rows)) + (1j * random.normal(size=len(rows)) if style == "hermitian" else 0)
    real = cp.real if style == "hermitian" else lambda value: value
    cost = real(weights @ (X[rows, columns] + cp.conj(X[columns, rows])))
    return cp.Problem(cp.Minimize(cost), [X >> 0, real(cp.diag(X)) <= 1 + random.random(size), real(X[0, 0]) >= 0.5])


def is_split(problem):
    return by_cliques(model_of(problem.get_problem_data(ts.CvxpySolver())[0]).model) is not None


@pytest.mark.parametrize("style", ["symmetric", "plain", "hermitian"])
@pytest.mark.parametrize("name", GRAPHS)
def test_the_completed_matrix_and_the_multipliers_are_those_of_the_whole_model(name, style):
    problem = on_a_graph(GRAPHS[name], style)
    expected = problem.solve(solver=ts.CvxpySolver(method="interior"))
    multipliers = problem.constraints[1].dual_value
    assert is_split(problem)
    assert problem.solve(solver=ts.CvxpySolver(method="clarabel")) == pytest.approx(expected, rel=2e-6)
    X = problem.variables()[0].value
    assert problem.status == "optimal" and np.linalg.eigvalsh(X + X.conj().T)[0] > -1e-5
    np.testing.assert_allclose(problem.constraints[1].dual_value, multipliers, atol=2e-3)


def test_certificates_come_back_too():
    X = cp.Variable((40, 40), PSD=True)
    solver = ts.CvxpySolver(method="clarabel")
    infeasible = cp.Problem(cp.Minimize(X[3, 4]), [cp.diag(X) <= 1, X[0, 1] + X[1, 2] >= 2.5])
    unbounded = cp.Problem(cp.Minimize(X[3, 4] + X[4, 5]), [X[0, 0] == 1])
    assert is_split(infeasible) and infeasible.solve(solver) == np.inf
    assert is_split(unbounded) and unbounded.solve(solver) == -np.inf


def test_power_flow_keeps_its_sparsity_and_a_dense_model_is_left_alone():
    size, optimum = field_models.KNOWN[field_models.power_flow]
    problem = field_models.power_flow(size)
    assert problem.solve(solver=ts.CvxpySolver(tol=1e-4)) == pytest.approx(optimum, rel=1e-4)
    assert problem.solver_stats.extra_stats.method == "clarabel" and is_split(problem)
    assert not is_split(field_models.kmeans(30)) and not is_split(field_models.completion(40))
