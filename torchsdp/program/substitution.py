"""Eliminates free variables: each is solved for in one row, and substituted into the other rows and the cost.

The rows are T v + B z = b and the cost is q·v + c·z, with z free. Let R be the pivot rows, and let B_R be their
invertible submatrix on the pivot columns. Those variables are then B_R⁻¹ (b_R − the rest of the rows R).
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from .free import Pivots
from .precision import ROUNDINGS

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# The relative error of a small inverse and of a product with it.
OWN_PRECISION = 16 * float(np.finfo(float).eps)


@dataclass(frozen=True, eq=False)
class Substitution:
    pivots: Pivots
    is_left: np.ndarray  # This marks the rows that are no pivots.
    # For each row that is left, the pivot columns cancel in this combination of the earlier rows.
    combinations: "csr_array"
    prices: np.ndarray  # These multipliers cancel the cost of the pivot columns.

    @classmethod
    def of(cls, columns: "csr_array", cost: np.ndarray, pivots: Pivots) -> "Substitution":
        """From B and c."""
        from scipy.sparse import csr_array

        count = columns.shape[0]
        is_left = np.ones(count, bool)
        is_left[pivots.rows] = False
        left = np.flatnonzero(is_left)
        shares = _product(columns[left][:, pivots.columns], pivots.inverse, OWN_PRECISION).tocoo()
        new_rows = np.concatenate([np.arange(len(left)), shares.coords[0]])
        old_rows = np.concatenate([left, pivots.rows[shares.coords[1]]])
        weights = np.concatenate([np.ones(len(left)), -shares.data])
        prices = np.zeros(count)
        prices[pivots.rows] = pivots.inverse.T @ cost[pivots.columns]
        return cls(pivots, is_left, csr_array((weights, (new_rows, old_rows)), shape=(len(left), count)), prices)

    def entries_after(self, matrix: "csr_array") -> int:
        """At most how many entries `reduce_rows` gives."""
        return int(np.diff(matrix.indptr)[self.combinations.indices].sum())

    def reduce_rows(self, matrix: "csr_array", precision: float = OWN_PRECISION) -> "csr_array":
        """T or B, with the pivot columns substituted."""
        return _product(self.combinations, matrix, precision)

    def reduce_right_side(self, b: np.ndarray, precision: float = OWN_PRECISION) -> np.ndarray:
        return _without_noise(self.combinations @ b, abs(self.combinations) @ np.abs(b), precision)

    def reduce_cost(self, cost: np.ndarray, matrix: "csr_array") -> np.ndarray:
        """q with T, or c with B. The cost also gains the constant prices·b."""
        terms = np.abs(cost) + abs(matrix).T @ np.abs(self.prices)
        return _without_noise(cost - matrix.T @ self.prices, terms, OWN_PRECISION)

    def restore_free(self, missing: np.ndarray) -> np.ndarray:
        """The pivot columns' variables, from what the rows lack without them."""
        return self.pivots.inverse @ missing[self.pivots.rows]

    def restore_ray(self, ray: np.ndarray) -> np.ndarray:
        return self.combinations.T @ ray

    def restore_dual(self, dual: np.ndarray) -> np.ndarray:
        return self.restore_ray(dual) + self.prices


def _without_noise(sums: np.ndarray, terms: np.ndarray, precision: float) -> np.ndarray:
    return sums * (np.abs(sums) > ROUNDINGS * precision * terms)


def _product(left: "csr_array", right: "csr_array", precision: float) -> "csr_array":
    """Without the entries that cancel to rounding, which would pass for data."""
    product = left @ right
    product = product.multiply(abs(product) > ROUNDINGS * precision * (abs(left) @ abs(right))).tocsr()
    product.eliminate_zeros()
    return product
