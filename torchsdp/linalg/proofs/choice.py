"""The one place that picks the kind of an eigenvalue proof.

A small matrix always gets a factorization, which cannot be wrong. A large one gets whichever proof takes least work.
"""

import enum
import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

from ...kernels import Pattern
from ..sparse_cholesky import SparseCholesky
from .settings import SETTINGS


class ProofKind(enum.Enum):
    DENSE = enum.auto()
    SPARSE = enum.auto()
    KRYLOV = enum.auto()


class ProofChoice(NamedTuple):
    kind: ProofKind
    work: float  # It is in vector operations.


class BlockSizes(NamedTuple):
    """Σ size³ and Σ size² over the diagonal blocks of a matrix."""

    cubes: int
    squares: int


def krylov_steps(width: float, slack: float) -> float:
    """About how many steps a Krylov proof takes to come within `slack`, on a spectrum of that width.

    The error of Lanczos's least Ritz value falls like exp(−c · steps · √(slack/width)).
    """
    return 4 * math.sqrt(width / max(slack, 1e-300))


def krylov_step_work(entries: int, rows: int) -> int:
    return entries + SETTINGS.krylov_row_passes * rows


class ProofChooser:
    """Chooses for any number of matrices with the same structure.

    Args:
        block_sizes: finds the sizes of the blocks. It is called at most once.
        step_work: the work of one Krylov step.
        pattern: where the entries lie, or None if a sparse factorization cannot serve.
    """

    def __init__(self, block_sizes: Callable[[], BlockSizes], step_work: float, pattern: Pattern | None = None) -> None:
        self._find_block_sizes = block_sizes
        self._step_work = step_work
        self._pattern = pattern
        self._cholesky: SparseCholesky | None = None

    @cached_property
    def _block_sizes(self) -> BlockSizes:
        return self._find_block_sizes()

    @property
    def is_small(self) -> bool:
        return self._block_sizes.cubes <= SETTINGS.small_cubes

    @property
    def cholesky(self) -> SparseCholesky:
        """The ordering behind a choice of the sparse proof."""
        assert self._cholesky is not None
        return self._cholesky

    def choose(self, steps: float, *, allows_sparse: bool = True) -> ProofChoice:
        """The cheapest proof, where a Krylov proof would take that many steps."""
        krylov = ProofChoice(ProofKind.KRYLOV, min(steps, SETTINGS.max_krylov_steps) * self._step_work)
        dense = ProofChoice(ProofKind.DENSE, self._dense_work())
        best = dense if self.is_small or dense.work < krylov.work else krylov
        if not allows_sparse:
            return best
        if self._cholesky is None and self._is_worth_ordering(best.work):
            assert self._pattern is not None
            self._cholesky = SparseCholesky(self._pattern, math.inf if self.is_small else best.work)
        if self._cholesky is None:
            return best
        # A sparse factorization turns dense where that pays, so it is never much worse than a dense one.
        is_cheapest = self._cholesky.work < (math.inf if self.is_small else best.work)
        return ProofChoice(ProofKind.SPARSE, self._cholesky.work) if is_cheapest else best

    def _dense_work(self) -> float:
        cubes, squares = self._block_sizes
        if squares > SETTINGS.max_dense_entries and not self.is_small:
            return math.inf
        return SETTINGS.dense_operation_work * cubes / 3 + SETTINGS.dense_passes * squares

    def _is_worth_ordering(self, other_work: float) -> bool:
        if self._pattern is None:
            return False
        cubes, squares = self._block_sizes
        if cubes <= SETTINGS.small_block**3 or len(self._pattern) >= SETTINGS.max_sparse_density * squares:
            return False
        rows = self._pattern.shape[0]
        ordering_work = min(
            SETTINGS.ordering_work_per_pair * rows**2,
            SETTINGS.ordering_steps * krylov_step_work(len(self._pattern), rows),
        )
        return self.is_small or ordering_work < SETTINGS.ordering_share * other_work
