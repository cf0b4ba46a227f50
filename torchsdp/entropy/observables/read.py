"""Reads observables in the forms that users have them in. Qiskit's and QuTiP's types are told by their methods."""

import math
import numbers
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Protocol, TypeAlias

import numpy as np
import torch
from torch import Tensor

from ...linalg.operators import hermitian_part
from ...runtime import checks
from ...runtime.memory import require_memory
from ...runtime.types import MatrixLike
from .base import Observables, Term
from .dense import DenseObservables
from .pauli import PauliObservables
from .sparse import SparseObservables


class SparsePauliOpLike(Protocol):
    def to_list(self) -> object: ...


class QobjLike(Protocol):
    def full(self) -> np.ndarray: ...


ObservableLike: TypeAlias = str | Mapping[str, float] | MatrixLike | SparsePauliOpLike | QobjLike
ObservablesLike: TypeAlias = Iterable[ObservableLike] | Tensor | np.ndarray | SparsePauliOpLike

_STRING = re.compile(r"([+-]?)([IXYZ]+)")
# Masks are 64-bit integers, and no memory holds a vector of this many qubits anyway.
_MOST_QUBITS = 60
# The imaginary part of a string's coefficient is rounding if it is below this share of the largest coefficient.
_IMAGINARY_ROUNDING = 1e-6
# Matrices with this share of nonzeros take less memory and time as one dense stack.
_DENSE_SHARE = 0.2
# A larger Qobj is asked for its sparse form.
_LARGEST_FULL_QOBJ = 1024


def _is_pauli_sum(value: Any) -> bool:
    return hasattr(value, "to_list") and hasattr(value, "coeffs")


def is_single(value: Any) -> bool:
    """Whether this is one observable, and not a list of them."""
    if isinstance(value, str | Mapping) or any(hasattr(value, name) for name in ("coeffs", "full", "to_label")):
        return True
    if isinstance(value, list | tuple):
        return bool(value) and _is_row_of_numbers(value[0])
    is_listed = isinstance(value, Iterable) or hasattr(value, "to_labels")
    return getattr(value, "ndim", None) == 2 or not is_listed


def _is_row_of_numbers(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return bool(value) and isinstance(value[0], numbers.Number)
    return getattr(value, "ndim", None) == 1


def read_terms(observables: Any, count: int | None = None) -> list[Term]:
    """A `SparsePauliOp` stands for the list of its terms, unless the `count` of observables is known to be 1."""
    if _is_pauli_sum(observables) and count != 1:
        observables = [dict([pair]) for pair in observables.to_list()]
    elif hasattr(observables, "to_labels"):
        observables = observables.to_labels()
    elif isinstance(observables, Mapping) and count != 1:
        raise ValueError("observables must be a list; pass a dictionary's keys and its values as two lists")
    elif is_single(observables):
        observables = [observables]
    terms = [_term(f"observable {number}", each) for number, each in enumerate(observables)]
    if not terms:
        raise ValueError("there must be at least one observable")
    return terms


def _term(name: str, value: Any) -> Term:
    if hasattr(value, "to_label"):
        value = value.to_label()
    if isinstance(value, str):
        return _pauli_sum(name, [(value, 1.0)])
    if isinstance(value, Mapping) or _is_pauli_sum(value):
        return _pauli_sum(name, list(value.items() if isinstance(value, Mapping) else value.to_list()))
    if hasattr(value, "full"):
        is_large = hasattr(value, "data_as") and value.shape[0] > _LARGEST_FULL_QOBJ
        value = value.to("csr").data_as("csr_matrix") if is_large else value.full()
    return _matrix(name, value)


def _pauli_sum(name: str, pairs: list[tuple[Any, Any]]) -> dict[str, float]:
    sums: dict[str, complex] = {}
    for label, coefficient in pairs:
        if not (match := _STRING.fullmatch(label.strip().upper() if isinstance(label, str) else "")):
            raise ValueError(f"{name} must be a Pauli string with one of I, X, Y and Z for each qubit, not {label!r}")
        if re.match(r"[+-]?i[A-Z]", label):
            raise ValueError(f"{name} must be Hermitian, but {label!r} has the phase i")
        try:
            weight = complex(coefficient)
        except (TypeError, ValueError) as error:
            raise ValueError(f"the coefficient of {label} in {name} must be a number: {error}") from error
        sums[match[2]] = sums.get(match[2], 0) + (-weight if match[1] == "-" else weight)
    if not sums or not all(math.isfinite(abs(each)) for each in sums.values()):
        raise ValueError(f"{name} must have at least one Pauli string, and finite coefficients")
    if max(abs(each.imag) for each in sums.values()) > _IMAGINARY_ROUNDING * max(map(abs, sums.values())):
        raise ValueError(f"{name} must be Hermitian, but a Pauli string's coefficient is not real")
    return {label: weight.real for label, weight in sums.items()}


def _matrix(name: str, value: Any) -> Tensor:
    matrix = checks.as_complex_or_real(name, value).detach()
    if matrix.ndim != 2:
        raise ValueError(f"{name} must be a square matrix or a Pauli string, not of shape {tuple(matrix.shape)}")
    return hermitian_part(name, matrix)


def _size(term: Term) -> int:
    if isinstance(term, Tensor):
        return len(term)
    lengths = set(map(len, term))
    if len(lengths) > 1 or max(lengths) > _MOST_QUBITS:
        raise ValueError(f"Pauli strings must have one length of at most {_MOST_QUBITS}, not {sorted(lengths)}")
    return 2 ** lengths.pop()


def stacked(terms: Sequence[Term], device: torch.device | None) -> Observables:
    """In the form that suits them all, on `device` or else on that of the first matrix."""
    size = _size(terms[0])
    for number, term in enumerate(terms):
        if _size(term) != size:
            rows = f"{_size(term):,} rows where the first has {size:,}"
            raise ValueError(f"observable {number} has {rows}; a Pauli string needs a letter for every qubit")
    matrices = [term for term in terms if isinstance(term, Tensor)]
    device = device or (matrices[0].device if matrices else torch.device("cpu"))
    if not matrices:
        return PauliObservables([term for term in terms if isinstance(term, dict)], device)

    entries = (PauliObservables([term], device).entries() if isinstance(term, dict) else term for term in terms)
    matrices = [each.to(device) if isinstance(each, Tensor) else _from_entries(*each, size) for each in entries]
    dtype = torch.complex128 if any(each.is_complex() for each in matrices) else torch.float64
    nonzeros = sum(len(each.values()) if each.is_sparse else int(each.count_nonzero()) for each in matrices)
    if nonzeros >= _DENSE_SHARE * len(terms) * size**2:
        require_memory(3 * len(terms) * size**2 * dtype.itemsize, f"{len(terms):,} dense observables", device)
        return DenseObservables(torch.stack([each.to_dense().to(dtype) for each in matrices]))
    indices, values = zip(*map(checks.nonzero_entries, matrices), strict=True)
    owners = torch.repeat_interleave(torch.tensor(list(map(len, values)), device=device))
    index = torch.cat([owners[None], torch.cat(indices, dim=1)])
    return SparseObservables(len(terms), size, index, torch.cat([each.to(dtype) for each in values]))


def _from_entries(index: Tensor, values: Tensor, size: int) -> Tensor:
    return checks.sparse_coo(index[1:], values, (size, size)).coalesce()
