"""Finds where the slack is negative, and which of the factor's columns are spare."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ... import kernels
from ...kernels import LowRank, Pattern, Series, SparseMatrix
from ...kernels.factor import padded_width
from ...linalg.blocks import Blocks, eigh
from ...program.terms import stacked
from .form import Form

_SPARE = 1e-3  # of the mean column's weight
_FIRST_DEGREE, _LEAST_DEGREE, _DEGREE_GROWTH = 8, 4, 4.0  # of the filter's pieces
_LOW, _SHARPNESS, _MOST_DEGREE = 2.0, 3.0, 3000  # where the damped range starts, in levels, and its degree times √level
_PIECE_GAIN = 3.0  # the logarithm of what one piece may amplify; more would drown all columns but one
_LOST = 1e-6  # of the Gram matrix's largest eigenvalue
_OVERSHOOT = 1.01  # of the spectrum's upper end, for rounding


class Negatives(NamedTuple):
    values: Tensor  # of the slack with unit rows, rising
    vectors: Tensor


def principal(block: Tensor, sizes: Tensor, blocks: Blocks) -> tuple[Tensor, int]:
    """The same X, each of its blocks by orthogonal columns of falling weight, and how many columns matter."""
    width = block.shape[1]
    if blocks.largest == blocks.size:
        turned = block @ eigh((block.T @ (block * sizes[:, None])).double()[None])[1][0].flip(1).to(block.dtype)
    else:
        turned = torch.zeros_like(block)
        for rows, batch in zip(blocks.members, blocks.gather(block), strict=True):
            if rows.shape[1] == 1:
                turned[rows[:, 0], 0] = torch.linalg.vector_norm(batch[:, 0], dim=1)
            elif 2 * rows.shape[1] <= width:  # a triangle is as good for so few rows, and far cheaper
                turned[rows, : rows.shape[1]] = torch.linalg.qr(batch.mT, mode="r")[1].mT
            else:
                turn = eigh((batch.mT @ (batch * sizes[rows][..., None])).double())[1]
                turned[rows] = batch @ turn.flip(2).to(block.dtype)
    weights = sizes @ turned.square()
    return turned, int((weights > _SPARE * weights.mean()).sum())


def resized(block: Tensor, columns: int) -> Tensor:
    width = padded_width(columns, block.dtype)
    return torch.nn.functional.pad(block, (0, width - block.shape[1])).contiguous()


def degree_for(level: float) -> int:
    return int(min(_SHARPNESS / math.sqrt(level), _MOST_DEGREE)) + _FIRST_DEGREE


def lowest(form: Form, slack: Tensor, sizes: Tensor, start: Tensor, level: float) -> Negatives:
    """Ritz pairs of the slack with unit rows, good to about `level`, from a polynomial that is small above that."""
    top, roots = upper_end(form, slack, sizes), sizes.sqrt()[:, None]
    matrix = _with_unit_rows(form, slack, sizes, top)
    block, done, piece, degree = start, 0, _FIRST_DEGREE, degree_for(level)
    centre, radius = (top + (low := min(_LOW * level, top / 2))) / 2, (top - low) / 2
    cap = math.sqrt(start.shape[1] / form.size)
    while done < degree:
        piece = min(piece, degree - done)
        block = kernels.apply_series(matrix, Series((0.0,) * piece + (1.0,), centre, radius), block / block.norm())
        if not (growth := float(block.norm())) < math.inf:
            return Negatives(sizes[:0], start[:, :0])
        block = block @ _whitening(block / growth).to(block.dtype) / growth
        ratio = min(_DEGREE_GROWTH, _PIECE_GAIN / math.log(max(growth, 1.1)))
        done, piece = done + piece, max(_LEAST_DEGREE, int(piece * ratio))
        if done < degree:  # long rows are cut to the mean, or the worst few spots would take all the columns
            block /= (torch.linalg.vector_norm(block, dim=1, keepdim=True) / cap).clamp_(min=1)
    block = (block / roots).contiguous()
    if form.face is not None:
        form.face.project(block)
    whitening = _whitening(block * roots)
    projected = (block.T @ form.times(slack, block, form.images(block))).double()
    values, turn = torch.linalg.eigh(whitening.T @ projected @ whitening)
    return Negatives(values, block @ (whitening @ turn).to(block.dtype))


def _whitening(block: Tensor) -> Tensor:
    """What makes the columns orthonormal. Those that are lost to rounding stay short."""
    weights, turn = torch.linalg.eigh((block.T @ block).double())
    return turn / weights.clamp(min=_LOST * float(weights[-1]) + math.ulp(0)).sqrt()


def upper_end(form: Form, slack: Tensor, sizes: Tensor) -> float:
    """A bound on the largest eigenvalue of the slack with unit rows."""
    count, terms = len(form.pattern), form.terms.pattern
    top = float((form.pattern.row_sums(slack[:count].abs()) / sizes).max())
    if form.has_terms:
        entries, rising = form.terms.values.abs() * sizes.rsqrt()[terms.columns], slack[count:].clamp(min=0)
        reach = entries * (terms.row_sums(entries) * rising)[terms.rows]
        top += min(float(rising @ terms.row_sums(entries.square())), float(terms.column_sums(reach).max()))
    return _OVERSHOOT * top or 1.0


def _with_unit_rows(form: Form, slack: Tensor, sizes: Tensor, top: float) -> SparseMatrix:
    pattern, count, scales = form.pattern, len(form.pattern), sizes.rsqrt()
    values = slack[:count] * scales.index_select(0, pattern.rows) * scales.index_select(0, pattern.columns)
    vectors = form.terms.pattern
    terms = LowRank(vectors, form.terms.values * scales[vectors.columns], slack[count:]) if form.has_terms else None
    matrix = SparseMatrix(pattern, values, torch.zeros_like(sizes), terms)
    return matrix if form.face is None else _on_face(form, matrix, scales, top)


def _on_face(form: Form, matrix: SparseMatrix, scales: Tensor, top: float) -> SparseMatrix:
    """Q M Q + (top/2)(I − Q), for Q = I − B Bᵀ the projector on the face, as M with two terms for each column of B."""
    assert form.face is not None
    vectors = form.face.vectors.csr.to_dense().T * scales[:, None]
    weights, turn = torch.linalg.eigh((vectors.T @ vectors).double())
    basis = vectors @ (turn * weights.rsqrt())[:, weights > _LOST * weights[-1]].to(vectors.dtype)
    product = kernels.apply_series(matrix, Series((0.0, 1.0), 0.0, 1.0), basis)
    other = basis @ (basis.T @ product) / 2 + top / 4 * basis - product  # the change is B Wᵀ + W Bᵀ
    entries = torch.cat([basis + other, basis - other], dim=1).T.to_sparse()
    halves = scales.new_tensor([0.5, -0.5]).repeat_interleave(basis.shape[1])
    parts = [LowRank(Pattern.of(entries), entries.values(), halves), *filter(None, [matrix.low_rank])]
    return SparseMatrix(matrix.pattern, matrix.values, matrix.diagonal, stacked(parts, form.size, scales.dtype))
