"""Solves (P + AᵀR A) Δ = g for a diagonal R, at every step. The structure decides how.

Most rows of a typical model have one or two entries: those of a matrix variable, of limits on its entries, and of ℓ1
terms. With P they give a matrix H that is diagonal, or has tiny blocks. The few *long* rows L come in by Woodbury's
formula, through the Schur complement R_L⁻¹ + L H⁻¹ Lᵀ. So limits and ℓ1 terms never enter a dense system.

Where H has no such blocks it gets a dense or a sparse Cholesky factor. If neither fits, conjugate gradients serve.
"""

import enum
import math

import numpy as np
import torch
from scipy import sparse
from scipy.sparse import csgraph
from torch import Tensor

from ...kernels import Pattern
from ...linalg.krylov import conjugate_gradients
from ...linalg.sparse_cholesky import SparseCholesky
from ...runtime import deadline
from ...runtime.memory import total_memory
from .factors import BlockInverter, DenseGram, Solver, dense_solver
from .matrices import as_tensor, squared_entries, with_rows_scaled
from .problem import SplitProblem
from .settings import SETTINGS

Array = np.ndarray

# The sparse factor solves for whole vectors of this many columns.
_LANES = 8


class Inversion(enum.Enum):
    """How H is inverted."""

    BLOCKS = enum.auto()
    DENSE = enum.auto()
    SPARSE = enum.auto()
    ITERATIVE = enum.auto()


