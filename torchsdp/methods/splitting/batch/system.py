"""Solves (P + AᵀR A) x = g for every item of a batch.

Most rows of a typical model have one entry. A variable that such a row holds, and that P couples to no other, is
*simple*, and is eliminated first. With H the diagonal on those and L the other, *long* rows, what is left is

    [[−R⁻¹ − L_s H⁻¹ L_sᵀ, L_o], [L_oᵀ, H_o]]

on the long rows and the other variables. Whichever is smaller, that or the whole matrix, is inverted. If neither fits,
conjugate gradients serve.
"""

import torch
from torch import Tensor

from ....linalg.krylov import LinearMap
from ....runtime.memory import total_memory
from .problem import Batch, Matrices, dots
from .settings import SETTINGS

# A sparse product takes as long for each multiplication as a dense one for this many. Fitted.
_SPARSE_PRODUCT_COST = 100
# Conjugate gradients solve to this share of the right side, in at most this many steps.
_CG_TOL = 1e-12
_MOST_CG_STEPS = 1000


def factored(batch: Batch, penalties: Tensor) -> LinearMap:
    A = batch.A
    height, width = A.layout.shape
    is_long = A.layout.lengths > 1
    is_simple = torch.bincount(A.layout.columns[~is_long[A.layout.rows]], minlength=width) > 0
    if batch.P is not None:
        layout = batch.P.layout
        is_simple[layout.rows[layout.rows == layout.columns]] = True
        is_simple[layout.rows[layout.rows != layout.columns]] = False
    squares = A.T.with_values(A.T.values.square())
    own = 0.0 if batch.P is None else batch.P.diagonal()
    diagonal = squares(penalties) + own
    # A variable that nothing holds may move freely, so it gets the weight of a typical one.
    ridge = torch.where(diagonal > 0, SETTINGS.ridge * diagonal, diagonal.mean(1, keepdim=True).clamp(min=1e-100))
    short_diagonal = squares(penalties * ~is_long) + own + ridge
    # A parameter may have put a zero in the short rows' place, and eliminating that would lose all digits.
    is_simple &= (short_diagonal > 1e3 * ridge).all(0)

    reduced = int(is_long.sum() + (~is_simple).sum())
    order = min(reduced, width)
    if order > SETTINGS.max_order or 8 * len(batch) * order**2 > SETTINGS.memory_share * total_memory(diagonal.device):
        return _by_conjugate_gradients(batch, penalties, diagonal, ridge)
    if reduced < width:
        return _by_elimination(batch, penalties, is_long, is_simple, short_diagonal)
    matrix = _gram(A, penalties) + torch.diag_embed(ridge)
    inverse = _inverse(matrix if batch.P is None else matrix + batch.P.dense())
    return lambda right: (right[:, None] @ inverse)[:, 0]


def _gram(A: Matrices, weights: Tensor) -> Tensor:
    """Aᵀ diag(weights) A, densely."""
    layout = A.layout
    height, width = layout.shape
    pair_counts = layout.lengths[layout.rows]
    if _SPARSE_PRODUCT_COST * int(pair_counts.sum()) >= height * width**2:
        dense = A.dense()
        return dense.mT @ (weights[:, :, None] * dense)
    # Each entry is paired with every entry of its row.
    first = torch.repeat_interleave(pair_counts)
    number = torch.arange(len(first), device=first.device) - (pair_counts.cumsum(0) - pair_counts)[first]
    second = (layout.lengths.cumsum(0) - layout.lengths)[layout.rows[first]] + number
    products = (A.values * weights[:, layout.rows])[:, first] * A.values[:, second]
    places = layout.columns[first] * width + layout.columns[second]
    return products.new_zeros(len(products), width * width).index_add_(1, places, products).unflatten(1, (width, width))


def _inverse(matrices: Tensor) -> Tensor:
    """Of symmetric matrices. They are scaled first, since the rows' units differ as their penalties do."""
    roots = matrices.diagonal(dim1=1, dim2=2).abs().rsqrt()
    scales = roots[:, :, None] * roots[:, None]
    inverse = torch.linalg.inv_ex(matrices * scales).inverse
    return (inverse + inverse.mT) * scales / 2


def _by_elimination(batch: Batch, penalties: Tensor, is_long: Tensor, is_simple: Tensor, diagonal: Tensor) -> LinearMap:
    long = batch.A.part(is_long, torch.ones_like(is_simple))
    others = (~is_simple).nonzero()[:, 0]
    reciprocals = is_simple / diagonal
    coupling = _gram(long.T, reciprocals) + torch.diag_embed(1 / penalties[:, is_long])
    border = batch.A.part(is_long, ~is_simple).dense()
    corner = diagonal.new_zeros(len(batch), len(others), len(others))
    if batch.P is not None:
        corner = batch.P.part(~is_simple, ~is_simple).dense()
    corner.diagonal(dim1=1, dim2=2).copy_(diagonal[:, others])
    # The two diagonal blocks have opposite signs, so they are inverted in turn.
    coupling = _inverse(coupling)
    response = coupling @ border
    corner = _inverse(corner + border.mT @ response)

    def solve(right: Tensor) -> Tensor:
        row_values = long(reciprocals * right)[:, None]
        multipliers = row_values @ coupling
        if not len(others):
            return reciprocals * (right - long.T(multipliers[:, 0]))
        own = (right[:, None, others] - row_values @ response) @ corner
        multipliers = multipliers + own @ response.mT
        return (reciprocals * (right - long.T(multipliers[:, 0]))).index_copy_(1, others, own[:, 0])

    return solve


def _by_conjugate_gradients(batch: Batch, penalties: Tensor, diagonal: Tensor, ridge: Tensor) -> LinearMap:
    """Each item has its own step lengths."""
    diagonal = diagonal + ridge

    def solve(right: Tensor) -> Tensor:
        solution = torch.zeros_like(right)
        residual = right.clone()
        direction = residual / diagonal
        energy = dots(residual, direction)
        goal = _CG_TOL**2 * energy
        for _ in range(_MOST_CG_STEPS):
            if not (is_open := energy > goal).any():
                break
            product = batch.A.T(penalties * batch.A(direction)) + batch.quadratic(direction) + ridge * direction
            length = torch.where(is_open, energy / dots(direction, product), 0)
            solution.addcmul_(length, direction)
            residual.addcmul_(length, product, value=-1)
            last_energy, energy = energy, dots(residual, residual / diagonal)
            direction = torch.addcmul(residual / diagonal, torch.where(is_open, energy / last_energy, 0), direction)
        return solution

    return solve
