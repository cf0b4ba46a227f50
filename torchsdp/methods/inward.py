"""Where nothing is strictly feasible, rounding the data may leave no X at all, and the multipliers would run off.

So the methods aim at a b that is moved a little way into the feasible set. The judge still uses the given b.
"""

import torch
from torch import Tensor

from ..certify.residuals import Residuals
from ..program.precision import LEAST_PRECISION
from ..program.program import Program

# Moving inward may use up this share of the allowed gap and residual.
SHARE = 0.1
# X is mixed with at most this many times the data's precision of I. An ill-conditioned map magnifies the rounding.
_MAX_MIXING = 100


def way_inward(program: Program, trace: float, tol: float) -> Tensor | None:
    """If the data was rounded, a change of b that loosens the inequalities and mixes X with I of that `trace`."""
    if not len(program.b):
        return None
    precision = float(program.precision.max())
    if precision <= LEAST_PRECISION:
        return None
    constraints = program.constraints
    residuals = Residuals(program)
    allowed = SHARE * tol

    def limited(change: Tensor) -> Tensor:
        return change * (allowed / max(residuals.feasibility(change), allowed))

    b_of_identity = _traces(program) * (trace / program.size)
    mixing = (b_of_identity - program.b) * (_MAX_MIXING * precision)
    loosening = constraints.signs * constraints.is_inequality * program.uncertainty(program.precision)
    return limited(mixing) + limited(loosening)


def _traces(program: Program) -> Tensor:
    """Tr A_i for each constraint."""
    constraints = program.constraints
    owners, rows, columns = constraints.index
    traces = torch.zeros_like(program.b).index_add_(0, owners, constraints.values * (rows == columns))
    terms = constraints.rank_ones
    return traces.index_add_(0, constraints.owners, terms.weights * terms.pattern.row_sums(terms.values.square()))
