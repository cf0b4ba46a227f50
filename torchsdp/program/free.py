"""Free variables z, which add c·z to the cost and B z to the constraints."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .precision import LEAST_PRECISION, ROUNDINGS

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# Each connected part of B is factored densely, and may have this many entries.
_MOST_DENSE_ENTRIES = 10**7
# Solving an inequality for z takes a slack variable, so it counts this little, and equalities go first.
_INEQUALITY_WEIGHT = 1e-3


class Pivots(NamedTuple):
    """A largest invertible submatrix of B."""

    rows: np.ndarray
    columns: np.ndarray
    inverse: "csr_array"


@dataclass(frozen=True, eq=False)
class FreeVariables:
    """On the host, since all that is done with them is sparse elimination."""

    cost: np.ndarray
    columns: "csr_array"  # B, of shape (m, f)
    precision: float
    pivots: Pivots

    @classmethod
    def of(
        cls, cost: np.ndarray, columns: "csr_array", precision: float, scales: np.ndarray, is_inequality: np.ndarray
    ) -> "FreeVariables | None":
        """None if they are too entangled to factor, or if some z changes the cost and no constraint.

        `scales` are the sizes of the constraints.
        """
        from scipy.linalg import qr
        from scipy.sparse import block_diag, csr_array

        tolerance = ROUNDINGS * max(precision, LEAST_PRECISION)
        weights = np.where(is_inequality, _INEQUALITY_WEIGHT, 1.0)
        chosen = [np.zeros((2, 0), np.int64)]
        inverses = [csr_array((0, 0))]
        for rows, variables in _connected_parts(columns):
            if len(rows) * len(variables) > _MOST_DENSE_ENTRIES:
                return None
            part = columns[rows][:, variables].toarray()
            even = part / scales[rows, None]
            even /= np.linalg.norm(even, axis=0)
            triangle, order = qr(even, mode="r", pivoting=True)
            basic = order[: np.count_nonzero(np.abs(triangle.diagonal()) > tolerance)]
            solved = qr((even[:, basic] * weights[rows, None]).T, mode="r", pivoting=True)[1][: len(basic)]
            chosen.append(np.stack([rows[solved], variables[basic]]))
            inverses.append(np.linalg.inv(part[np.ix_(solved, basic)]))
        rows, variables = np.concatenate(chosen, axis=1)
        pivots = Pivots(rows, variables, csr_array(block_diag(inverses)))
        prices = pivots.inverse.T @ cost[variables]
        left_over = cost - columns[rows].T @ prices
        sizes = np.abs(cost) + abs(columns[rows]).T @ np.abs(prices)
        left_over[variables] = 0
        return cls(cost, columns, precision, pivots) if (np.abs(left_over) <= tolerance * sizes).all() else None


def _connected_parts(matrix: "csr_array") -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The rows and the columns of each part that has an entry."""
    from scipy.sparse import block_array, csgraph

    height = matrix.shape[0]
    labels = csgraph.connected_components(block_array([[None, matrix], [matrix.T, None]]), directed=False)[1]
    order = np.flatnonzero(np.bincount(labels)[labels] > 1)
    order = order[np.argsort(labels[order], kind="stable")]
    for members in np.split(order, np.flatnonzero(np.diff(labels[order])) + 1) if len(order) else ():
        yield members[members < height], members[members >= height] - height
