"""Solves (P + AᵀR A) x = g for every item of a batch.

Most rows of a typical model are short. With P they give a matrix H that has mostly tiny blocks. Their variables are
*simple*, and are eliminated first. With L the other, *long* rows, what is left is

    [[−R⁻¹ − L_s H⁻¹ L_sᵀ, L_o], [L_oᵀ, H_o]]

on the long rows and the other variables. Whichever is smaller, that or the whole matrix, is inverted. If neither fits,
conjugate gradients serve.
"""

import torch
from torch import Tensor

from ....linalg.krylov import LinearMap
from ....runtime.memory import total_memory
from ..factors import tiny_inverses
from .problem import Batch, Layout, Matrices, dots
from .settings import SETTINGS
from .structure import Structure, structure_of

# A sparse product takes as long for each multiplication as a dense one for this many. Fitted.
_SPARSE_PRODUCT_COST = 100
# A block is nearly singular if the ridge makes up this share of a pivot.
_MOST_RIDGE_SHARE = 1e-3
# Conjugate gradients solve to this share of the right side, in at most this many steps.
_CG_TOL = 1e-12
_MOST_CG_STEPS = 1000


def factored(batch: Batch, penalties: Tensor) -> LinearMap:
    A = batch.A
    width = A.layout.shape[1]
    diagonal = A.T.with_values(A.T.values.square())(penalties) + (0.0 if batch.P is None else batch.P.diagonal())
    # A variable that nothing holds may move freely, so it gets the weight of a typical one.
    ridge = torch.where(diagonal > 0, SETTINGS.ridge * diagonal, diagonal.mean(1, keepdim=True).clamp(min=1e-100))
    structure = structure_of(batch)
    most_entries = SETTINGS.memory_share * total_memory(diagonal.device) / (8 * len(batch))
    most_order = min(SETTINGS.max_order, most_entries**0.5)

    long_rows = int(structure.is_long.sum())
    coupling_fits = structure.width == 1 or long_rows * structure.blocks * structure.width <= most_entries
    if coupling_fits and long_rows + int((structure.slots < 0).sum()) < min(width, most_order):
        blocks = _TinyBlocks(batch, penalties, ridge, structure)
        if long_rows + int((~blocks.is_simple).sum()) < min(width, most_order):
            return _by_elimination(batch, penalties, ridge, structure.is_long, blocks)
    if width > most_order:
        return _by_conjugate_gradients(batch, penalties, diagonal, ridge)
    matrix = _gram(A, penalties) + torch.diag_embed(ridge)
    inverse = _inverse(matrix if batch.P is None else matrix + batch.P.dense())
    return lambda right: (right[:, None] @ inverse)[:, 0]


