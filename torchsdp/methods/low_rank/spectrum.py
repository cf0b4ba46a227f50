"""Finds where the slack is negative, by Chebyshev-filtered subspace iteration (Zhou and Saad, 2007).

It works on D^-½ S D^-½ for the rows' sizes D, whose spectrum lies within a few units of zero. A Chebyshev polynomial
stays below 1 from just above zero to the spectrum's top, and grows exponentially below. It is applied in pieces, with
the vectors made orthonormal in between. The Rayleigh–Ritz step then gives the pairs.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ... import kernels
from ...kernels import LowRank, Pattern, Series, SparseMatrix
from ...program.terms import stacked
from .form import ScaledProgram


@dataclass(frozen=True)
class FilterSettings:
    # The damped range starts at this many times the accuracy that is wanted.
    damped_from: float = 2.0
    # The degree is this over the accuracy's root, which amplifies an eigenvalue at −accuracy a thousandfold or so.
    sharpness: float = 3.0
    # Beyond this degree, a search would cost more than a proof.
    max_degree: int = 3000
    # The first piece is short, since nothing is known yet of how fast the vectors grow.
    first_piece: int = 8
    # A shorter piece would cost less than making the vectors orthonormal.
    min_piece: int = 4
    # A piece is at most this many times as long as the last.
    piece_growth: float = 4.0
    # A piece should amplify by e to this power. More would drown all the vectors but one in float32.
    piece_gain: float = 3.0
    # A direction below this share of a Gram matrix's largest eigenvalue is lost to rounding in float32.
    lost_share: float = 1e-6
    # The spectrum's upper end is multiplied by this, for rounding.
    top_safety: float = 1.01


SETTINGS = FilterSettings()


class Eigenpairs(NamedTuple):
    """Ritz pairs of the slack with unit rows, by rising value. The vectors are in the factor's own units."""

    values: Tensor
    vectors: Tensor

    @property
    def lowest(self) -> float:
        return float(self.values[0]) if len(self.values) else 0.0


def filter_degree(accuracy: float) -> int:
    return int(min(SETTINGS.sharpness / math.sqrt(accuracy), SETTINGS.max_degree)) + SETTINGS.first_piece


def lowest_eigenpairs(form: ScaledProgram, slack: Tensor, sizes: Tensor, probes: Tensor, accuracy: float) -> Eigenpairs:
    """There are none if the numbers have overflowed."""
    top = upper_end(form, slack, sizes)
    block = _filtered(_with_unit_rows(form, slack, sizes, top), top, probes, accuracy)
    if block is None:
        return Eigenpairs(sizes[:0], probes[:, :0])
    roots = sizes.sqrt()[:, None]
    block = (block / roots).contiguous()
    if form.face is not None:
        form.face.project(block)
    whitening = _whitening(block * roots)
    projected = (block.T @ form.times(slack, block, form.images(block))).double()
    values, rotation = torch.linalg.eigh(whitening.T @ projected @ whitening)
    return Eigenpairs(values, block @ (whitening @ rotation).to(block.dtype))


def upper_end(form: ScaledProgram, slack: Tensor, sizes: Tensor) -> float:
    """Gershgorin's bound on the largest eigenvalue of the slack with unit rows."""
    count = len(form.pattern)
    top = float((form.pattern.row_sums(slack[:count].abs()) / sizes).max())
    if form.has_terms:
        # The positive rank-one terms add at most their trace, and at most their largest row sum.
        terms = form.terms.pattern
        entries = form.terms.values.abs() * sizes.rsqrt()[terms.columns]
        weights = slack[count:].clamp(min=0)
        trace = float(weights @ terms.row_sums(entries.square()))
        row_sums = terms.column_sums(entries * (terms.row_sums(entries) * weights)[terms.rows])
        top += min(trace, float(row_sums.max()))
    return SETTINGS.top_safety * top or 1.0


def _filtered(matrix: SparseMatrix, top: float, block: Tensor, accuracy: float) -> Tensor | None:
    low = min(SETTINGS.damped_from * accuracy, top / 2)
    mean_row_length = math.sqrt(block.shape[1] / len(block))
    degree_left = filter_degree(accuracy)
    piece = SETTINGS.first_piece
    while degree_left:
        piece = min(piece, degree_left)
        polynomial = Series((0.0,) * piece + (1.0,), (top + low) / 2, (top - low) / 2)
        block = kernels.apply_series(matrix, polynomial, block / block.norm())
        growth = float(block.norm())
        if not growth < math.inf:
            return None
        block = block @ _whitening(block / growth).to(block.dtype) / growth
        degree_left -= piece
        # The floor on the growth keeps its logarithm positive.
        ratio = min(SETTINGS.piece_growth, SETTINGS.piece_gain / math.log(max(growth, 1.1)))
        piece = max(SETTINGS.min_piece, int(piece * ratio))
        if degree_left:
            # Long rows are cut to the mean, or the worst few spots would take all the columns.
            block /= (torch.linalg.vector_norm(block, dim=1, keepdim=True) / mean_row_length).clamp_(min=1)
    return block


def _whitening(block: Tensor) -> Tensor:
    """What makes the columns orthonormal. Those that are lost to rounding stay short."""
    weights, axes = torch.linalg.eigh((block.T @ block).double())
    return axes / weights.clamp(min=SETTINGS.lost_share * float(weights[-1]) + math.ulp(0)).sqrt()


def _with_unit_rows(form: ScaledProgram, slack: Tensor, sizes: Tensor, top: float) -> SparseMatrix:
    pattern = form.pattern
    count = len(pattern)
    scales = sizes.rsqrt()
    values = slack[:count] * scales.index_select(0, pattern.rows) * scales.index_select(0, pattern.columns)
    vectors = form.terms.pattern
    terms = LowRank(vectors, form.terms.values * scales[vectors.columns], slack[count:]) if form.has_terms else None
    matrix = SparseMatrix(pattern, values, torch.zeros_like(sizes), terms)
    return matrix if form.face is None else _on_face(form, matrix, scales, top)


def _on_face(form: ScaledProgram, matrix: SparseMatrix, scales: Tensor, top: float) -> SparseMatrix:
    """Q M Q + (top/2)(I − Q), for the projector Q = I − B Bᵀ on the face. The filter then damps what is off it."""
    assert form.face is not None
    vectors = form.face.vectors.csr.to_dense().T * scales[:, None]
    weights, axes = torch.linalg.eigh((vectors.T @ vectors).double())
    basis = vectors @ (axes * weights.rsqrt())[:, weights > SETTINGS.lost_share * weights[-1]].to(vectors.dtype)
    product = kernels.apply_series(matrix, Series((0.0, 1.0), 0.0, 1.0), basis)
    # M changes by B Wᵀ + W Bᵀ for this W, which is the rank-one terms ½(B + W)(B + W)ᵀ − ½(B − W)(B − W)ᵀ.
    other = basis @ (basis.T @ product) / 2 + top / 4 * basis - product
    entries = torch.cat([basis + other, basis - other], dim=1).T.to_sparse()
    halves = scales.new_tensor([0.5, -0.5]).repeat_interleave(basis.shape[1])
    parts = [LowRank(Pattern.of(entries), entries.values(), halves), *filter(None, [matrix.low_rank])]
    return SparseMatrix(matrix.pattern, matrix.values, matrix.diagonal, stacked(parts, form.size, scales.dtype))
