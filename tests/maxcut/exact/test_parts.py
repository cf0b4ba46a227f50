"""The parts of branch and bound, each against a dense computation or brute force."""

import itertools

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from small_graphs import awkward_graph, brute_force

from tests.helpers import all_signs
from torchsdp.kernels import Pattern
from torchsdp.maxcut.compiled_random import new_state
from torchsdp.maxcut.exact.compiled_separation import violated_longer, violated_triangles
from torchsdp.maxcut.exact.dual import Dual, Multipliers, padded_matrix
from torchsdp.maxcut.exact.reduction import Reduction
from torchsdp.maxcut.exact.separation import renewed
from torchsdp.maxcut.exact.settings import SETTINGS
from torchsdp.maxcut.exact.subproblem import Subproblem
from torchsdp.maxcut.exact.tree import Expansion, Node, Solution, Tree, better

seeds = st.integers(0, 9999)


def cut(weights, sides):
    return weights[sides][:, ~sides].sum()


def whole_graph(size, random):
    weights = np.triu(random.integers(-9, 10, (size, size)), 1).astype(float)
    return weights + weights.T


def signs_of(inequality, size):
    terms = inequality[inequality >= 0]
    return np.bincount(terms >> 1, 1 - 2 * (terms & 1), size)


def after_rounds(weights, rounds, random):
    dual = Dual(weights, 0.0, random)
    multipliers = dual.first_multipliers()
    guess = np.zeros(weights.shape, np.float32)
    for _ in range(rounds):
        last = dual.improved(multipliers, guess, dual.scale / 300, -np.inf, 30)
        multipliers, guess = renewed(last, random), last.correlations
    return dual, last


@given(seeds)
def test_reductions_keep_the_optimum(seed):
    weights = awkward_graph(seed, 16)
    weights[0, 1] = weights[1, 0] = abs(weights).max() or 1
    adjacency = torch.from_numpy(weights).to_sparse()
    reduction = Reduction.of(Pattern.of(adjacency), adjacency.values())
    best = []
    for block in reduction.blocks:
        signs = all_signs(len(block.nodes)).numpy()
        best.append(signs[((signs @ block.dense()) * signs).sum(1).argmin()] > 0)
    assert cut(weights, reduction.lifted(best)) == pytest.approx(brute_force(weights), rel=1e-9, abs=0)


@given(seeds, st.sampled_from([1e-6, 1.0, 1e6]))
def test_any_multipliers_prove_a_true_bound(seed, size):
    random = np.random.default_rng(seed)
    weights = whole_graph(9, random)
    inequalities = np.full((20, 7), -1, np.int16)
    for row in inequalities:
        length = random.choice([3, 5, 7])
        row[:length] = random.integers(18, size=length)
    multipliers = Multipliers(size * random.normal(size=9), inequalities, size * random.normal(size=20))
    assert Dual(weights, 0.0, random).proved_bound(multipliers) >= brute_force(weights)


@pytest.mark.parametrize("largest_beta", [1e9, 1], ids=["float32", "float64"])
@pytest.mark.parametrize("size", [7, 16, 33])
def test_a_round_gives_the_gibbs_state_and_the_bound_of_its_multipliers(size, largest_beta, tune):
    tune(SETTINGS, largest_float32_beta=largest_beta)
    random = np.random.default_rng(size)
    weights = whole_graph(size, random)
    dual, last = after_rounds(weights, 3, random)
    diagonal, inequalities, multipliers = last.multipliers
    slack = weights / 4 + np.diag(diagonal)
    for inequality, multiplier in zip(inequalities, multipliers, strict=True):
        signs = signs_of(inequality, size)
        slack -= multiplier * (np.outer(signs, signs) - np.diag(signs**2)) / 2
    norms = np.linalg.norm(weights, axis=1)
    values, vectors = np.linalg.eigh(slack / np.sqrt(np.outer(norms, norms)))
    state = (vectors * np.exp(-300 * (values - values[0]))) @ vectors.T
    state /= np.sqrt(np.outer(state.diagonal(), state.diagonal()))
    bound = dual.value(last.multipliers) - norms.sum() * values[0]
    assert (multipliers >= 0).all() and abs(last.correlations[:size, :size] - state).max() < 0.01
    assert bound <= dual.proved_bound(last.multipliers) <= bound + 1e-6
    assert last.estimate == pytest.approx(bound, abs=0.1 * dual.scale / 300)


