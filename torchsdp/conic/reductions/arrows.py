"""Writes second-order cones as semidefinite ones: u v ≥ ‖w‖² says that the arrow matrix [[v, wᵀ], [w, u I]] ⪰ 0.

A long w would give a large matrix, so it is cut into pieces. Each piece has a new variable for its corner, and the
corners add up to at most v.
"""

import numpy as np
from scipy import sparse

from ..cones import Cone, Nonnegative, Product, SecondOrder, Semidefinite
from ..model import ConicModel
from .base import MixedRows
from .rows import RowSums

Array = np.ndarray

# An arrow of order k has k²/2 entries, and each piece costs a variable. These lengths of w keep both small.
_LONGEST_ARROW = 22
_LONGEST_PIECE = 8


def _add_arrows(sums: RowSums, corners: Array, diagonals: Array, sides: Array) -> Semidefinite:
    """An arrow for each row of `sides`."""
    cone = Semidefinite(len(sides), sides.shape[1] + 1)
    firsts = cone.length * np.arange(cone.count)[:, None]
    shaft = np.arange(1, cone.order)
    sums.add(firsts, corners[:, None])
    sums.add(firsts + shaft, sides)
    sums.add(firsts + cone.place(shaft, shaft), diagonals[:, None])
    sums.count += cone.size
    return cone


def as_semidefinite(model: ConicModel) -> MixedRows | None:
    if not any(isinstance(part, SecondOrder) for part in model.cone.parts):
        return None
    equalities, inequalities, *_ = model.cone.parts
    linear = RowSums()
    matrices = RowSums()
    linear.copy(np.arange(equalities.size + inequalities.size))
    cones: list[Cone] = []
    sources = len(model.b)  # A source beyond the model's own rows stands for a new variable.
    for part, rows in list(model.cone)[2:]:
        if not isinstance(part, SecondOrder):
            matrices.copy(np.arange(rows.start, rows.stop))
            cones.append(part)
            continue
        own = np.arange(rows.start, rows.stop).reshape(part.count, part.length)
        u = own[:, 0]
        v = own[:, 1]
        w = own[:, 2:]
        if w.shape[1] <= _LONGEST_ARROW:
            cones.append(_add_arrows(matrices, v, u, w))
            continue
        pieces = np.array_split(w, -(-w.shape[1] // _LONGEST_PIECE), axis=1)
        corners = sources + np.arange(len(pieces) * part.count).reshape(len(pieces), part.count)
        sources += corners.size
        for length in sorted({piece.shape[1] for piece in pieces}):
            alike = [number for number, piece in enumerate(pieces) if piece.shape[1] == length]
            sides = np.concatenate([pieces[number] for number in alike])
            cones.append(_add_arrows(matrices, corners[alike].ravel(), np.tile(u, len(alike)), sides))
        linear.add(np.arange(part.count), v)
        linear.add(np.arange(part.count), corners, -1.0)
        linear.count += part.count

    added = sources - len(model.b)
    mixing = RowSums.stacked([linear, matrices], sources)
    arrows = ConicModel(
        P=sparse.block_diag([model.P, sparse.csr_array((added, added))], format="csr"),
        c=np.pad(model.c, (0, added)),
        offset=model.offset,
        A=mixing @ sparse.block_diag([model.A, -sparse.eye_array(added)], format="csr"),
        b=mixing @ np.pad(model.b, (0, added)),
        cone=Product((equalities, Nonnegative(linear.count - equalities.size), *cones)),
    )
    return MixedRows(arrows, mixing[:, : len(model.b)], len(model.c))
