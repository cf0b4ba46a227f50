"""Bounds a node of the tree, in rounds of steps on the dual and of new inequalities, and splits it if that fails."""

import zlib
from collections.abc import Callable
from functools import cached_property

import numpy as np
import torch

from ...runtime import clock
from ...runtime.budget import Budget
from ..compiled_random import new_state
from ..enumerate import best_dense_sides
from .compiled_rounding import best_sample
from .dual import Dual, Multipliers
from .reduction import Block
from .schedule import Schedule, branching_pair
from .separation import renewed
from .settings import SETTINGS
from .subproblem import Merged, Subproblem
from .tree import Expansion, Node, Solution, better

Array = np.ndarray
# An evaluation takes about this many squarings.
_USUAL_SQUARINGS = 10
# A round of fewer evaluations is not worth its set-up.
_LEAST_EVALUATIONS = 3


class CutExpander:
    """The tree's `Expander` for one block. Threads may share it. `is_exact` says that no sum of weights is rounded."""

    def __init__(
        self, block: Block, is_exact: bool, threshold: Callable[[float], float], seed: int, budget: Budget
    ) -> None:
        self.threshold = threshold
        self._block = block
        self._is_exact = is_exact
        self._seed = seed
        self._budget = budget

    @property
    def least_seconds(self) -> float:
        """For the shortest round, with its set-up and its proof."""
        return 2 * _LEAST_EVALUATIONS * _USUAL_SQUARINGS * len(self._block.nodes) ** 3 / SETTINGS.work_per_second

    def expand(self, node: Node, best: Solution, work: float, is_late: Callable[[], object]) -> Expansion:
        problem: Subproblem = node.content
        merged = problem.merged(self._weights, self._is_exact)
        size = len(merged.weights)
        if size <= SETTINGS.enumerated_nodes or not merged.weights.any():
            return self._enumerated(node, merged, best)

        random = self._random(problem)
        dual = Dual(merged.weights, merged.base + merged.error, random)
        multipliers, schedule = _start(node, dual, self.threshold(best.value))
        # One evaluation gives the X that preconditions the first round, and shows how long the others will take.
        began = clock.now()
        correlations = dual.improved(
            multipliers, np.zeros((size, size), np.float32), schedule.smoothing, 0.0, 1
        ).correlations
        evaluation_seconds = clock.now() - began
        spent = SETTINGS.node_work
        while True:
            threshold = self.threshold(best.value)
            evaluations = self._evaluations(evaluation_seconds)
            last = dual.improved(multipliers, correlations, schedule.smoothing, threshold, evaluations)
            spent += last.work + SETTINGS.separation_work * size**2
            estimate = last.estimate
            if estimate <= threshold:
                estimate = dual.proved_bound(last.multipliers)
                if estimate <= threshold:
                    return Expansion([node._replace(bound=estimate)], best, spent)
            schedule = schedule.noting(estimate)

            correlations = last.correlations
            sides = best_sample(merged.weights, correlations, SETTINGS.samples, new_state(random))
            best = better(best, self._solution(problem.sides(sides)))
            if schedule.should_branch(self.threshold(best.value)):
                pair = branching_pair(correlations[:size, :size], merged.weights)
                parent = Subproblem(problem.terms, last.multipliers)
                successors = [parent.child(merged.weights, *pair, is_opposite) for is_opposite in (False, True)]
                break
            multipliers = renewed(last, random)
            schedule = schedule.steered(last.loss, self.threshold(best.value))
            if spent >= work or is_late():
                successors = [Subproblem(problem.terms, multipliers, schedule)]
                break
        bound = min(node.bound, dual.proved_bound(last.multipliers))
        return Expansion([successor.as_node(bound) for successor in successors], best, spent)

    @cached_property
    def _weights(self) -> Array:
        return self._block.dense()

    def _solution(self, sides: Array) -> Solution:
        return Solution(self._block.cut(sides), sides)

    def _random(self, problem: Subproblem) -> np.random.Generator:
        """It depends on the node alone, and not on the worker that happens to get it."""
        rounds = len(problem.schedule.estimates) if problem.schedule else 0
        return np.random.default_rng([self._seed, zlib.crc32(problem.terms.tobytes()), rounds])

    def _evaluations(self, seconds_each: float) -> int:
        seconds = self._budget.remaining()
        if seconds is None or seconds >= SETTINGS.evaluations * seconds_each:
            return SETTINGS.evaluations
        return max(_LEAST_EVALUATIONS, int(seconds / seconds_each))

    def _enumerated(self, node: Node, merged: Merged, best: Solution) -> Expansion:
        weights = merged.weights
        sides = best_dense_sides(torch.from_numpy(weights)).numpy() if weights.any() else np.zeros(len(weights), bool)
        found = self._solution(node.content.sides(sides))
        # The merged weights and the sums over them may each have misjudged this cut and the best one.
        settled = Node(min(node.bound, found.value + 4 * merged.error), node.depth, 0, None)
        return Expansion([settled], better(best, found), SETTINGS.node_work)


def _start(node: Node, dual: Dual, threshold: float) -> tuple[Multipliers, Schedule]:
    problem: Subproblem = node.content
    multipliers = problem.start or dual.first_multipliers()
    bound = node.bound if problem.start else dual.value(multipliers)
    return multipliers, problem.schedule or Schedule.first(dual.scale, dual.size, bound, threshold, bool(problem.start))
