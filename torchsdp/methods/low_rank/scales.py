"""The sizes of rows and constraints at a point, which set the penalties and the preconditioner."""

from typing import NamedTuple

import torch
from torch import Tensor

from .form import ScaledProgram
from .lagrangian import squared_row_lengths
from .settings import SETTINGS


class Scales(NamedTuple):
    sizes: Tensor  # Each is about its row's absolute sum in the slack.
    penalties: Tensor  # With these, each constraint is as stiff as its rows are.
    stiffness: Tensor  # Those penalties add this to each row's curvature.


def measure_scales(form: ScaledProgram, block: Tensor, slack: Tensor, earlier_sizes: Tensor | None) -> Scales:
    """`slack` holds the whole slack's values."""
    sizes = _row_sizes(form, slack, earlier_sizes)
    if not form.count:
        return Scales(sizes, form.b, torch.zeros_like(sizes))

    # The penalty σ_k = 1/(2 Σ_i ‖(A_k V)_i‖²/size_i) makes constraint k's curvature 1 in the metric of the sizes.
    # For entries, ‖(A V)_i‖² is about Σ_j A_ij² ‖v_j‖². For a term w u uᵀ it is (w u_i)² ‖Vᵀu‖².
    pattern = form.pattern
    terms = form.terms.pattern
    lengths = squared_row_lengths(block)
    lengths += SETTINGS.min_row_length * lengths.mean()
    column_lengths = lengths.index_select(0, pattern.columns)
    curvatures = column_lengths / sizes.index_select(0, pattern.rows)
    images = form.images(block)
    if images is not None:
        term_squares = form.terms.values.square()
        image_lengths = images.square().sum(1)
        image_lengths += SETTINGS.min_row_length * terms.row_sums(term_squares * lengths[terms.columns])
        curvatures = torch.cat([curvatures, image_lengths * terms.row_sums(term_squares / sizes[terms.columns])])
    squares = form.coefficients.square()
    totals = torch.zeros_like(form.b).index_add_(0, form.owners, squares * curvatures.index_select(0, form.slots))
    penalties = torch.where(totals > 0, 0.5 / totals, 1)

    by_slot = torch.zeros_like(slack).index_add_(0, form.slots, squares.mul_(penalties.index_select(0, form.owners)))
    stiffness = 2 * pattern.row_sums(by_slot[: len(pattern)] * column_lengths)
    if images is not None:
        stiffness += 2 * terms.column_sums(term_squares * (by_slot[len(pattern) :] * image_lengths)[terms.rows])
    return Scales(sizes, penalties, stiffness)


def _row_sizes(form: ScaledProgram, slack: Tensor, earlier: Tensor | None) -> Tensor:
    sizes = form.pattern.row_sums(slack[: len(form.pattern)].abs())
    cost_norms = form.cost_norms.to(sizes)
    if earlier is None:
        # The row sums miss the cost's rank-one terms, which are all there is before the multipliers have grown.
        sizes = torch.maximum(sizes, cost_norms)
    sizes = torch.maximum(sizes, SETTINGS.min_cost_share * cost_norms.clamp(max=1))
    typical = float(sizes[sizes > 0].median()) if sizes.any() else 1.0
    sizes = torch.where(sizes > 0, sizes, typical).clamp_(min=SETTINGS.min_row_size * typical)
    # The geometric mean with the earlier sizes keeps them from oscillating with the multipliers.
    return sizes if earlier is None else (sizes * earlier).sqrt_()
