"""Where nothing is strictly feasible, rounding the data may leave no X at all, and the multipliers would run off."""

import torch
from torch import Tensor

from ..certify.residuals import Residuals
from ..program.precision import LEAST_PRECISION
from ..program.program import Program

SHARE = 0.1  # of the gap and the residual that moving inward may take
_MOST_MIXING = 100  # times the data's precision, which an ill-conditioned constraint map magnifies


def way_inward(program: Program, trace: float, tol: float) -> Tensor | None:
    """If the data was rounded, a change of b that loosens the inequalities and mixes X with I of that `trace`."""
    constraints, ones = program.constraints, program.constraints.rank_ones
    if not len(program.b) or (precision := float(program.precision.max())) <= LEAST_PRECISION:
        return None
    owners, rows, columns = constraints.index
    traces = torch.zeros_like(program.b).index_add_(0, owners, constraints.values * (rows == columns))
    traces.index_add_(0, constraints.owners, ones.weights * ones.pattern.row_sums(ones.values.square()))
    mixing = (traces * (trace / program.size) - program.b) * (_MOST_MIXING * precision)
    loosening = constraints.signs * constraints.is_inequality * program.uncertainty(program.precision)
    residuals, allowed = Residuals(program), SHARE * tol
    mixing, loosening = (part * (allowed / max(residuals.feasibility(part), allowed)) for part in (mixing, loosening))
    return mixing + loosening