@given(seeds)
def test_children_split_the_cuts_and_inherit_the_bound(seed):
    random = np.random.default_rng(seed)
    weights = whole_graph(11, random)
    dual, last = after_rounds(weights, 3, random)
    parent = Subproblem(Subproblem.whole(11).terms, last.multipliers)
    graph, bound, optimum = weights, dual.proved_bound(last.multipliers), brute_force(weights)
    for _ in range(4):
        pair = random.choice(len(graph), 2, replace=False)
        children = [parent.child(graph, *pair, is_opposite) for is_opposite in (False, True)]
        merged = [child.merged(weights, True) for child in children]
        optima = [each.base + brute_force(each.weights) for each in merged]
        assert max(optima) == optimum
        parent, own, optimum = children[seed % 2], merged[seed % 2], optima[seed % 2]
        graph = own.weights
        sides = random.random(len(graph)) < 0.5
        assert cut(weights, parent.sides(sides)) == own.base + cut(graph, sides)
        assert optimum <= Dual(graph, own.base, random).proved_bound(parent.start) <= bound + 0.02 * dual.scale / 11


@given(st.integers(7, 35), seeds)
def test_separation_reports_true_violations_and_the_worst_triangle(size, seed):
    random = np.random.default_rng(seed)
    factor = random.normal(size=(size, 3))
    factor /= np.linalg.norm(factor, axis=1, keepdims=True)
    dense = factor @ factor.T
    matrix = padded_matrix(size, np.float32)
    matrix[:size, :size] = dense
    triangles = violated_triangles(matrix, size, 0.01)
    starts = np.array([[0, 2, 4, -1, -1, -1, -1]], np.int16)
    longer = [violated_longer(matrix, size, starts, length, 50, 0.01, new_state(random)) for length in (5, 7)]
    for length, (found, violations) in zip((3, 5, 7), [triangles, *longer], strict=True):
        for inequality, violation in zip(found[:20], violations, strict=False):
            signs = signs_of(inequality, size)
            assert abs(signs).sum() == length and violation == pytest.approx((1 - signs @ dense @ signs) / 2, abs=1e-4)
    a, b, c = np.array(list(itertools.combinations(range(size), 3))).T
    sums = [s * dense[a, b] + t * dense[a, c] + s * t * dense[b, c] for s in (1, -1) for t in (1, -1)]
    assert triangles[1].max(initial=0.01) == pytest.approx(max(-1 - np.min(sums), 0.01), abs=1e-5)
    assert size < 15 or (len(longer[0][0]) and len(longer[1][0]))


class Knapsack:
    """A problem that has nothing to do with cuts. A node's content is the next item, the value and the room."""

    def __init__(self, values, sizes):
        self.values, self.sizes = values, sizes

    def threshold(self, value):
        return value

    def node(self, item, value, room):
        content = (item, value, room) if item < len(self.values) else None
        return Node(value + self.values[item:].sum(), item, 1, content)

    def expand(self, node, best, work, is_late):
        item, value, room = node.content
        nodes = [self.node(item + 1, value, room)]
        if self.sizes[item] <= room:
            value += self.values[item]
            nodes.append(self.node(item + 1, value, room - self.sizes[item]))
        return Expansion(nodes, better(best, Solution(value, None)), SETTINGS.turn_work / 3)


@pytest.mark.parametrize("workers", [1, 3])
def test_the_tree_serves_any_problem_and_its_memory_is_bounded(workers):
    values, sizes = np.random.default_rng(0).integers(20, 40, (2, 16))
    chosen = all_signs(16).numpy() > 0
    optimum = (chosen @ values)[chosen @ sizes <= 240].max()
    problem = Knapsack(values, sizes)
    peaks = []
    for most_bytes in (np.inf, 50):
        tree = Tree(Solution(0, None), [problem.node(0, 0, 240)])
        peaks.append(0)
        while tree.open:
            turn = tree.deal(workers, most_bytes)
            tree.take(turn, [turn.play(worker, problem, lambda: False) for worker in range(workers)])
            peaks[-1] = max(peaks[-1], len(tree.open))
            assert tree.bound >= optimum
        assert tree.best.value == tree.bound == optimum
    assert peaks[1] <= 50 + 16 * 3 * workers < peaks[0] / 5
