"""L-BFGS that starts from a factored model of the Hessian, where that pays."""

import functools
import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ...core.evaluation import Iterate
from ...core.problem import Problem
from ...core.rules.lbfgs import diagonal_direction, with_last_step
from ...core.rules.line_search import LineSearchRule
from ...linalg.blocks import eigh
from ...linalg.cholesky import is_factor
from ...linalg.psd import DenseGibbs
from ...linalg.schur import Schur
from ...optim.lbfgs import Pairs
from ...optim.line_search import LineSearch
from ...program.maps import flat_map
from ...program.precision import ROUNDINGS
from .problem import UnitTrace
from .settings import SETTINGS


class HessianModel:
    """In H's eigenbasis, with eigenvalues z ≥ 0 and Gibbs weights x, the Hessian scales entry (i, j) of λ·A by
    (x_i − x_j)/(z_j − z_i). Wherever x_i or x_j matters that is close to x_i w_j + w_i x_j, for w = 1/(z + 1/β).
    This is the product form that `Schur` builds quickly, and its error does not grow with β.
    """

    def __init__(self, problem: UnitTrace) -> None:
        count = len(problem.signs)
        self._problem = problem
        self._schur = Schur(flat_map(problem.program.constraints.scaled(problem.signs), problem.blocks, count))
        plain_step = SETTINGS.step_overhead + SETTINGS.work_per_cube * problem.blocks.cubes
        factoring = plain_step + self._schur.work + count**3 / 3
        self.cost_in_steps = math.ceil(factoring / (plain_step + SETTINGS.work_per_factor_entry * count**2))

    @classmethod
    def if_affordable(cls, problem: UnitTrace) -> "HessianModel | None":
        return cls(problem) if 0 < len(problem.signs) <= SETTINGS.max_modelled_constraints else None

    def factor(self, point: Iterate, is_free: Tensor, damping: float) -> Tensor:
        """The Cholesky factor. Multipliers that are not free are uncoupled from the rest.

        `damping` adds a barrier's curvature, which keeps high eigenvalues from dropping through the lowest.
        """
        problem = self._problem
        blocks = problem.blocks
        resolvent = self._resolvent(point)
        share = damping / resolvent[blocks.diagonal_position].sum()
        density = 2 * (point.evaluation.gibbs.flat + share * resolvent)
        model = self._schur.upper(density, resolvent).triu_()
        model = model + model.triu(1).T
        scales = torch.where(model.diagonal() > 0, model.diagonal(), 1)
        if problem.gauge() is None:
            # Adding a multiple of I to H changes nothing, so the best such shift is taken out of the model.
            product = blocks.join(x @ w for x, w in zip(blocks.split(density), blocks.split(resolvent), strict=True))
            overlaps = problem.constraint_values(DenseGibbs(blocks, product))
            model.addr_(overlaps, overlaps / -product[blocks.diagonal_position].sum())
        # Inequalities may be dependent, and along such a direction the gradient is the data's rounding error.
        program = problem.program
        diagonal = model.diagonal() + ROUNDINGS * program.precision * program.constraints.is_inequality * scales
        if not is_free.all():
            model.mul_(is_free).mul_(is_free[:, None])
        for ridge in SETTINGS.ridges:
            model.diagonal().copy_(diagonal + ridge * scales)
            factor, info = torch.linalg.cholesky_ex(model)
            if is_factor(factor, info):
                return factor
        return scales.sqrt().diag()

    def _resolvent(self, point: Iterate) -> Tensor:
        """W = (H − λ_min + 1/β)⁻¹."""
        blocks = self._problem.blocks
        spectra = [eigh(batch) for batch in blocks.split(self._problem.hamiltonian(point.dual).to_blocks(blocks))]
        lowest = torch.stack([values.min() for values, _ in spectra]).min()
        weights = [1 / (values - lowest + 1 / point.beta) for values, _ in spectra]
        return blocks.join((basis * w[:, None]) @ basis.mT for w, (_, basis) in zip(weights, spectra, strict=True))


@dataclass(frozen=True, eq=False)
class _Curvature:
    steps_until_factoring: int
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
        known = model or _Curvature(self.delay)
        if known.steps_until_factoring == 0:
            # The older pairs describe a curvature that no longer holds, so they are dropped.
            factor = self.model.factor(point, residual == point.gradient, damping=min(point.feasibility, 1.0))
            known = _Curvature(2 * self.model.cost_in_steps - 1, None, factor)
        else:
            pairs = with_last_step(known.pairs, last, point, residual, self.depth)
            known = _Curvature(known.steps_until_factoring - 1, pairs, known.factor)
        if known.factor is None:
            return diagonal_direction(known.pairs, problem, point, residual), known
        precondition = functools.partial(_solve, known.factor)
        if known.pairs is None:
            return -precondition(residual[:, None])[:, 0], known
        return known.pairs.direction(residual, precondition), known


def _solve(factor: Tensor, columns: Tensor) -> Tensor:
    half = torch.linalg.solve_triangular(factor, columns, upper=False)
    return torch.linalg.solve_triangular(factor.T, half, upper=True)