class LinearSystem:
    """Chooses once from the structure, and then factors for any R.

    `solve_work` and `factor_work` are estimates, in multiplications at the speed of memory.
    """

    def __init__(self, problem: SplitProblem) -> None:
        self._device = problem.device
        self._P = problem.P
        self._A = problem.A
        self._lengths = np.diff(problem.A.indptr)
        deadline.check(deadline.sorting(2 * problem.A.nnz))
        self.inversion, self._is_long = self._choose()
        self._long = problem.A[np.flatnonzero(self._is_long)]
        self._long_tensor = as_tensor(self._long, self._device)
        self._long_columns = sparse.csr_array(self._long.T)
        self._long_transposed = as_tensor(self._long_columns, self._device)
        self._gram = DenseGram(problem) if self.inversion is Inversion.DENSE else None
        self._is_diagonal = self.inversion is Inversion.BLOCKS and self._labels.max() + 1 == len(self._labels)
        has_blocks = self.inversion is Inversion.BLOCKS and not self._is_diagonal
        self._blocks = BlockInverter(problem, self._is_long, self._labels) if has_blocks else None

    def _choose(self) -> tuple[Inversion, Array]:
        size = self._A.shape[1]
        lengths = self._lengths
        none = np.zeros(len(lengths), bool)
        cheap = SETTINGS.cheap_solve_per_entry * (self._A.nnz + self._P.nnz) + SETTINGS.cheap_solve
        tried = -1
        for longest_short in SETTINGS.short_row_lengths:
            is_long = lengths > longest_short
            count = int(is_long.sum())
            if count**2 > min(cheap, size**2 / 2):
                break
            if count > tried:
                tried = count
                self._labels = self._components(is_long)
                block_entries = int(np.square(np.bincount(self._labels)).sum())
                if block_entries <= SETTINGS.block_entries_per_variable * size + SETTINGS.few_block_entries:
                    self._set_work(2 * block_entries + count**2, count)
                    return Inversion.BLOCKS, is_long

        max_entries = SETTINGS.factor_memory_share * total_memory(self._device) / 8
        if size**2 > cheap and self._device.type == "cpu":
            is_long = lengths > max(SETTINGS.short_row_lengths[0], math.sqrt(size))
            count = int(is_long.sum())
            if (
                max(count * size, float(np.square(lengths[~is_long], dtype=float).sum()))
                <= min(max_entries, size**2) / 8
            ):
                self._order(is_long)
                entries = self._cholesky.entries
                if self._cholesky.work < math.inf and entries <= min(max_entries, size**2 / 4):
                    self._set_work(_LANES * entries + count**2, count)
                    self.factor_work += self._cholesky.work + count * entries
                    return Inversion.SPARSE, is_long
        if size**2 <= min(max_entries, SETTINGS.max_dense_order**2):
            self._set_work(size**2, size)
            return Inversion.DENSE, none
        self._set_work(2 * SETTINGS.typical_cg_steps * self._A.nnz, 0)
        return Inversion.ITERATIVE, none

    def _set_work(self, solve: float, dense_order: int) -> None:
        self.solve_work = solve
        self.factor_work = SETTINGS.factor_passes * self._A.nnz + solve + dense_order**3 / 3 / SETTINGS.dense_speedup

    def _components(self, is_long: Array) -> Array:
        """Of the graph in which P and the short rows join variables."""
        joins = self._A[np.flatnonzero(~is_long & (self._lengths > 1))]
        firsts = np.repeat(joins.indices[joins.indptr[:-1]], np.diff(joins.indptr))
        stars = sparse.csr_array((np.ones(joins.nnz), (firsts, joins.indices)), shape=self._P.shape)
        return csgraph.connected_components(stars + abs(self._P), directed=False)[1]

    def _order(self, is_long: Array) -> None:
        short = abs(self._A[np.flatnonzero(~is_long)])
        structure = sparse.csr_array(short.T @ short + abs(self._P) + sparse.eye_array(self._P.shape[0]))
        structure.sort_indices()
        self._entries = structure.tocoo().coords
        rows, columns = (torch.from_numpy(each).long() for each in self._entries)
        self._cholesky = SparseCholesky(Pattern(rows, columns, structure.shape))

    def factor(self, penalties: Array) -> Solver:
        """For R = diag(penalties)."""
        deadline.check(deadline.multiplying(self.factor_work, self._device))
        diagonal = self._diagonal(penalties)
        # A variable that nothing holds may move freely, so it gets the weight of a typical one.
        diagonal[diagonal <= 0] = diagonal.mean() or 1.0
        ridge = (SETTINGS.woodbury_ridge if self._is_long.any() else SETTINGS.ridge) * diagonal
        if self._gram is not None:
            matrix = self._gram(penalties)
            matrix.diagonal().add_(self._tensor(ridge))
            return dense_solver(matrix)
        if self._is_diagonal:
            short_diagonal = self._diagonal(penalties * ~self._is_long) + ridge
            return self._by_blocks(sparse.diags_array(1 / short_diagonal, format="csr"), penalties)
        if self._blocks is not None:
            return self._by_blocks(self._blocks(penalties, ridge), penalties)
        if self.inversion is Inversion.SPARSE:
            short = with_rows_scaled(self._A, np.sqrt(penalties))[np.flatnonzero(~self._is_long)]
            return self._by_sparse_factor(
                sparse.csr_array(short.T @ short + self._P + sparse.diags_array(ridge)), penalties
            )
        return self._by_conjugate_gradients(penalties, diagonal, ridge)

    def _diagonal(self, penalties: Array) -> Array:
        """Of P + AᵀR A. The squared entries are too large to keep."""
        return penalties @ squared_entries(self._A) + self._P.diagonal()

    def _tensor(self, array: Array) -> Tensor:
        return torch.from_numpy(array).to(self._device)

    def _by_blocks(self, inverse: sparse.csr_array, penalties: Array) -> Solver:
        is_diagonal = self._is_diagonal
        tensor = self._tensor(inverse.data) if is_diagonal else as_tensor(inverse, self._device)
        transposed = self._long_transposed
        if transposed.layout == torch.strided:
            coupling = self._long_tensor @ (tensor[:, None] * transposed if is_diagonal else tensor @ transposed)
        else:
            columns = (
                with_rows_scaled(self._long_columns, inverse.data) if is_diagonal else inverse @ self._long_columns
            )
            coupling = self._tensor((self._long @ columns).toarray())
        return self._with_long_rows(tensor.mul if is_diagonal else tensor.mv, coupling, penalties)

    def _with_long_rows(self, solve_short: Solver, coupling: Tensor, penalties: Array) -> Solver:
        """`coupling` is L H⁻¹ Lᵀ. The solver may change its argument."""
        if not len(coupling):
            return solve_short
        coupling.diagonal().add_(self._tensor(1 / penalties[self._is_long]))
        solve_schur = dense_solver(coupling)
        long = self._long_tensor
        transposed = self._long_transposed

        def solve(right: Tensor) -> Tensor:
            multipliers = solve_schur(long @ solve_short(right))
            return solve_short(right.addmv_(transposed, multipliers, alpha=-1))

        return solve

    def _by_sparse_factor(self, H: sparse.csr_array, penalties: Array) -> Solver:
        cholesky = self._cholesky
        factor = cholesky.factor(torch.from_numpy(H[self._entries]), torch.from_numpy(H.diagonal()))
        if factor is None:
            raise ArithmeticError("the splitting method's matrix is not positive definite")

        def solve_block(block: Tensor) -> Tensor:
            columns = block.shape[1]
            return cholesky.solve(factor, torch.nn.functional.pad(block, (0, -columns % _LANES)))[:, :columns]

        coupling = torch.zeros(0, 0, device=self._device)
        if self._long.shape[0]:
            coupling = self._long_tensor @ solve_block(torch.from_numpy(self._long.T.toarray(order="C")))
        return self._with_long_rows(lambda right: solve_block(right[:, None])[:, 0], coupling, penalties)

    def _by_conjugate_gradients(self, penalties: Array, diagonal: Array, ridge: Array) -> Solver:
        """The right side shrinks as the steps converge, so a fixed relative tolerance gives ever smaller errors."""
        rows = with_rows_scaled(self._A, np.sqrt(penalties))
        forward = as_tensor(rows, self._device)
        backward = as_tensor(rows.T, self._device)
        others = as_tensor(self._P + sparse.diags_array(ridge), self._device)
        preconditioner = self._tensor(diagonal)

        def product(vector: Tensor) -> Tensor:
            return backward @ (forward @ vector) + others @ vector

        return lambda right: (
            conjugate_gradients(
                product, right, tol=SETTINGS.cg_tol, max_steps=SETTINGS.max_cg_steps, diagonal=preconditioner
            ).solution
        )
