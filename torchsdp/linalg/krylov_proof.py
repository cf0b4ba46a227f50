"""A lower bound on λ_min from the Lanczos iteration on fresh Gaussian probes Z, taken as one long vector.

Let T be the tridiagonal matrix after k steps, θ a number below its spectrum, and x = (T − θ)⁻¹e₁. For an eigenvector u
with eigenvalue at most θ, the recurrence gives ‖Zᵀu‖ ≤ ‖Z‖ (β_k |x_k| + ε ‖x‖₁), where ε is one step's rounding
error: the entries of x only shrink as θ falls. But ‖Zᵀu‖² is χ², and so exceeds a low quantile. Where the two
disagree there is no such u. That needs no orthogonality, and one event on Z covers every θ and every k.
"""

import math

import numpy as np
import torch
from torch import Tensor

from .. import kernels
from .operators import Operator, SparseOperator

COLUMNS = 8  # one cache line. Twice as many would save only a fifth of the steps.
_EPSILON = torch.finfo(torch.float64).eps
_NORM_ERROR = 1 + 1e-6  # of the vectors' unit length and of the small solve, generously
_BISECTIONS = 24  # of the logarithm of the distance below the lowest Ritz value


def product_error(operator: Operator) -> float:
    """A bound on the relative rounding error of one product: machine epsilon per term of the longest sum."""
    terms = operator.size
    if isinstance(operator, SparseOperator) and operator.matrix.low_rank is None:
        terms = int(operator.matrix.pattern.offsets.diff().max())
    return (terms + 8) * _EPSILON


class KrylovProof:
    """`norm` bounds the spectral norm of the operator's absolute values. It fails with chance `probability`."""

    def __init__(self, operator: Operator, norm: float, generator: np.random.Generator, probability: float) -> None:
        from scipy.special import gammaincinv

        self.size, self._norm = operator.size, norm
        self._step_error = (product_error(operator) + 32 * _EPSILON) * norm
        is_compiled = isinstance(operator, SparseOperator) and operator.matrix.low_rank is None
        is_compiled = is_compiled and kernels.has_cpu_kernel(torch.empty(0, device=operator.device))
        self._iteration = (_Compiled if is_compiled else _Portable)(operator, generator)
        self._least_overlap = math.sqrt(2 * gammaincinv(COLUMNS / 2, probability)) / self._iteration.start_norm
        self._diagonal, self._couplings, self.is_exhausted = np.zeros(0), np.zeros(0), False

    @property
    def steps(self) -> int:
        return len(self._diagonal)

    def advance(self, steps: int) -> None:
        if self.is_exhausted:
            return
        diagonal, couplings = self._iteration.advance(steps)
        ended = np.flatnonzero(~(couplings > 8 * _EPSILON * self._norm))  # what follows is noise, or 0/0
        count, self.is_exhausted = ended[0] + 1 if len(ended) else steps, len(ended) > 0
        self._diagonal = np.concatenate([self._diagonal, diagonal[:count]])
        self._couplings = np.concatenate([self._couplings, couplings[:count]])
        if not np.isfinite(self._diagonal).all():
            raise ValueError("the operator's products are not finite; rescale it")

    def estimate(self) -> float:
        """The lowest Ritz value, which lies above λ_min."""
        from scipy.linalg import eigvalsh_tridiagonal

        diagonal, couplings = self._diagonal, self._couplings[:-1]
        return float(eigvalsh_tridiagonal(diagonal, couplings, "i", (0, 0), check_finite=False)[0])

    def refutes(self, level: float) -> bool:
        """Whether a Ritz value, and so λ_min, lies below `level`."""
        return self._solved(level) is None

    def _solved(self, level: float) -> np.ndarray | None:
        from scipy.linalg.lapack import dptsv

        diagonal, couplings, first = np.ones(
            (3, self.steps + 1)
        )  # a row more, since LAPACK's wrapper takes no empty array
        diagonal[:-1], couplings[:-2], couplings[-2], first[1:] = self._diagonal - level, self._couplings[:-1], 0, 0
        *_, x, failed = dptsv(diagonal, couplings[:-1], first)
        return None if failed else np.abs(x[:-1])

    def proves(self, level: float) -> bool:
        """Whether λ_min exceeds `level`."""
        if (x := self._solved(level)) is None:
            return False
        reach = self._couplings[-1] * x[-1] + (self._step_error + 4 * _EPSILON * abs(level)) * x.sum()
        return bool(_NORM_ERROR * reach < self._least_overlap)

    def best(self) -> float:
        """Nearly the highest level that is proved so far, or −∞."""
        estimate, near, far = self.estimate(), _EPSILON * self._norm, 4 * self._norm
        if not self.proves(estimate - far):
            return -math.inf
        for _ in range(_BISECTIONS):
            middle = math.sqrt(near) * math.sqrt(far)
            near, far = (near, middle) if self.proves(estimate - middle) else (middle, far)
        return estimate - far


class _Portable:
    def __init__(self, operator: Operator, generator: np.random.Generator) -> None:
        start = torch.from_numpy(generator.standard_normal((operator.size, COLUMNS))).to(operator.device)
        self._operator, self.start_norm = operator, float(start.norm())
        self._vector, self._previous, self._coupling = start / self.start_norm, torch.zeros_like(start), start[0, 0] * 0

    def advance(self, steps: int) -> tuple[np.ndarray, np.ndarray]:
        found: list[Tensor] = []
        for _ in range(steps):
            product = self._operator.matmul(self._vector).addcmul(self._previous, self._coupling, value=-1)
            overlap = torch.dot(product.flatten(), self._vector.flatten())
            self._coupling = product.addcmul_(self._vector, overlap, value=-1).norm()
            self._previous, self._vector = self._vector, product.div_(self._coupling)
            found += [overlap, self._coupling]
        diagonal, couplings = torch.stack(found).cpu().numpy().reshape(-1, 2).T
        return diagonal, couplings


class _Compiled:
    def __init__(self, operator: Operator, generator: np.random.Generator) -> None:
        from ..kernels import phases
        from ..kernels.cpu import padded_csr
        from ..kernels.simd import aligned

        assert isinstance(operator, SparseOperator)
        matrix, size = operator.matrix, operator.size
        offsets, columns = padded_csr(matrix.pattern)
        self._plan, self._steps = phases.chunks([range(size)], offsets, 1), 0
        self._matrix = (
            offsets,
            columns,
            *(part.detach().contiguous().numpy() for part in (matrix.values, matrix.diagonal)),
        )
        self._blocks = aligned(2 * size * COLUMNS, np.float64, np.zeros).reshape(2, -1)
        self.start_norm = float(torch.from_numpy(generator.standard_normal(out=self._blocks[0])).norm())
        self._sums = np.zeros((2, 2, len(self._plan)))
        self._sums[:, 0, 0] = self.start_norm**2

    def advance(self, steps: int) -> tuple[np.ndarray, np.ndarray]:
        from ..kernels import phases
        from ..kernels.compiled_block_lanczos import advance

        first, last = self._steps, self._steps + steps
        self._sums, self._steps = np.concatenate([self._sums, np.zeros((steps, *self._sums.shape[1:]))]), last
        phases.run(advance, self._plan, *self._matrix, self._blocks, self._sums, first, last)
        return self._sums[first + 1 : last + 1, 1].sum(1), np.sqrt(self._sums[first + 2 : last + 2, 0].sum(1))
