"""Observables that are real combinations of Pauli strings. The first letter is the first Kronecker factor."""

from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor

from ...kernels import pauli
from ...kernels.pauli_strings import PauliStrings, parity_signs
from ...linalg.pauli import PauliOperator, summed_forms
from ...runtime.memory import require_memory
from .base import Observables, positive_scales
from .sparse import SparseObservables

_X_BITS = str.maketrans("IXYZ", "0110")
_Z_BITS = str.maketrans("IXYZ", "0011")
# Writing out one entry of a string takes this much, with its indices and temporaries.
_BYTES_PER_ENTRY = 100


def _mask(label: str, bits: dict[int, int]) -> int:
    return int(label.translate(bits), 2)


class PauliObservables(Observables):
    """Each distinct string is held once. Observable owners[k] has weights[k] times string places[k]."""

    def __init__(self, terms: Sequence[dict[str, float]], device: torch.device) -> None:
        distinct = {label for term in terms for label in term}
        labels = sorted(distinct, key=lambda label: (_mask(label, _X_BITS), label.count("Y") % 2, label))
        masks = [(_mask(label, _X_BITS), _mask(label, _Z_BITS), label.count("Y")) for label in labels]
        self._labels = labels
        self._strings = PauliStrings(len(labels[0]), *torch.tensor(masks, device=device).T.contiguous())

        places = {label: place for place, label in enumerate(labels)}
        index = [(owner, places[label]) for owner, term in enumerate(terms) for label in term]
        weights = [weight for term in terms for weight in term.values()]
        self._owners, self._places = torch.tensor(index, device=device).T.contiguous()
        self._weights = torch.tensor(weights, dtype=torch.float64, device=device)

        self.count = len(terms)
        self.size = self._strings.size
        self.device = device
        self.is_real = not any(label.count("Y") % 2 for label in labels)
        norms = self._weights.new_zeros(self.count).index_add_(0, self._owners, self._weights.abs())
        self.scales = positive_scales(norms)

    def _entries(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """The column and the value that each weighted string has in each of these rows."""
        strings = self._strings
        factors = self._weights * (strings.signs if self.is_real else strings.phases)[self._places]
        signs = parity_signs(strings.z[self._places, None] & rows)
        return strings.x[self._places, None] ^ rows, factors[:, None] * signs

    def entries(self) -> tuple[Tensor, Tensor]:
        """The index (observable, row, column) and the values of all the nonzeros."""
        needed = _BYTES_PER_ENTRY * len(self._weights) * self.size
        require_memory(needed, f"writing out Pauli strings on {self._strings.qubits} qubits", self.device)
        rows = torch.arange(self.size, device=self.device)
        columns, values = self._entries(rows)
        return torch.stack(torch.broadcast_tensors(self._owners[:, None], rows, columns)).flatten(1), values.flatten()

    @cached_property
    def _written(self) -> SparseObservables:
        return SparseObservables(self.count, self.size, *self.entries())

    def matrix(self, coefficients: Tensor) -> Tensor:
        return self._written.matrix(coefficients)

    def traces(self, matrix: Tensor) -> Tensor:
        return self._written.traces(matrix)

    def _of_strings(self, coefficients: Tensor) -> Tensor:
        terms = coefficients[self._owners] * self._weights.to(coefficients.dtype)
        return coefficients.new_zeros(len(self._strings)).index_add(0, self._places, terms)

    def _of_observables(self, forms: Tensor) -> Tensor:
        terms = forms[self._places] * self._weights[:, None]
        return terms.new_zeros(self.count, forms.shape[1]).index_add(0, self._owners, terms)

    def operator(self, coefficients: Tensor) -> PauliOperator:
        return PauliOperator(self._strings, self._of_strings(coefficients))

    def forms(self, block: Tensor) -> Tensor:
        return self._of_observables(pauli.forms(self._strings, block, block))

    def summed_forms(self, block: Tensor) -> Tensor:
        return self._of_observables(summed_forms(self._strings, block, block)[:, None])[:, 0]

    def images(self, vectors: Tensor, rows: Tensor) -> Tensor:
        columns, values = self._entries(rows)
        terms = vectors[columns].mul_(values.to(vectors.dtype)[:, :, None])
        if len(terms) == self.count:
            return terms
        return terms.new_zeros(self.count, *terms.shape[1:]).index_add_(0, self._owners, terms)

    def combination(self, coefficients: Tensor) -> dict[str, float]:
        return dict(zip(self._labels, self._of_strings(coefficients).tolist(), strict=True))

    def identity(self) -> list[Tensor]:
        return [self._strings.x, self._strings.z, self._owners, self._places, self._weights]
