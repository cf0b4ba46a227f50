"""Runs rounds of descent as compiled code. It lays out the arrays, and holds the L-BFGS pairs between rounds."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...kernels import Pattern
from .lagrangian import AugmentedLagrangian, RoundLimits
from .products import SparseMap

Array = np.ndarray
Arrays = tuple[Array, ...]


class ProgramArrays(NamedTuple):
    """A `ScaledProgram`. A sparse matrix is (offsets, columns, values), and a pattern lacks the values."""

    pattern: Arrays
    read_pattern: Arrays
    forward: Arrays
    adjoint: Arrays
    terms: Arrays
    terms_transposed: Arrays
    face: Arrays
    face_transposed: Arrays
    face_negated_inverse: Arrays
    kept: Arrays
    kept_readings: Array
    kept_coefficients: Array  # An entry off the diagonal counts twice here.
    b: Array
    ceiling: Array


class LagrangianArrays(NamedTuple):
    """What changes between rounds."""

    cost: Array
    reading_costs: Array
    dual: Array
    penalties: Array
    sizes: Array


class Workspace(NamedTuple):
    """An array whose first axis is 2 holds both positions, both pairs, or the coefficients of t² and t."""

    factors: Array
    gradients: Array
    direction: Array
    preconditioner: Array
    images: Array  # Beyond the two positions', a third is scratch.
    values: Array
    kept_duals: Array
    readings: Array
    along: Array
    updated_dual: Array
    slack: Array
    face_overlaps: Array
    kept_sums: Array
    # These are the L-BFGS pairs. A step is its direction times its multiple, and a missing pair has reciprocal 0.
    pair_directions: Array
    pair_changes: Array
    pair_multiples: Array
    reciprocal_overlaps: Array
    newer_pair: Array
    scale: Array


class FusedDescent:
    """For a factor of one width. `scale` is the preconditioner's."""

    def __init__(self, lagrangian: AugmentedLagrangian, width: int, scale: float) -> None:
        self.width = width
        self._lagrangian = lagrangian
        self._program = _program_arrays(lagrangian)
        self._work = _workspace(lagrangian, width, scale)

    @property
    def scale(self) -> float:
        return float(self._work.scale[0])

    def forget(self) -> None:
        self._work.reciprocal_overlaps[:] = 0

    def run(self, block: Tensor, preconditioner: Tensor, limits: RoundLimits, sizes: Tensor) -> tuple[Tensor, int]:
        """The factor after one round, and the steps that it took."""
        from .compiled_descent import descend

        lagrangian = self._lagrangian
        form = lagrangian.form
        work = self._work
        tensors = lagrangian.cost, lagrangian.reading_costs, lagrangian.dual, lagrangian.penalties, sizes
        arrays = LagrangianArrays(*(each.numpy() for each in tensors))
        work.factors[0] = block.numpy()
        work.preconditioner[:] = preconditioner.numpy()
        if not form.count:
            work.slack[:] = arrays.cost
        steps, here = descend(
            self._program, arrays, work, limits, form.has_inequalities, lagrangian.noise, lagrangian.weight
        )
        return torch.from_numpy(work.factors[here]).clone(), steps


def _program_arrays(lagrangian: AugmentedLagrangian) -> ProgramArrays:
    from ...kernels.cpu import padded_csr

    def csr(matrix: SparseMap) -> Arrays:
        return *padded_csr(matrix.pattern), matrix.values.numpy()

    form = lagrangian.form
    no_index = form.numbers[:0]
    no_values = form.b[:0]
    face = face_transposed = negated_inverse = SparseMap(Pattern(no_index, no_index, (0, 0)), no_values)
    if form.face is not None:
        face = form.face.vectors
        face_transposed = face.transposed
        entries = form.face.inverse.neg().to_sparse()
        negated_inverse = SparseMap(Pattern.of(entries), entries.values())
    kept = (no_index.numpy(),) * 3 + (no_values.numpy(),) * 2 if form.kept is None else form.kept.arrays
    _, _, _, kept_coefficients, _ = kept
    return ProgramArrays(
        pattern=padded_csr(form.pattern),
        read_pattern=padded_csr(form.read_pattern),
        forward=csr(form.forward),
        adjoint=csr(form.adjoint),
        terms=csr(form.terms),
        terms_transposed=csr(form.terms.transposed),
        face=csr(face),
        face_transposed=csr(face_transposed),
        face_negated_inverse=csr(negated_inverse),
        kept=kept,
        kept_readings=form.kept_readings.numpy(),
        kept_coefficients=kept_coefficients * form.kept_repeats.numpy(),
        b=form.b.numpy(),
        ceiling=form.ceiling.numpy(),
    )


def _workspace(lagrangian: AugmentedLagrangian, width: int, scale: float) -> Workspace:
    from ...kernels.simd import aligned

    form = lagrangian.form
    kept_count = 0 if form.kept is None else len(form.kept.b)
    face_count = 0 if form.face is None else form.face.vectors.pattern.shape[0]

    def zeros(*shape: int) -> Array:
        return aligned(int(np.prod(shape)), form.b.numpy().dtype, np.zeros).reshape(shape)

    return Workspace(
        factors=zeros(2, form.size, width),
        gradients=zeros(2, form.size, width),
        direction=zeros(form.size, width),
        preconditioner=zeros(form.size, width),
        images=zeros(3, form.terms.pattern.shape[0], width),
        values=zeros(2, form.count),
        kept_duals=zeros(2, kept_count),
        readings=zeros(2, len(lagrangian.reading_costs)),
        along=zeros(2, form.count),
        updated_dual=zeros(form.count),
        slack=zeros(len(form.cost)),
        face_overlaps=zeros(2, face_count, width),
        kept_sums=np.zeros((2, kept_count)),
        pair_directions=zeros(2, form.size, width),
        pair_changes=zeros(2, form.size, width),
        pair_multiples=np.zeros(2),
        reciprocal_overlaps=np.zeros(2),
        newer_pair=np.zeros(1, np.int64),
        scale=np.full(1, scale),
    )