class _TinyBlocks:
    """H⁻¹ on the simple variables, and 0 on the others."""

    def __init__(self, batch: Batch, penalties: Tensor, ridge: Tensor, structure: Structure) -> None:
        is_long, slots, count, width = structure
        is_tiny = slots >= 0
        self._variables = is_tiny.nonzero()[:, 0]
        self._slots = own_slots = slots[is_tiny]
        self._shape = count, width
        rows, columns, values = _pair_products(batch.A.part(~is_long, is_tiny), penalties[:, ~is_long])
        flat = ridge.new_zeros(len(batch), count * width * width)
        flat.index_add_(1, own_slots[rows] * width + own_slots[columns] % width, values)
        if batch.P is not None:
            part = batch.P.part(is_tiny, is_tiny)
            flat.index_add_(
                1, own_slots[part.layout.rows] * width + own_slots[part.layout.columns] % width, part.values
            )
        matrices = flat.view(len(batch), count, width, width)
        padded_ridge = self._padded(ridge)
        matrices.diagonal(dim1=2, dim2=3).add_(padded_ridge.where(padded_ridge > 0, 1))
        inverses = tiny_inverses(matrices.flatten(0, 1)).reshape(matrices.shape)

        # Where only long rows hold a variable, its block is nearly singular, and elimination would lose all digits.
        is_firm = (inverses.diagonal(dim1=2, dim2=3).abs() * padded_ridge < _MOST_RIDGE_SHARE).all(2).all(0)
        self._inverses = inverses.where(is_firm[:, None, None], 0)
        self.is_simple = is_tiny.index_copy(0, self._variables, is_firm[own_slots // width])
        places = torch.full((count * width,), -1, device=slots.device).index_copy_(0, own_slots, self._variables)
        partners = places.view(count, width)[own_slots // width]
        is_entry = partners >= 0
        layout = Layout(self._variables[:, None].expand_as(partners)[is_entry], partners[is_entry], (len(slots),) * 2)
        self._matrix = Matrices(layout, self._inverses.flatten(1, 2)[:, own_slots][:, is_entry])
        self._diagonal = self._matrix.diagonal() if width == 1 else None

    def __call__(self, vectors: Tensor) -> Tensor:
        return self._matrix(vectors) if self._diagonal is None else self._diagonal * vectors

    def between(self, rows: Matrices) -> Tensor:
        """L H⁻¹ Lᵀ, densely."""
        if self._diagonal is not None:
            return _gram(rows.T, self._diagonal)
        padded = self._padded(rows.dense())
        return torch.einsum("bkns,bnst->bknt", padded, self._inverses).flatten(2) @ padded.flatten(2).mT

    def _padded(self, values: Tensor) -> Tensor:
        flat = values.new_zeros(*values.shape[:-1], self._shape[0] * self._shape[1])
        return flat.index_copy_(-1, self._slots, values[..., self._variables]).unflatten(-1, self._shape)


def _pair_products(A: Matrices, weights: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The terms of Aᵀ diag(weights) A as rows, columns and values. Each entry is paired with every entry of its row."""
    layout = A.layout
    counts = layout.lengths[layout.rows]
    first = torch.repeat_interleave(counts)
    number = torch.arange(len(first), device=first.device) - (counts.cumsum(0) - counts)[first]
    second = (layout.lengths.cumsum(0) - layout.lengths)[layout.rows[first]] + number
    products = (A.values * weights[:, layout.rows])[:, first] * A.values[:, second]
    return layout.columns[first], layout.columns[second], products


def _gram(A: Matrices, weights: Tensor) -> Tensor:
    """Aᵀ diag(weights) A, densely."""
    height, width = A.layout.shape
    if _SPARSE_PRODUCT_COST * int(A.layout.lengths.square().sum()) >= height * width**2:
        dense = A.dense()
        return dense.mT @ (weights[:, :, None] * dense)
    rows, columns, products = _pair_products(A, weights)
    flat = products.new_zeros(len(products), width * width).index_add_(1, rows * width + columns, products)
    return flat.unflatten(1, (width, width))


def _inverse(matrices: Tensor) -> Tensor:
    """Of symmetric matrices. They are scaled first, since the rows' units differ as their penalties do."""
    roots = matrices.diagonal(dim1=1, dim2=2).abs().rsqrt()
    scales = roots[:, :, None] * roots[:, None]
    inverse = torch.linalg.inv_ex(matrices * scales).inverse
    return (inverse + inverse.mT) * scales / 2


def _by_elimination(batch: Batch, penalties: Tensor, ridge: Tensor, is_long: Tensor, blocks: _TinyBlocks) -> LinearMap:
    is_other = ~blocks.is_simple
    others = is_other.nonzero()[:, 0]
    if not (len(others) or is_long.any()):
        return blocks
    long = batch.A.part(is_long, torch.ones_like(is_other))
    border = batch.A.part(is_long, is_other).dense()
    corner = _gram(batch.A.part(~is_long, is_other), penalties[:, ~is_long]) + torch.diag_embed(ridge[:, others])
    if batch.P is not None:
        corner += batch.P.part(is_other, is_other).dense()
    # The two diagonal blocks have opposite signs, so they are inverted in turn.
    coupling = _inverse(blocks.between(long) + torch.diag_embed(1 / penalties[:, is_long]))
    response = coupling @ border
    corner = _inverse(corner + border.mT @ response)

    def solve(right: Tensor) -> Tensor:
        row_values = long(blocks(right))[:, None]
        multipliers = row_values @ coupling
        if not len(others):
            return blocks(right - long.T(multipliers[:, 0]))
        own = (right[:, None, others] - row_values @ response) @ corner
        multipliers = multipliers + own @ response.mT
        return blocks(right - long.T(multipliers[:, 0])).index_copy_(1, others, own[:, 0])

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
