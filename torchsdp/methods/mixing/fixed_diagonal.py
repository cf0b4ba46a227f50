"""Programs whose constraints fix diag X = d and nothing else, as Max-Cut relaxations.

With X = D^½ Y D^½ and weights w = D^½ C D^½, Tr[CX] is the sum of all w less four times Y's cut value.
"""

import dataclasses
from dataclasses import dataclass

import torch
from torch import Tensor

from ...certify.candidate import Candidate, ProvedSlack
from ...certify.verdict import Goal, Verdict
from ...kernels import Pattern
from ...linalg.psd import FactorGibbs
from ...program.cones import Point
from ...program.program import Program
from ...runtime.arithmetic import EPSILON
from ...runtime.budget import Budget
from ...runtime.status import Status
from ..options import MethodOptions
from .contraction import ContractedState, Contracting
from .method import MixingMethod
from .problem import CutProblem

# Forming the weights and mapping the multipliers back moves the objective by less than this share of Σ|w|.
_ROUNDING = 256 * EPSILON


@dataclass(frozen=True, eq=False)
class DiagonalState:
    program: Program
    diagonal: Tensor
    own_weights: Tensor  # These are the w_ii.
    rounding: float
    cuts: ContractedState


@dataclass(frozen=True, kw_only=True)
class FixedDiagonal:
    mixing: Contracting
    name = "maxcut"

    @classmethod
    def of(cls, program: Program, options: MethodOptions) -> "FixedDiagonal | str":
        """The method, or the reason why it cannot serve."""
        if options.estimator is not None:
            return "takes no estimator"
        is_free_of_trace = program.trace is None and not program.trace_range.is_claim
        if program.fixed_diagonal is None or not is_free_of_trace:
            return "needs constraints that fix a positive diagonal and nothing else"
        if not program.cost.is_sparse or program.cones.is_linear:
            return "needs a cost that is a dense or sparse matrix"
        start = None if options.start is None else options.start.factor
        return cls(mixing=Contracting(MixingMethod(seed=options.seed, progress=options.progress, start=start)))

    @property
    def time_share(self) -> float:
        return self.mixing.time_share

    def init(self, problem: Program, goal: Goal, budget: Budget) -> DiagonalState:
        diagonal = problem.fixed_diagonal
        assert diagonal is not None
        rows, columns = problem.cost.index
        roots = diagonal.sqrt()
        weights = problem.cost.values.double() * (roots[rows] * roots[columns])
        is_edge = rows != columns
        own_weights = torch.zeros_like(diagonal).index_add_(0, rows, weights * ~is_edge)
        pattern = Pattern(rows[is_edge], columns[is_edge], (problem.size, problem.size))
        cuts = CutProblem.of(pattern, weights[is_edge], offset=(float(weights.sum()) + problem.offset) / 4)
        inner = self.mixing.init(cuts, dataclasses.replace(goal, floor=goal.floor / 4), budget)
        return DiagonalState(problem, diagonal, own_weights, _ROUNDING * float(weights.abs().sum()), inner)

    def advance(self, state: DiagonalState, last: Verdict[object] | None, budget: Budget) -> Candidate | Status:
        cuts = self.mixing.advance(state.cuts, last, budget)
        if isinstance(cuts, Status):
            return cuts
        (owners, rows, _), values = state.program.constraints.expanded()
        by_row = (cuts.dual + state.own_weights) / state.diagonal
        dual = torch.empty_like(by_row).index_copy_(0, owners, by_row[rows] / values)
        factor = cuts.in_given_order(cuts.factor).double()
        factor *= (state.diagonal.sqrt() / torch.linalg.vector_norm(factor, dim=1))[:, None]
        slack = ProvedSlack(cuts.bound.failure_probability, state.rounding)
        return Candidate(point=Point(FactorGibbs.of(factor)), dual=dual, slack=slack, beta=cuts.beta)
