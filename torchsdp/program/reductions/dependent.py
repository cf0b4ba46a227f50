"""Drops constraints that the equalities imply, to within the data's own rounding.

One that they contradict stays, and gives a ray. A given trace takes part as one more equality. Equalities that
nearly cancel are noted, whether they stay or not, so that the user can be warned.
"""

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
import torch

from ...runtime import deadline
from ..precision import LEAST_PRECISION, ROUNDINGS
from ..program import Program
from .base import FewerConstraints, Reduction, WeakCombination

if TYPE_CHECKING:
    from scipy.sparse import csr_array

Solver = Callable[[np.ndarray], np.ndarray]
# A pivoted factorization of this many rows takes about a second.
_MOST_DENSE_ROWS = 4000
# If a sparse Gram matrix or its factor would have more entries, every constraint stays.
_MOST_FILL = 3 * 10**7
# A unit row with a smaller squared distance from the others' span is a suspect. Float32's rounding gives 1e-13.
_LEAST_PIVOT = 1e-10
# The sparse factorization does not pivot, so this is added to the diagonal.
_RIDGE = 1e-13
# A dependent row then has a pivot of the ridge times its squared coefficients, which is below this.
_LEAST_SPARSE_PIVOT = 1e-6
# The root mean square of this many probes is within a factor of three of a norm, but for one time in a million.
_PROBES = 16
# Rows with an entry of their own are peeled off this often. A chain loses only its ends each time.
_PEELINGS = 8
# A row with this many times the median number of neighbours goes last, where it causes no fill.
_CROWDED = 10
# Unit rows that cancel to less than this are nearly dependent: a residual of 1e-4 then hides an error of 10% in X.
_WEAK_SEPARATION = 1e-3


def _entangled(matrix: "csr_array", is_equality: np.ndarray, among: np.ndarray) -> np.ndarray:
    """The rows left once those with an entry of their own are set aside, which most problems are made of."""
    deadline.check(deadline.sorting(matrix.nnz))
    count, width = matrix.shape
    columns = matrix.indices
    owners = np.repeat(np.arange(count), np.diff(matrix.indptr))
    largest = np.zeros(count)
    np.maximum.at(largest, owners, np.abs(matrix.data))
    is_weighty = np.abs(matrix.data) > _WEAK_SEPARATION * largest[owners]
    for _ in range(_PEELINGS):
        by_equalities, by_all = (np.bincount(columns, rows[owners], width) for rows in (among & is_equality, among))
        is_own = np.where(is_equality[owners], by_all[columns] == 1, by_equalities[columns] == 0) & is_weighty
        is_apart = among & (np.bincount(owners, is_own, count) > 0)
        if not is_apart.any():
            break
        among = among & ~is_apart
    return np.flatnonzero(among)


def _dense_basis(rows: "csr_array") -> tuple[np.ndarray, Solver]:
    """Independent rows that span the rest, and a solver for their Gram matrix."""
    from scipy.linalg import cho_solve, lapack

    is_full = 10 * rows.nnz > rows.shape[0] * rows.shape[1]
    gram = (dense := rows.toarray()) @ dense.T if is_full else (rows @ rows.T).toarray()
    # Short rows are picked first, so that long ones go.
    weights = 1 + 1 / np.sqrt(np.diff(rows.indptr) + 1)
    factor, order, rank, _ = lapack.dpstrf(gram * weights * weights[:, None], tol=_LEAST_PIVOT)
    basis = order[:rank] - 1
    factor = np.triu(factor[:rank, :rank]) / weights[basis]
    return basis, lambda right: cho_solve((factor, False), right, check_finite=False) if rank else right


