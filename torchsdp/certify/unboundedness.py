"""An R ⪰ 0 with A(R) = 0 and Tr[CR] < 0 can be added to a feasible X without end.

Each A_i(R) must cancel among its own terms. Against the norm of A_i, a bounded problem with one small coefficient
would pass.
"""

import math

import torch
from torch import Tensor

from ..linalg.psd import DenseGibbs, FactorGibbs
from ..program.maps import ConstraintMap
from ..program.precision import ROUNDINGS, relative_errors
from ..program.program import Program
from ..runtime import checks

# Each A_i(R) must cancel to this share of its terms, which is what exact data may miss by elsewhere too.
CANCELLATION = 1e-10
# The cost must fall by this share of its terms, which is far more than those misses could be worth.
_LEAST_GAIN = 1e-7
# Rows below each of these shares of the largest are dropped in turn. They may be what b left in a growing X.
_STRAY_SHARES = (1e-4, 1e-8, 1e-12, 0.0)
# A ray of up to this many entries is returned as a dense matrix, whatever its blocks.
_DENSE_ENTRIES = 2**24


def improving_ray(program: Program, grown: DenseGibbs, cancellation: float = CANCELLATION) -> DenseGibbs | None:
    """A ray of unit trace, from a positive semidefinite X that has grown along one."""
    diagonal = grown.diagonal()
    if program.trace is not None or not 0 < float(diagonal.max()) < math.inf:
        return None
    constraints = program.constraints
    cost = program.cost
    constraint_map = ConstraintMap(constraints, program.size)
    size_map = ConstraintMap(abs(constraints), program.size)
    cost_errors = relative_errors(cost.values.double(), cost.values.dtype)
    least_gain = max(_LEAST_GAIN, ROUNDINGS * float(cost_errors.max())) if len(cost_errors) else _LEAST_GAIN

    rows, columns = grown.blocks.coordinates()
    for share in _STRAY_SHARES:
        is_kept = diagonal > share * diagonal.max()
        ray = DenseGibbs(grown.blocks, grown.flat * (is_kept[rows] & is_kept[columns]) / diagonal[is_kept].sum())
        # No entry of the ray is larger than √(R_ii R_jj), so this matrix gives the sizes of the terms.
        envelope = FactorGibbs.of(ray.diagonal().sqrt()[:, None])
        cost_terms = abs(cost).value(envelope) if cost.operator is None else float(cost.row_norms.norm())
        misses = constraints.violation(constraint_map(ray)).abs()
        cancels = bool((misses <= cancellation * size_map(envelope)).all())
        if cancels and -cost.value(ray) > least_gain * cost_terms:
            return ray
    return None


def as_certificate(ray: DenseGibbs, is_linear: bool) -> Tensor:
    """The ray as the user gets it: a vector, a dense matrix, or a sparse one if it is large and mostly zeros."""
    if is_linear:
        return ray.diagonal()
    if ray.size**2 <= max(4 * len(ray.flat), _DENSE_ENTRIES):
        return ray.to_dense()
    return checks.sparse_coo(torch.stack(ray.blocks.coordinates()), ray.flat, (ray.size, ray.size)).coalesce()
