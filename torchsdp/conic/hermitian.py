"""Recognizes the semidefinite cones that are CVXPY's real form of a Hermitian matrix."""

import numpy as np
from scipy import sparse

from ..linalg.hermitian import stacked_copies
from .cones import Semidefinite
from .model import ConicModel

Array = np.ndarray


def hermitian_cones(model: ConicModel, part: Semidefinite, rows: slice) -> Array:
    """A mask of the cones in which every entry equals its copy, whatever x is."""
    is_hermitian = np.zeros(part.count, bool)
    if part.order % 2 or part.order == 2:
        return is_hermitian
    starts = np.arange(rows.start, rows.stop, part.length)
    # Most cones are not Hermitian, and the first entry shows it.
    middle = np.array(part.order // 2)
    could_be = _are_copies(model, starts, starts + part.place(middle, middle), np.ones(part.count))
    if could_be.any():
        copies = stacked_copies(part.order)
        first, second = ((starts[could_be, None] + part.place(*each)).ravel() for each in (copies.first, copies.second))
        signs = np.tile(copies.signs, could_be.sum())
        is_hermitian[could_be] = _are_copies(model, first, second, signs).reshape(could_be.sum(), -1).all(1)
    return is_hermitian


def _are_copies(model: ConicModel, first: Array, second: Array, signs: Array) -> Array:
    differences = sparse.csr_array(model.A[first] - sparse.diags_array(signs) @ model.A[second])
    differences.eliminate_zeros()
    return (np.diff(differences.indptr) == 0) & (model.b[first] == signs * model.b[second])
