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

# A trace that exact data implies has this relative error, which covers the least-squares solve.
EXACT_ERROR = 1e-10
# Refining the weights stops once no entry of the identity errs by more than this.
_IDENTITY_ERROR = 1e-12
# If an entry still errs by this much once the solve has settled, the constraints don't give the identity.
_HOPELESS = 0.2
# The least-squares solve has at most this many passes, of this many steps. Exact data needs one or two short ones.
_REFINEMENTS = 4
_MOST_STEPS = 5000
# Rows that differ only by rounding span a direction of noise. Damping keeps it out, and so does a limit on how far
# the terms of the identity may cancel.
_DAMPING = 100
_MOST_DAMPING = 1e-2
_MOST_CANCELLATION = 1e3
# A step of that solve costs this many multiplications of the compiled kernel for each entry. Fitted.
_PASS_COST = 20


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


# Layers ask at every call.
_known: WeakKeyDictionary[Constraints, TraceWeights | None] = WeakKeyDictionary()


def trace_weights(constraints: Constraints, free: FreeVariables | None = None) -> TraceWeights | None:
    if free is not None:
        return _fitted(constraints, free)
    if constraints not in _known:
        _known[constraints] = _found(constraints)
    return _known[constraints]


def rescaled(constraints: Constraints, factors: Tensor) -> Constraints:
    """`constraints.scaled(factors)`, whose weights need not be fitted again."""
    scaled = constraints.scaled(factors)
    known = trace_weights(constraints)
    _known[scaled] = known and known._replace(weights=known.weights / factors)
    return scaled


def _found(constraints: Constraints) -> TraceWeights | None:
    """The two usual answers need no fit: no equality reads some diagonal entry, or sums of them split the trace."""
    owners, rows, columns = constraints.index
    values = constraints.values
    count = len(constraints)
    on_diagonal = ((rows == columns) & ~constraints.is_inequality[owners]).nonzero()[:, 0]
    lengths = torch.bincount(owners, minlength=count)
    owners, rows, values = (each[on_diagonal] for each in (owners, rows, values))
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
    if free is not None:
        # The weights must cancel the free variables.
        matrix = hstack([matrix, free.columns])
        identity = np.pad(identity, (0, len(free.cost)))
    matrix = (diags_array(units) @ matrix).T.tocsr()
    precision = constraints.precision.cpu().numpy() * (units > 0)
    steps = min(4 * len(units) + 10, _MOST_STEPS)
    weights = np.zeros(len(units))
    residual = identity
    damping = min(_DAMPING * precision.max(), _MOST_DAMPING)

    def times(vector: np.ndarray) -> np.ndarray:
        deadline.check(deadline.multiplying(_PASS_COST * matrix.nnz, torch.device("cpu")))
        return matrix @ vector

    operator = LinearOperator(matrix.shape, times, matrix.T.__matmul__, dtype=float)
    for _ in range(_REFINEMENTS):
        change, _, taken = lsqr(operator, residual, damp=damping, atol=1e-14, btol=1e-14, conlim=0, iter_lim=steps)[:3]
        earlier = float(np.linalg.norm(residual))
        weights = weights + change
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
