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
from ...linalg.certificate import EPSILON
from ...linalg.components import component_labels
from ...runtime.budget import Budget
from ...runtime.status import Status
from .method import Mixing
from .state import CutCandidate, CutProblem, MixingState

_LIGHTEST_TIE, _TIE_STEP = 100.0, 10.0  # times the mean positive weight; sweeps cope with lighter ones
_SHARE = 0.3  # of the allowed gap that contraction may lose


class _Contraction:
    def __init__(self, problem: CutProblem, is_tie: Tensor) -> None:
        self.given, (pattern, values) = problem, (problem.pattern, problem.values)
        ties = Pattern(pattern.rows[is_tie], pattern.columns[is_tie], pattern.shape)
        self.labels = labels = component_labels(ties)
        self._light, self._ties = values * ~is_tie, -pattern.row_sums(values * is_tie)
        self._sizes = torch.bincount(labels).double()
        weakest = torch.full_like(self._sizes, math.inf).scatter_reduce_(0, labels[ties.rows], -values[is_tie], "amin")
        self._gaps = (2 * weakest / self._sizes.square())[labels]  # half of a bound for the worst cluster, a path
        rows, columns = labels[pattern.rows], labels[pattern.columns]
        is_inside, count = rows == columns, len(self._sizes)
        self._inside = torch.zeros_like(self._sizes).index_add_(0, rows, self._light * is_inside)
        merged, slots = Pattern.merge(rows[~is_inside], columns[~is_inside], (count, count))
        sums = values.new_zeros(len(merged)).index_add_(0, slots, values[~is_inside])
        sums = (sums + sums[merged.transposed[1]]) / 2  # the two directions were added up in different orders
        self.degrees = merged.row_sums(sums.abs())
        self.problem = CutProblem.of(merged, sums * problem.unit, problem.offset)

    def lifted(self, dual: Tensor) -> tuple[Tensor, float]:
        """The given graph's y for a contracted one, and what it adds to the bound, both in the given `unit`."""
        pattern, sizes = self.given.pattern, self._light.abs()
        own = ((dual + self._inside) / self._sizes)[self.labels]
        reach = pattern.row_sums(sizes) + own.abs()
        shares = torch.where(self._gaps > reach, reach / (self._gaps - reach), math.inf)  # 1/κ, and 0 for a lone node
        rounding = EPSILON * (8 + pattern.offsets.diff() * self._sizes[self.labels]) * (reach + self._ties)
        added = pattern.row_sums(sizes * shares[pattern.columns]) + own.abs() * shares + rounding
        return own - self._ties - added, float((added + rounding).sum().nan_to_num(math.inf, math.inf)) / 4


def _contraction(problem: CutProblem, gap: float) -> _Contraction | None:
    """Along the lightest ties that lose little enough, if the optimum is near half of the positive weight."""
    values = problem.values
    if not (len(values) and values.min() < 0 < values.max()):
        return None
    positive = values[values > 0]
    tie, allowed = _LIGHTEST_TIE * float(positive.mean()), _SHARE * gap * float(positive.sum()) / 4
    while (is_tie := values <= -tie).any():
        contraction = _Contraction(problem, is_tie)
        if len(contraction.problem.values) and contraction.lifted(contraction.degrees)[1] <= allowed:
            return contraction
        tie = max(_TIE_STEP * tie, -float(values[is_tie].max()) * (1 + EPSILON))
    return None


@dataclass(eq=False)
class ContractedState:
    goal: Goal
    contraction: _Contraction | None
    inner: MixingState


@dataclass(frozen=True)
class Contracting:
    """The Mixing method, on the contracted graph if there is one."""

    mixing: Mixing

    @property
    def time_share(self) -> float:
        return self.mixing.time_share

    def init(self, problem: CutProblem, goal: Goal, budget: Budget) -> ContractedState:
        if (contraction := _contraction(problem, goal.gap)) is None:
            return ContractedState(goal, None, self.mixing.init(problem, goal, budget))
        tighter = dataclasses.replace(goal, gap=goal.gap * (1 - _SHARE))
        return ContractedState(goal, contraction, self.mixing.init(contraction.problem, tighter, budget))

    def advance(self, state: ContractedState, last: Verdict[object] | None, budget: Budget) -> CutCandidate | Status:
        if last is not None and state.contraction is not None and state.inner.is_proved:  # it lost too much after all
            state.inner, state.contraction, last = (
                self.mixing.init(state.contraction.given, state.goal, budget),
                None,
                None,
            )
        found, contraction = self.mixing.advance(state.inner, last, budget), state.contraction
        if isinstance(found, Status) or contraction is None:
            return found
        unit = contraction.given.unit
        dual, loss = contraction.lifted(found.dual / unit)
        bound = CutBound(found.bound.value + loss * unit, found.bound.failure_probability)
        return dataclasses.replace(found, places=found.places[contraction.labels], dual=dual * unit, bound=bound)
