"""The sizes of rows and constraints at a point, which set the penalties and the preconditioner."""

from typing import NamedTuple

import torch
from torch import Tensor

from .form import Form

_LEAST_SIZE, _LEAST_LENGTH = 1e-3, 1e-2  # of the typical row's
_LEAST_OF_COST = 0.1  # since the slack itself may vanish at the optimum


class Metric(NamedTuple):
    sizes: Tensor  # about each row's absolute sum in the slack
    penalties: Tensor  # with which each constraint is as stiff as its rows are
    stiffness: Tensor  # what those add to each row's curvature


def measure(form: Form, block: Tensor, slack: Tensor, earlier: Tensor | None) -> Metric:
    """`slack` holds the whole slack's values."""
    pattern, count = form.pattern, len(form.pattern)
    sizes = pattern.row_sums(slack[:count].abs())
    if earlier is None:
        sizes = torch.maximum(sizes, form.cost_norms.to(sizes))
    sizes = torch.maximum(sizes, _LEAST_OF_COST * form.cost_norms.to(sizes).clamp(max=1))
    typical = float(sizes[sizes > 0].median()) if sizes.any() else 1.0
    sizes = torch.where(sizes > 0, sizes, typical).clamp_(min=_LEAST_SIZE * typical)
    if earlier is not None:
        sizes = (sizes * earlier).sqrt_()
    if not len(form.b):
        return Metric(sizes, form.b, torch.zeros_like(sizes))

    # ‖(A V)_i‖² is about Σ_j A_ij² ‖v_j‖², and for a term it is (w u_i)² ‖Vᵀu‖².
    lengths = torch.linalg.vector_norm(block, dim=1).square_()
    lengths += _LEAST_LENGTH * lengths.mean()
    reach = lengths.index_select(0, pattern.columns)
    yields = reach / sizes.index_select(0, pattern.rows)
    terms = form.terms.pattern
    if (images := form.images(block)) is not None:
        squares = form.terms.values.square()
        forms = images.square().sum(1) + _LEAST_LENGTH * terms.row_sums(squares * lengths[terms.columns])
        yields = torch.cat([yields, forms * terms.row_sums(squares / sizes[terms.columns])])
    weights = form.coefficients.square()
    total = torch.zeros_like(form.b).index_add_(0, form.owners, weights * yields.index_select(0, form.slots))
    penalties = torch.where(total > 0, 0.5 / total, 1)
    stiff = torch.zeros_like(slack).index_add_(0, form.slots, weights.mul_(penalties.index_select(0, form.owners)))
    stiffness = 2 * pattern.row_sums(stiff[:count] * reach)
    if images is not None:
        stiffness += 2 * terms.column_sums(squares * (stiff[count:] * forms)[terms.rows])
    return Metric(sizes, penalties, stiffness)
