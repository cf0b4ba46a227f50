"""What the equalities say about Tr X."""

import math
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor

from ..runtime import deadline
from .constraints import Constraints
from .free import FreeVariables
from .precision import ROUNDINGS

EXACT_ERROR = 1e-10  # of a trace that exact data implies; it covers the least-squares solve
_IDENTITY_ERROR = 1e-12  # of an entry, at which refining the weights stops
_HOPELESS = 0.2  # of an entry, once the least-squares solve has settled
_REFINEMENTS, _MOST_STEPS = 4, 5000  # of the least-squares solve; exact data needs one or two short passes
# Rows that differ only by rounding span a direction of noise. Damping keeps it out, and so does a limit on how far
# the terms of the identity may cancel.
_DAMPING, _MOST_DAMPING, _MOST_CANCELLATION = 100, 1e-2, 1e3
_PASS_COST = 20  # multiplications of the compiled kernel, for each entry in a step of that solve


class TraceWeights(NamedTuple):
    """The y with Σ y_i A_i = I over the equalities, to within `error` in norm, so that Tr X is about y·b."""

    weights: Tensor
    error: float


class TraceRange(NamedTuple):
    low: float = 0.0
    high: float = math.inf
    is_claim: bool = False  # `high` is the user's trace_bound, which no constraint implies

    @property
    def is_fixed(self) -> bool:
        return 0 < self.high <= self.low * (1 + 3 * EXACT_ERROR)

    def least_product(self, eigenvalue: float) -> float:
        """The least Tr[SX] for a matrix S whose spectrum starts at `eigenvalue`."""
        trace = self.high if eigenvalue < 0 else self.low
        return eigenvalue * trace if trace else 0.0


_known: WeakKeyDictionary[Constraints, TraceWeights | None] = WeakKeyDictionary()  # layers ask at every call


def trace_weights(constraints: Constraints, free: FreeVariables | None = None) -> TraceWeights | None:
    if free is not None:
        return _fitted(constraints, free)
    if constraints not in _known:
        _known[constraints] = _found(constraints)
    return _known[constraints]


def rescaled(constraints: Constraints, factors: Tensor) -> Constraints:
    """`constraints.scaled(factors)`, whose weights need not be fitted again."""
    scaled, known = constraints.scaled(factors), trace_weights(constraints)
    _known[scaled] = known and known._replace(weights=known.weights / factors)
    return scaled


def _found(constraints: Constraints) -> TraceWeights | None:
    """The two usual answers need no fit: no equality reads some diagonal entry, or sums of them split the trace."""
    (owners, rows, columns), values, count = constraints.index, constraints.values, len(constraints)
    on_diagonal = ((rows == columns) & ~constraints.is_inequality[owners]).nonzero()[:, 0]
    lengths, (owners, rows, values) = (
        torch.bincount(owners, minlength=count),
        (each[on_diagonal] for each in (owners, rows, values)),
    )
    if not len(constraints.owners) and not torch.bincount(rows, minlength=constraints.size).all():
        return None
    common = values.new_zeros(count).scatter_reduce_(0, owners, values, "amax", include_self=False)
    is_sum = (torch.bincount(owners[values == common[owners]], minlength=count) == lengths) & (common != 0)
    is_sum[constraints.owners] = False
    if (torch.bincount(rows[is_sum[owners]], minlength=constraints.size) == 1).all():
        return TraceWeights(torch.where(is_sum, 1 / common, 0), EXACT_ERROR)
    return _fitted(constraints, None)


def _fitted(constraints: Constraints, free: FreeVariables | None) -> TraceWeights | None:
    from scipy.sparse import diags_array, hstack
    from scipy.sparse.linalg import LinearOperator, lsqr

    matrix, (rows, columns), _ = constraints.table
    identity = (rows == columns).astype(float)
    units = (~constraints.is_inequality / constraints.frobenius).cpu().numpy()
    if not (abs(matrix).T @ units)[rows == columns].all():
        return None
    if free is not None:  # the weights must cancel the free variables
        matrix, identity = hstack([matrix, free.columns]), np.pad(identity, (0, len(free.cost)))
    matrix = (diags_array(units) @ matrix).T.tocsr()
    precision, steps = constraints.precision.cpu().numpy() * (units > 0), min(4 * len(units) + 10, _MOST_STEPS)
    weights, residual, damping = np.zeros(len(units)), identity, min(_DAMPING * precision.max(), _MOST_DAMPING)

    def times(vector: np.ndarray) -> np.ndarray:
        deadline.check(deadline.multiplying(_PASS_COST * matrix.nnz, torch.device("cpu")))
        return matrix @ vector

    operator = LinearOperator(matrix.shape, times, matrix.T.__matmul__, dtype=float)
    for _ in range(_REFINEMENTS):
        change, _, taken = lsqr(operator, residual, damp=damping, atol=1e-14, btol=1e-14, conlim=0, iter_lim=steps)[:3]
        earlier, weights = float(np.linalg.norm(residual)), weights + change
        residual = identity - matrix @ weights
        if np.abs(residual).max() > _HOPELESS and (taken < steps or np.linalg.norm(residual) > 0.9 * earlier):
            return None
        if np.abs(residual).max() < _IDENTITY_ERROR:
            break
    rounding = (abs(matrix) @ (np.abs(weights) * precision)).max()
    if rounding > max(_MOST_CANCELLATION * precision.max(), EXACT_ERROR):
        return None
    if np.abs(residual).max() < _IDENTITY_ERROR:
        return TraceWeights(constraints.values.new_tensor(weights * units), EXACT_ERROR)
    if free is not None or np.abs(residual).max() > ROUNDINGS * rounding:
        return None
    sizes = np.abs(residual)
    error = float((np.bincount(rows, sizes) + np.bincount(columns, sizes * (rows != columns))).max()) + EXACT_ERROR
    return TraceWeights(torch.from_numpy(weights * units).to(constraints.values), error) if error < 0.5 else None
