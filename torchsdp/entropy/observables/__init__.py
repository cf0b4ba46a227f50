"""Lists of Hermitian matrices, held as Pauli strings, by their nonzeros, or densely."""

from .base import Observables
from .dense import DenseObservables
from .read import ObservableLike, ObservablesLike, Term, is_single, read_terms, stacked

__all__ = [
    "DenseObservables",
    "ObservableLike",
    "Observables",
    "ObservablesLike",
    "Term",
    "is_single",
    "read_terms",
    "stacked",
]
