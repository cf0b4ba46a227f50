"""L-BFGS that starts from a factored model of the Hessian, where that pays."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ...core.evaluation import Iterate
from ...core.problem import Problem
from ...core.rules.lbfgs import diagonal_direction, with_last_step
from ...core.rules.line_search import LineSearchRule
from ...linalg.blocks import eigh
from ...linalg.psd import DenseGibbs
from ...linalg.schur import Schur
from ...optim.lbfgs import Pairs
from ...optim.line_search import LineSearch
from ...program.maps import flat_map
from ...program.precision import ROUNDINGS
from .problem import UnitTrace

_MOST_CONSTRAINTS = 6000  # three matrices of this order take about 1 GB
_CAUTION_STEP, _HIGHEST_CAUTION = 4.0, 1e6  # the damping rises by up to the first after a shortened step
_RIDGES = (1e-12, 1e-9, 1e-6)  # tried in turn, since nearly dependent constraints make the model singular
# In the units of `Schur.work`: a step's fixed cost, its eigendecompositions, and reading the factor.
_STEP, _PER_CUBE, _PER_FACTOR_ENTRY = 4e7, 12, 40


class HessianModel:
    """In H's eigenbasis, with eigenvalues z ≥ 0 and Gibbs weights x, the Hessian scales entry (i, j) of λ·A by
    (x_i − x_j)/(z_j − z_i). Wherever x_i or x_j matters that is close to x_i w_j + w_i x_j, for w = 1/(z + 1/β).
    This is the product form that `Schur` builds quickly, and its error does not grow with β.
    """

    def __init__(self, problem: UnitTrace) -> None:
        count, blocks = len(problem.signs), problem.blocks
        self._problem = problem
        self._schur = Schur(flat_map(problem.program.constraints.scaled(problem.signs), blocks, count))
        step = _STEP + _PER_CUBE * blocks.cubes
        self.steps_worth = math.ceil((step + self._schur.work + count**3 / 3) / (step + _PER_FACTOR_ENTRY * count**2))

    @classmethod
    def if_affordable(cls, problem: UnitTrace) -> "HessianModel | None":
        return cls(problem) if 0 < len(problem.signs) <= _MOST_CONSTRAINTS else None

    def factor(self, point: Iterate, is_free: Tensor, damping: float) -> Tensor:
        """The Cholesky factor. Multipliers that are not free are uncoupled from the rest.

        `damping` adds a barrier's curvature, which keeps high eigenvalues from dropping through the lowest.
        """
        problem, blocks = self._problem, self._problem.blocks
        spectra = [eigh(batch) for batch in blocks.split(problem.hamiltonian(point.dual).to_blocks(blocks))]
        lowest = torch.stack([values.min() for values, _ in spectra]).min()
        weights = [1 / (values - lowest + 1 / point.beta) for values, _ in spectra]
        resolvent = blocks.join((basis * w[:, None]) @ basis.mT for w, (_, basis) in zip(weights, spectra, strict=True))
        share = damping / resolvent[blocks.diagonal_position].sum()
        density = 2 * (point.evaluation.gibbs.flat + share * resolvent)
        model = self._schur.upper(density, resolvent).triu_()
        model = model + model.triu(1).T
        scales = torch.where(model.diagonal() > 0, model.diagonal(), 1)
        if problem.gauge() is None:  # shifting H changes nothing, so the best shift is taken out of the model
            product = blocks.join(x @ w for x, w in zip(blocks.split(density), blocks.split(resolvent), strict=True))
            overlaps = problem.constraint_values(DenseGibbs(blocks, product))
            model.addr_(overlaps, overlaps / -product[blocks.diagonal_position].sum())
        # Inequalities may be dependent, and along such a direction the gradient is the data's rounding error.
        program = problem.program
        diagonal = model.diagonal() + ROUNDINGS * program.precision * program.constraints.is_inequality * scales
        if not is_free.all():
            model.mul_(is_free).mul_(is_free[:, None])
        for ridge in _RIDGES:
            model.diagonal().copy_(diagonal + ridge * scales)
            factor, failed = torch.linalg.cholesky_ex(model)
            if not failed:
                return factor
        return scales.sqrt().diag()


@dataclass(frozen=True, eq=False)
class _Curvature:
    wait: int  # steps until the next factorization
    caution: float = 1.0
    pairs: Pairs | None = None
    factor: Tensor | None = None


@dataclass(frozen=True, kw_only=True)
class PreconditionedLBFGS(LineSearchRule[_Curvature]):
    """The model is first factored after `delay` steps, and anew whenever steps have cost twice as much again."""

    model: HessianModel
    delay: int
    depth: int = 30

    def direction(
        self, problem: Problem, point: Iterate, residual: Tensor, last: LineSearch | None, model: _Curvature | None
    ) -> tuple[Tensor | None, _Curvature]:
        known, length = model or _Curvature(self.delay), 1.0 if last is None else last.length
        caution = known.caution * (1 / _CAUTION_STEP if length >= 1 else min(1 / length, _CAUTION_STEP))
        caution = min(max(caution, 1.0), _HIGHEST_CAUTION)
        factor, wait, pairs = known.factor, known.wait, None
        if wait == 0:  # older pairs describe a curvature that no longer holds
            factor = self.model.factor(point, residual == point.gradient, caution * min(point.feasibility, 1.0))
            wait = 2 * self.model.steps_worth
        else:
            pairs = with_last_step(known.pairs, last, point, residual, self.depth)
        known = _Curvature(wait - 1, caution, pairs, factor)
        if factor is None:
            return diagonal_direction(pairs, problem, point, residual), known

        def precondition(columns: Tensor) -> Tensor:
            half = torch.linalg.solve_triangular(factor, columns, upper=False)
            return torch.linalg.solve_triangular(factor.T, half, upper=True)

        return -precondition(residual[:, None])[:, 0] if pairs is None else pairs.direction(
            residual, precondition
        ), known
