"""A lower bound on λ_min from the Lanczos iteration on fresh Gaussian probes Z, taken as one long vector.

Let T be the tridiagonal matrix after k steps, θ a number below its spectrum, and x = (T − θ)⁻¹e₁. For an eigenvector u
with eigenvalue at most θ, the recurrence gives ‖Zᵀu‖ ≤ ‖Z‖ (β_k |x_k| + ε ‖x‖₁), where ε is one step's rounding
error: the entries of x only shrink as θ falls. But ‖Zᵀu‖² is χ², and so exceeds a low quantile. Where the two
disagree there is no such u. That needs no orthogonality, and one event on Z covers every θ and every k.

The argument for a single vector in exact arithmetic is that of van Dorsselaer, Hochstenbach and van der Vorst (2001).
"""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ... import kernels
from ...runtime import clock, deadline
from ...runtime.arithmetic import EPSILON
from ..operators import Operator, SparseOperator
from .settings import FAILURE_PROBABILITY, SETTINGS

# The probes fill one cache line. Twice as many would save only a fifth of the steps.
COLUMNS = 8
# This generously covers the error in the vectors' unit length, and in the tridiagonal solve.
_NORM_ERROR = 1 + 1e-6
# `best` halves the logarithm of a range of 1e16 this many times, which leaves five digits.
_BISECTIONS = 24


def product_error(operator: Operator) -> float:
    """A bound on the relative rounding error of one product: machine epsilon for each term of the longest sum."""
    longest_sum = operator.size
    if isinstance(operator, SparseOperator) and operator.matrix.low_rank is None:
        longest_sum = int(operator.matrix.pattern.offsets.diff().max())
    return (longest_sum + 8) * EPSILON


class KrylovProof:
    """One Lanczos run, which can be continued and asked what it proves.

    `norm` bounds the spectral norm of the operator's absolute values. What it proves is false with `probability`.
    """

    def __init__(self, operator: Operator, norm: float, generator: np.random.Generator, probability: float) -> None:
        from scipy.special import gammaincinv

        self.size = operator.size
        self.is_exhausted = False
        self._norm = norm
        # Beside the product, a step has a few vector operations.
        self._step_error = (product_error(operator) + 32 * EPSILON) * norm
        is_plain_sparse = isinstance(operator, SparseOperator) and operator.matrix.low_rank is None
        is_compiled = is_plain_sparse and kernels.has_cpu_kernel(torch.empty(0, device=operator.device))
        self._iteration = (_CompiledIteration if is_compiled else _PortableIteration)(operator, generator)
        chi_squared_quantile = 2 * gammaincinv(COLUMNS / 2, probability)
        self._least_overlap = math.sqrt(chi_squared_quantile) / self._iteration.start_norm
        self._diagonal = np.zeros(0)
        self._couplings = np.zeros(0)

    @property
    def steps(self) -> int:
        return len(self._diagonal)

    def advance(self, steps: int) -> None:
        if self.is_exhausted:
            return
        diagonal, couplings = self._iteration.advance(steps)
        # After a coupling that vanishes, the steps are rounding noise or 0/0.
        breakdowns = np.flatnonzero(~(couplings > 8 * EPSILON * self._norm))
        self.is_exhausted = len(breakdowns) > 0
        count = breakdowns[0] + 1 if self.is_exhausted else steps
        self._diagonal = np.concatenate([self._diagonal, diagonal[:count]])
        self._couplings = np.concatenate([self._couplings, couplings[:count]])
        if not np.isfinite(self._diagonal).all():
            raise ValueError("the operator's products are not finite; rescale it")

    def estimate(self) -> float:
        """The lowest Ritz value, which lies above λ_min."""
        from scipy.linalg import eigvalsh_tridiagonal

        return float(eigvalsh_tridiagonal(self._diagonal, self._couplings[:-1], "i", (0, 0), check_finite=False)[0])

    def refutes(self, level: float) -> bool:
        """Whether a Ritz value, and so λ_min, lies below `level`."""
        return self._resolvent_column(level) is None

    def proves(self, level: float) -> bool:
        """Whether λ_min exceeds `level`."""
        x = self._resolvent_column(level)
        if x is None:
            return False
        rounding = self._step_error + 4 * EPSILON * abs(level)
        largest_overlap = self._couplings[-1] * x[-1] + rounding * x.sum()
        return bool(_NORM_ERROR * largest_overlap < self._least_overlap)

    def best(self) -> float:
        """Nearly the highest level that is proved so far, or −∞."""
        estimate = self.estimate()
        too_near = EPSILON * self._norm
        far_enough = 4 * self._norm
        if not self.proves(estimate - far_enough):
            return -math.inf
        for _ in range(_BISECTIONS):
            middle = math.sqrt(too_near) * math.sqrt(far_enough)
            if self.proves(estimate - middle):
                far_enough = middle
            else:
                too_near = middle
        return estimate - far_enough

    def _resolvent_column(self, level: float) -> np.ndarray | None:
        """|(T − level)⁻¹e₁|, or None if T − level is not positive definite."""
        from scipy.linalg.lapack import dptsv

        # LAPACK's wrapper takes no empty array, so the system gets a last row that is coupled to nothing.
        diagonal = np.append(self._diagonal - level, 1.0)
        couplings = np.append(self._couplings[:-1], 0.0)
        first_unit_vector = np.zeros(self.steps + 1)
        first_unit_vector[0] = 1
        *_, x, failed = dptsv(diagonal, couplings, first_unit_vector)
        return None if failed else np.abs(x[:-1])


