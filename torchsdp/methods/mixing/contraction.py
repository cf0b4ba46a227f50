"""Nodes that huge negative weights tie together move as one, so they are solved for as one.

Write A = −H + L, with H the ties. The contracted graph's y lifts to a u for which M = L − diag(u) is positive
semidefinite on vectors that are constant on each cluster. On the rest, H's Laplacian is at least γ. With m_i the
absolute row sums of M and κ_i = γ/m_i − 1, adding t_j = Σ_i |M_ij|/κ_i to the diagonal covers all that couples the
two. That costs about m²/γ a node, so the heavier the ties, the less is lost.
"""

import dataclasses
import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ...certify.cut_bound import CutBound
from ...certify.verdict import Goal, Verdict
from ...kernels import Pattern
from ...linalg.components import component_labels
from ...runtime.arithmetic import EPSILON
from ...runtime.budget import Budget
from ...runtime.status import Status
from .method import MixingMethod
from .problem import CutCandidate, CutProblem
from .state import MixingState

# A tie is at least this many times the mean positive weight. Sweeps cope with lighter ones.
_LIGHTEST_TIE = 100.0
# If contraction loses too much, that threshold is multiplied by this.
_TIE_GROWTH = 10.0
# Contraction may lose this share of the allowed gap.
_GAP_SHARE = 0.3


class _Contraction:
    """`problem` has a node for each cluster of the `given` one. `labels` say which cluster each given node is in."""

    def __init__(self, given: CutProblem, is_tie: Tensor) -> None:
        pattern = given.pattern
        values = given.values
        ties = Pattern(pattern.rows[is_tie], pattern.columns[is_tie], pattern.shape)
        self.given = given
        self.labels = labels = component_labels(ties)
        self._light_weights = values * ~is_tie
        self._tie_degrees = -pattern.row_sums(values * is_tie)
        self._cluster_sizes = sizes = torch.bincount(labels).double()

        # The worst cluster is a path of its weakest tie. γ is half of a bound on that path's second eigenvalue.
        weakest = torch.full_like(sizes, math.inf).scatter_reduce_(0, labels[ties.rows], -values[is_tie], "amin")
        self._gammas = (2 * weakest / sizes.square())[labels]

        rows = labels[pattern.rows]
        columns = labels[pattern.columns]
        is_inside = rows == columns
        self._inside_weights = torch.zeros_like(sizes).index_add_(0, rows, self._light_weights * is_inside)
        merged, slots = Pattern.merge(rows[~is_inside], columns[~is_inside], (len(sizes), len(sizes)))
        sums = values.new_zeros(len(merged)).index_add_(0, slots, values[~is_inside])
        # An edge's two directions were added up in different orders, so they are made equal again.
        sums = (sums + sums[merged.transposed[1]]) / 2
        self.degrees = merged.row_sums(sums.abs())
        self.problem = CutProblem.of(merged, sums * given.unit, given.offset)

    def lifted(self, dual: Tensor) -> tuple[Tensor, float]:
        """The given graph's y for a contracted one, and what it adds to the bound, both in the given `unit`."""
        pattern = self.given.pattern
        magnitudes = self._light_weights.abs()
        u = ((dual + self._inside_weights) / self._cluster_sizes)[self.labels]
        m = pattern.row_sums(magnitudes) + u.abs()
        # A lone node has an infinite γ, and so gets 0.
        inverse_kappa = torch.where(self._gammas > m, m / (self._gammas - m), math.inf)
        summands = 8 + pattern.offsets.diff() * self._cluster_sizes[self.labels]
        rounding = EPSILON * summands * (m + self._tie_degrees)
        t = pattern.row_sums(magnitudes * inverse_kappa[pattern.columns]) + u.abs() * inverse_kappa + rounding
        loss = float((t + rounding).sum().nan_to_num(math.inf, math.inf)) / 4
        return u - self._tie_degrees - t, loss


def _contraction(problem: CutProblem, gap: float) -> _Contraction | None:
    """Along the lightest ties that lose little enough, if the optimum is near half of the positive weight."""
    values = problem.values
    if not (len(values) and values.min() < 0 < values.max()):
        return None
    positive = values[values > 0]
    allowed_loss = _GAP_SHARE * gap * float(positive.sum()) / 4
    threshold = _LIGHTEST_TIE * float(positive.mean())
    while (is_tie := values <= -threshold).any():
        contraction = _Contraction(problem, is_tie)
        # No y is larger than the degrees, so they show the most that can be lost.
        if len(contraction.problem.values) and contraction.lifted(contraction.degrees)[1] <= allowed_loss:
            return contraction
        lightest_tie = -float(values[is_tie].max())
        threshold = max(_TIE_GROWTH * threshold, lightest_tie * (1 + EPSILON))
    return None


@dataclass(eq=False)
class ContractedState:
    goal: Goal
    contraction: _Contraction | None
    inner: MixingState


@dataclass(frozen=True)
class Contracting:
    """The Mixing method, on the contracted graph if there is one."""

    mixing: MixingMethod

    @property
    def time_share(self) -> float:
        return self.mixing.time_share

    def init(self, problem: CutProblem, goal: Goal, budget: Budget) -> ContractedState:
        contraction = _contraction(problem, goal.gap)
        if contraction is None:
            return ContractedState(goal, None, self.mixing.init(problem, goal, budget))
        tighter = dataclasses.replace(goal, gap=goal.gap * (1 - _GAP_SHARE))
        return ContractedState(goal, contraction, self.mixing.init(contraction.problem, tighter, budget))

    def advance(self, state: ContractedState, last: Verdict[object] | None, budget: Budget) -> CutCandidate | Status:
        if last is not None and state.contraction is not None and state.inner.is_proved:
            # Contraction has lost too much after all, so the given graph is solved from the start.
            state.inner = self.mixing.init(state.contraction.given, state.goal, budget)
            state.contraction = None
            last = None
        found = self.mixing.advance(state.inner, last, budget)
        contraction = state.contraction
        if isinstance(found, Status) or contraction is None:
            return found
        unit = contraction.given.unit
        dual, loss = contraction.lifted(found.dual / unit)
        bound = CutBound(found.bound.value + loss * unit, found.bound.failure_probability)
        return dataclasses.replace(found, places=found.places[contraction.labels], dual=dual * unit, bound=bound)