def _sparse_basis(rows: "csr_array") -> tuple[np.ndarray, Solver] | None:
    """As `_dense_basis`, in an order whose fill is known beforehand."""
    from scipy.sparse import csgraph, eye_array
    from scipy.sparse.linalg import splu

    if np.square(np.bincount(rows.indices), dtype=float).sum() > _MOST_FILL:
        return None
    gram = (rows @ rows.T + _RIDGE * eye_array(rows.shape[0])).tocsr()
    neighbours = np.diff(gram.indptr)
    is_crowded = neighbours > _CROWDED * np.median(neighbours)
    order = np.flatnonzero(~is_crowded)
    order = order[csgraph.reverse_cuthill_mckee(gram[order][:, order], symmetric_mode=True)]
    order = np.concatenate([order, np.flatnonzero(is_crowded)])
    gram = gram[order][:, order]
    if (np.arange(len(order)) - np.minimum.reduceat(gram.indices, gram.indptr[:-1])).sum() > _MOST_FILL:
        return None
    options = {"permc_spec": "NATURAL", "diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
    try:
        factor = splu(gram.tocsc(), **options)
        is_basic = factor.U.diagonal()[factor.perm_c] > _LEAST_SPARSE_PIVOT
        return order[is_basic], splu(gram[is_basic][:, is_basic].tocsc(), **options).solve
    except RuntimeError:
        # Rounding left a pivot of exactly zero.
        return None


def drop_dependent(program: Program) -> Reduction | None:
    from scipy.sparse import csr_array, vstack

    constraints = program.constraints
    count = len(program.b)
    matrix, positions, is_written = constraints.table
    # An equality gets 0.
    signs = (constraints.signs * constraints.is_inequality).cpu().numpy()
    b = program.b.cpu().numpy()
    precision = constraints.precision.cpu().numpy()
    if program.trace is not None:
        matrix = vstack([matrix, csr_array((positions[0] == positions[1]).astype(float)[None])], format="csr")
        b = np.append(b, program.trace)
        is_written = np.append(is_written, True)
        signs = np.append(signs, 0)
        precision = np.append(precision, 0)
    rows = _entangled(matrix, signs == 0, is_written)
    if not len(rows):
        return None

    unit = matrix[rows]
    equalities = np.flatnonzero(signs[rows] == 0)
    owners = np.repeat(np.arange(len(rows)), np.diff(unit.indptr))
    norms = np.sqrt(np.bincount(owners, np.square(unit.data), len(rows))).astype(float)
    norms[norms == 0] = 1
    unit.data = unit.data / norms[owners]
    found: tuple[np.ndarray, Solver] | None = (equalities, lambda right: right)
    if len(equalities):
        found = (_dense_basis if len(equalities) <= _MOST_DENSE_ROWS else _sparse_basis)(unit[equalities])
    if found is None:
        return None
    basis = equalities[found[0]]
    solve = found[1]
    spanning = unit[basis]

    def least_norm(values: np.ndarray) -> np.ndarray:
        """The shortest X on which the basis takes these values. The second pass undoes the Gram matrix's rounding."""
        first = spanning.T @ solve(values)
        return first + spanning.T @ solve(values - spanning @ first)

    def size(samples: np.ndarray) -> np.ndarray:
        return np.sqrt(np.square(unit @ samples).mean(1))

    def spread(errors: np.ndarray) -> np.ndarray:
        """Each row's own error, and what the basis's errors add up to in it."""
        return errors + size(least_norm(errors[basis, None] * random.standard_normal((len(basis), _PROBES))))

    def excess(row: int) -> np.ndarray:
        """The weights of a row less its projection on the basis."""
        own = unit[[row]].toarray()[0]
        shares = solve(spanning @ own)
        weights = np.zeros(len(rows))
        weights[basis] = -(shares + solve(spanning @ (own - spanning.T @ shares)))
        weights[row] = 1
        return weights

    def for_constraints(weights: np.ndarray) -> torch.Tensor:
        """From weights on the unit rows."""
        whole = np.zeros(len(b))
        whole[rows] = weights / norms
        return program.b.new_tensor(whole[:count])

    def if_weak(weights: np.ndarray) -> list[WeakCombination]:
        """Rows that cancel to one rounding of their own are dependent, not nearly so."""
        length = float(np.linalg.norm(unit.T @ weights))
        separation = length / float(np.linalg.norm(weights))
        is_weak = max(precision[rows].max(), ROUNDINGS * LEAST_PRECISION) < separation < _WEAK_SEPARATION
        return [WeakCombination(for_constraints(weights / length), separation)] if is_weak else []

    random = np.random.default_rng(0)
    weak = []
    if len(basis) > 1:  # Two steps of inverse iteration find the basis's least singular vector, if it stands out.
        least = np.zeros(len(rows))
        least[basis] = solve(solve(random.standard_normal(len(basis))))
        weak += if_weak(least)
    if len(basis) == len(rows):
        return Reduction(program, weak_combinations=tuple(weak)) if weak else None
    probes = random.standard_normal((unit.shape[1], _PROBES))
    distances = size(probes - least_norm(spanning @ probes))
    is_implied = distances <= ROUNDINGS * spread(np.maximum(precision[rows], LEAST_PRECISION))
    is_implied[basis] = False
    rounding = np.append(program.allowance.cpu().numpy(), 0)
    rounding[count] = ROUNDINGS * LEAST_PRECISION * (program.trace or 0)
    misses = unit @ least_norm((b[rows] / norms)[basis]) - b[rows] / norms
    violations = np.where(signs[rows] == 0, np.abs(misses), signs[rows] * misses) / spread(rounding[rows] / norms)

    rays = []
    if (is_implied & (violations > 1)).any():
        worst = int(np.argmax(is_implied * violations))
        rays.append(for_constraints(-np.sign(misses[worst]) * excess(worst)))
    suspects = np.setdiff1d(equalities, basis)
    if len(suspects):
        weak += if_weak(excess(suspects[np.argmax(distances[suspects])]))
    kept = np.ones(count + 1, bool)
    kept[rows[is_implied & (violations <= 1)]] = False
    if kept.all() and not rays and not weak:
        return None
    mask = torch.from_numpy(kept[:count]).to(program.b.device)
    smaller = dataclasses.replace(program.with_constraints(mask), trace=program.trace if kept[count] else None)
    return FewerConstraints(smaller, mask, rays=tuple(rays), weak_combinations=tuple(weak))
