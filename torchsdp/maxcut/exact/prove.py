"""From a good cut and the plain relaxation's bound to a proof: reduce the graph, and grow a tree for each block."""

import functools
import hashlib
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from torch import Tensor

from ...certify.cut_bound import CutBound
from ...kernels import Pattern
from ...runtime import deadline
from ...runtime.arithmetic import EPSILON
from ...runtime.bar import progress_bar
from ...runtime.budget import Budget
from ...runtime.status import Status, warn
from ..optimality import Optimality
from .bounding import CutExpander
from .forest import BlockTree, Forest
from .options import ExactOptions
from .reduction import Reduction
from .settings import SETTINGS
from .state import TreeReport, TreeState
from .team import Team
from .tree import better


class Proof(NamedTuple):
    """`reason` says why the work ended, should the bound not prove the cut."""

    sides: np.ndarray
    cut: float
    bound: CutBound
    branches: int = 0
    reason: Status = Status.STALLED


def prove(
    pattern: Pattern,
    weights: Tensor,
    first: Proof,
    optimality: Optimality,
    options: ExactOptions,
    seed: int,
    progress: bool,
    budget: Budget,
) -> Proof:
    """The graph is on the CPU, in float64. All ranks get the same result."""
    team = Team(options.distributed)
    first = _best_of_all_ranks(team, pattern, weights, first)
    if optimality.is_proved(first.cut, first.bound.value) and not first.bound.failure_probability:
        return first
    try:
        with deadline.enforced(budget):
            reduction = Reduction.of(pattern, weights)
    except deadline.Overdue:
        reduction = None
    if any(team.gathered(reduction is None)) or reduction is None:
        return first._replace(reason=budget.why_cut_short())

    def cut_of(sides: np.ndarray) -> float:
        is_cut = sides[pattern.rows.numpy()] & ~sides[pattern.columns.numpy()]
        return math.fsum(weights.numpy()[is_cut].tolist())

    forest = Forest(reduction, first.sides, optimality, first.bound.value)
    run = _Run(forest, team, optimality, options, seed, budget)
    with progress_bar(progress, "branches") as advance:
        reason = run.grow(cut_of(forest.sides()) - forest.value(), first.bound.value, advance)

    sides = forest.sides()
    cut = cut_of(sides)
    rounding = 0.0 if optimality.grain else 4 * EPSILON * abs(cut)
    bound = CutBound(cut + forest.excess() + rounding, 0.0)
    if not optimality.is_proved(cut, bound.value):
        bound = min(bound, first.bound)
    largest = max((len(block.nodes) for block in reduction.blocks), default=0)
    if largest > SETTINGS.largest_block and not optimality.is_proved(cut, bound.value):
        warn(f"reduced, the graph has a block of {largest:,} nodes; exact=True takes up to {SETTINGS.largest_block:,}")
    return Proof(sides, cut, bound, run.branches, reason or Status.STALLED)


def _best_of_all_ranks(team: Team, pattern: Pattern, weights: Tensor, own: Proof) -> Proof:
    if not team.is_distributed:
        return own
    digest = hashlib.sha256(b"".join(each.numpy().tobytes() for each in (pattern.offsets, pattern.columns, weights)))
    digests, proofs = zip(*team.gathered((digest.hexdigest(), own)), strict=True)
    if len(set(digests)) > 1:
        raise ValueError("distributed=True needs the same problem on every rank")
    return max(proofs, key=lambda proof: proof.cut)._replace(bound=min(proof.bound for proof in proofs))


class _Run:
    def __init__(
        self, forest: Forest, team: Team, optimality: Optimality, options: ExactOptions, seed: int, budget: Budget
    ) -> None:
        self._forest = forest
        self._team = team
        self._optimality = optimality
        self._callbacks = options.callbacks
        self._seed = seed
        self._budget = budget
        self._tol = 0.0 if optimality.is_whole else optimality.tol
        self._fingerprint = forest.fingerprint()
        self._step = 0
        self._is_stopped = False
        # The checkpoint may be on the first rank's disk alone, so that rank's is the one that counts.
        if (earlier := team.gathered(options.resume)[0]) is not None:
            self._resume(earlier)

    @property
    def branches(self) -> int:
        return sum(part.tree.branches for part in self._forest.parts)

    def grow(self, constant: float, known_bound: float, advance: Callable[..., None]) -> Status | None:
        """Returns why it stopped short. The graph's cut is `constant` plus the blocks' cuts."""
        report = functools.partial(self._report, constant, known_bound)
        reason = None
        shown = 0
        # With hard blocks taking turns, each has a useful bound whenever the time is up.
        while reason is None and (waiting := [part for part in self._forest.parts if part.tree.open]):
            cut = constant + self._forest.value()
            for part in sorted(waiting, key=lambda part: len(part.block.nodes)):
                reason = reason or self._take_turn(part, cut - part.value)
            self._step += 1
            last = report()
            advance(
                last.branches - shown, best=f"{last.objective:.10g}", bound=f"{last.bound:.10g}", open=last.open_nodes
            )
            shown = last.branches
            answers = [callback(last) for callback in self._callbacks]
            # Only a truth value stops the run, not the count that `file.write` happens to return.
            self._is_stopped |= any(bool(answer) for answer in answers if type(answer) is not int)
        for callback in self._callbacks:
            if hasattr(callback, "finish"):
                callback.finish(report())
        return reason

    def _take_turn(self, part: BlockTree, other_cuts: float) -> Status | None:
        threshold = functools.partial(self._forest.threshold, part, other_cuts)
        expander = CutExpander(part.block, bool(part.grain), threshold, self._seed, self._budget)

        def reason_to_stop() -> Status | None:
            if self._budget.expired() or not self._budget.has_time_for(expander.least_seconds):
                return self._budget.why_cut_short()
            return Status.STOPPED if self._is_stopped else None

        return self._team.take_turn(part.tree, expander, reason_to_stop)

    def _report(self, constant: float, known_bound: float) -> TreeReport:
        cut = constant + self._forest.value()
        bound = min(cut + self._forest.excess(), self._optimality.rounded(known_bound))
        objective = self._optimality.objective
        return TreeReport(
            step=self._step,
            objective=objective.at(cut),
            bound=objective.at(max(bound, cut) + objective.error),
            open_nodes=sum(len(part.tree.open) for part in self._forest.parts),
            branches=self.branches,
            _state=self._state,
        )

    def _state(self) -> TreeState:
        trees = [part.tree.copy() for part in self._forest.parts]
        return TreeState(self._step, self._fingerprint, self._tol, trees, self._team.is_distributed)

    def _resume(self, earlier: TreeState) -> None:
        if earlier.fingerprint != self._fingerprint:
            raise ValueError("resume belongs to another problem")
        if earlier.tol > self._tol:
            raise ValueError(f"resume has closed its nodes at tol={earlier.tol:g}, so it cannot prove a tighter one")
        self._step = earlier.step
        for part, tree in zip(self._forest.parts, earlier.trees, strict=True):
            fresh = part.tree.best
            part.tree = tree.copy()
            part.tree.best = better(tree.best, fresh)
