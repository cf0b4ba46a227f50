"""Merges linear rows that say the same, as those of a symmetric matrix's two triangles do.

Equalities may also differ in their sign. The copies share the multiplier evenly, so a symmetric matrix gets a symmetric
one.
"""

import dataclasses

import numpy as np
from scipy import sparse

from ..cones import Nonnegative, Product, Zero
from ..model import ConicModel
from .base import MixedRows


def merge_copies(model: ConicModel) -> MixedRows | None:
    equalities, inequalities, *others = model.cone.parts
    count = equalities.size + inequalities.size
    is_equality = np.arange(count) < equalities.size
    # A last column tells the inequalities from the equalities, and from their own negatives.
    constants = sparse.csr_array(np.stack([model.b[:count], ~is_equality], axis=1))
    rows = sparse.hstack([model.A[:count], constants], format="csr")
    rows.sort_indices()

    # Equal rows have equal products with a random vector. Each row is then compared with the first of its group.
    hashes = rows @ np.random.default_rng(0).standard_normal(rows.shape[1])
    _, firsts, groups = np.unique(np.abs(hashes), return_index=True, return_inverse=True)
    if len(firsts) == count:
        return None
    originals = firsts[groups]
    signs = np.where(hashes == hashes[originals], 1.0, -1.0)
    differs = np.diff((rows - sparse.diags_array(signs) @ rows[originals]).indptr) > 0
    own = np.arange(count)
    originals[differs] = own[differs]
    signs[differs] = 1.0

    _, groups, copies = np.unique(originals, return_inverse=True, return_counts=True)
    means = sparse.csr_array((signs / copies[groups], (groups, own)), shape=(len(copies), count))
    mixing = sparse.block_diag([means, sparse.eye_array(len(model.b) - count)], format="csr")
    equality_count = len(np.unique(groups[is_equality]))
    cone = Product((Zero(equality_count), Nonnegative(len(copies) - equality_count), *others))
    merged = dataclasses.replace(model, A=mixing @ model.A, b=mixing @ model.b, cone=cone)
    return MixedRows(merged, mixing, len(model.c))
