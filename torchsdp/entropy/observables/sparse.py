"""Observables by their nonzeros."""

from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ...kernels import Pattern
from ...linalg.hermitian import complex_vectors, real_matrix
from ...linalg.operators import SparseOperator
from ...runtime import checks
from .base import NUMBERS_AT_ONCE, Observables, positive_scales


class _RealForm(NamedTuple):
    """Entry k of observable owners[k] adds values[k] to slots[k] of the pattern."""

    pattern: Pattern
    slots: Tensor
    owners: Tensor
    values: Tensor


class SparseObservables(Observables):
    """`index` is (observable, row, column), over both triangles. Repeated entries add up."""

    def __init__(self, count: int, size: int, index: Tensor, values: Tensor) -> None:
        self.count = count
        self.size = size
        self.device = values.device
        self.is_real = not values.is_complex()
        self._index = index
        self._values = values
        self._owners, self._rows, self._columns = index

    @cached_property
    def scales(self) -> Tensor:  # type: ignore[override]
        """The largest absolute row sums."""
        pattern, slots = Pattern.merge(self._owners, self._rows, (self.count, self.size))
        sizes = self._values.abs()
        row_sums = sizes.new_zeros(len(pattern)).index_add_(0, slots, sizes)
        return positive_scales(sizes.new_zeros(self.count).scatter_reduce_(0, pattern.rows, row_sums, "amax"))

    @cached_property
    def _positions(self) -> Tensor:
        return self._rows * self.size + self._columns

    def matrix(self, coefficients: Tensor) -> Tensor:
        entries = coefficients[..., self._owners] * self._values
        flat = entries.new_zeros(*entries.shape[:-1], self.size**2).index_add(-1, self._positions, entries)
        return flat.unflatten(-1, (self.size, self.size))

    def traces(self, matrix: Tensor) -> Tensor:
        products = (matrix.flatten(-2)[..., self._positions].conj() * self._values).real
        return products.new_zeros(*products.shape[:-1], self.count).index_add(-1, self._owners, products)

    @cached_property
    def _real_form(self) -> _RealForm:
        values = self._values.to(torch.complex128)
        shape = self.count, self.size, self.size
        parts = (checks.sparse_coo(self._index, part.contiguous(), shape) for part in (values.real, values.imag))
        (owners, rows, columns), entries = checks.nonzero_entries(real_matrix(*parts))
        return _RealForm(*Pattern.merge(rows, columns, (2 * self.size,) * 2), owners, entries)

    def operator(self, coefficients: Tensor) -> SparseOperator:
        pattern, slots, owners, values = self._real_form
        entries = coefficients[owners] * values.to(coefficients.dtype)
        return SparseOperator(pattern, coefficients.new_zeros(len(pattern)).index_add(0, slots, entries))

    def forms(self, block: Tensor) -> Tensor:
        vectors = complex_vectors(block)
        sums = block.new_zeros(self.count, block.shape[1], dtype=torch.float64)
        length = max(1, NUMBERS_AT_ONCE // block.shape[1])
        for (owners, rows, columns), values in zip(
            self._index.split(length, 1), self._values.split(length), strict=True
        ):
            sums = sums.index_add(0, owners, (vectors[rows].conj() * vectors[columns] * values[:, None]).real)
        return sums

    def images(self, vectors: Tensor, rows: Tensor) -> Tensor:
        places = rows.new_full((self.size,), -1).index_copy_(0, rows, torch.arange(len(rows), device=self.device))
        images = vectors.new_zeros(self.count * len(rows), vectors.shape[1])
        for chosen in (places[self._rows] >= 0).nonzero()[:, 0].split(max(1, NUMBERS_AT_ONCE // vectors.shape[1])):
            owners, own_rows, columns = self._index[:, chosen]
            terms = vectors[columns] * self._values[chosen, None].to(vectors.dtype)
            images.index_add_(0, owners * len(rows) + places[own_rows], terms)
        return images.view(self.count, len(rows), -1)

    def combination(self, coefficients: Tensor) -> Tensor:
        values = coefficients[self._owners] * self._values
        return checks.sparse_coo(self._index[1:], values, (self.size, self.size)).coalesce()

    def identity(self) -> list[Tensor]:
        return [self._index, self._values]