class KrylovProofs:
    """Any number of proofs. The k-th gets 1/(k(k + 1)) of FAILURE_PROBABILITY, and those shares add up to 1."""

    def __init__(self, seed: int) -> None:
        # The probes must not depend on the matrix, so they come from a stream that no method draws from.
        self._generator = np.random.default_rng([seed, 0xB0D])
        self._count = 0

    @torch.no_grad()
    def run(
        self, operator: Operator, norm: float, is_done: Callable[[KrylovProof], bool], max_steps: int
    ) -> KrylovProof:
        self._count += 1
        probability = FAILURE_PROBABILITY / (self._count * (self._count + 1))
        return self.resume(KrylovProof(operator, norm, self._generator, probability), is_done, max_steps)

    @torch.no_grad()
    def resume(self, proof: KrylovProof, is_done: Callable[[KrylovProof], bool], max_steps: int) -> KrylovProof:
        """Take at least one more step. A proof that the deadline cuts short still holds for what it has shown."""
        shortest_run = min(2 + SETTINGS.rows_between_tests // proof.size, SETTINGS.max_early_steps_between_tests)
        while True:
            began = clock.now()
            steps = max(shortest_run, int(SETTINGS.test_growth * proof.steps))
            proof.advance(max(1, min(steps, max_steps - proof.steps)))
            if proof.is_exhausted or proof.steps >= max_steps or is_done(proof):
                return proof
            if deadline.is_overdue(clock.now() - began):
                return proof


class _PortableIteration:
    """The three-term recurrence in torch operations. `advance` gives the new diagonal entries and couplings of T."""

    def __init__(self, operator: Operator, generator: np.random.Generator) -> None:
        start = torch.from_numpy(generator.standard_normal((operator.size, COLUMNS))).to(operator.device)
        self.start_norm = float(start.norm())
        self._operator = operator
        self._vector = start / self.start_norm
        self._previous = torch.zeros_like(start)
        self._coupling = start.new_zeros(())

    def advance(self, steps: int) -> tuple[np.ndarray, np.ndarray]:
        coefficients: list[Tensor] = []
        for _ in range(steps):
            product = self._operator.matmul(self._vector).addcmul(self._previous, self._coupling, value=-1)
            overlap = torch.dot(product.flatten(), self._vector.flatten())
            self._coupling = product.addcmul_(self._vector, overlap, value=-1).norm()
            self._previous = self._vector
            self._vector = product.div_(self._coupling)
            coefficients += [overlap, self._coupling]
        diagonal, couplings = torch.stack(coefficients).cpu().numpy().reshape(-1, 2).T
        return diagonal, couplings


class _CompiledIteration:
    """The same recurrence on the CPU's kernel, which shares the rows among threads in chunks."""

    def __init__(self, operator: Operator, generator: np.random.Generator) -> None:
        from ...kernels import phases
        from ...kernels.cpu import padded_csr
        from ...kernels.simd import aligned

        assert isinstance(operator, SparseOperator)
        matrix = operator.matrix
        offsets, columns = padded_csr(matrix.pattern)
        values = matrix.values.detach().contiguous().numpy()
        diagonal = matrix.diagonal.detach().contiguous().numpy()
        self._matrix = offsets, columns, values, diagonal
        self._chunks = phases.chunks([range(operator.size)], offsets, 1)
        self._steps = 0
        self._last_two_vectors = aligned(2 * operator.size * COLUMNS, np.float64, np.zeros).reshape(2, -1)
        start = generator.standard_normal(out=self._last_two_vectors[0])
        self.start_norm = float(torch.from_numpy(start).norm())
        # For each step, this holds each chunk's part of the squared coupling and of the diagonal entry.
        self._partial_sums = np.zeros((2, 2, len(self._chunks)))
        self._partial_sums[:, 0, 0] = self.start_norm**2

    def advance(self, steps: int) -> tuple[np.ndarray, np.ndarray]:
        from ...kernels import phases
        from ...kernels.compiled_block_lanczos import advance

        first = self._steps
        last = self._steps = first + steps
        sums = self._partial_sums = np.concatenate([self._partial_sums, np.zeros((steps, 2, len(self._chunks)))])
        phases.run(advance, self._chunks, *self._matrix, self._last_two_vectors, sums, first, last)
        return sums[first + 1 : last + 1, 1].sum(1), np.sqrt(sums[first + 2 : last + 2, 0].sum(1))
