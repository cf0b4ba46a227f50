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

CANCELLATION = 1e-10  # what exact data may miss by elsewhere too
_LEAST_GAIN = 1e-7  # of the cost's terms, and so far more than the misses could be worth
_STRAY = (1e-4, 1e-8, 1e-12, 0.0)  # of the largest diagonal entry; smaller rows may be what b left in a growing X


def improving_ray(program: Program, grown: DenseGibbs, cancellation: float = CANCELLATION) -> DenseGibbs | None:
    """Of unit trace, from a positive semidefinite X that has grown along one."""
    if program.trace is not None:
        return None
    constraints, cost, (rows, columns) = program.constraints, program.cost, grown.blocks.coordinates()
    measure, absolute = (ConstraintMap(each, program.size) for each in (constraints, abs(constraints)))
    errors = relative_errors(cost.values.double(), cost.values.dtype)
    least_gain, diagonal = max(_LEAST_GAIN, ROUNDINGS * float(errors.max()) if len(errors) else 0), grown.diagonal()
    if not 0 < float(diagonal.max()) < math.inf:
        return None
    for stray in _STRAY:
        kept = diagonal > stray * diagonal.max()
        ray = DenseGibbs(grown.blocks, grown.flat * (kept[rows] & kept[columns]) / diagonal[kept].sum())
        largest = FactorGibbs.of(ray.diagonal().sqrt()[:, None])  # no entry of the ray is larger than this one's
        size = abs(cost).value(largest) if cost.operator is None else float(cost.row_norms.norm())
        cancels = bool((constraints.violation(measure(ray)).abs() <= cancellation * absolute(largest)).all())
        if cancels and -cost.value(ray) > least_gain * size:
            return ray
    return None


def as_certificate(ray: DenseGibbs, is_linear: bool) -> Tensor:
    if is_linear:
        return ray.diagonal()
    if ray.size**2 <= max(4 * len(ray.flat), 2**24):
        return ray.to_dense()
    return checks.sparse_coo(torch.stack(ray.blocks.coordinates()), ray.flat, (ray.size, ray.size)).coalesce()
