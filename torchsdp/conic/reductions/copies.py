"""Merges equalities that are equal up to their sign, as those of two symmetric matrices are.

The copies share the multiplier evenly, so an equality of symmetric matrices gets a symmetric one.
"""

import dataclasses

import numpy as np
from scipy import sparse

from ..cones import Product, Zero
from ..model import ConicModel
from .base import MixedRows


def merge_copies(model: ConicModel) -> MixedRows | None:
    equalities, *others = model.cone.parts
    count = equalities.size
    rows = sparse.hstack([model.A[:count], sparse.csr_array(model.b[:count, None])], format="csr")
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
    cone = Product((Zero(len(copies)), *others))
    merged = dataclasses.replace(model, A=mixing @ model.A, b=mixing @ model.b, cone=cone)
    return MixedRows(merged, mixing, len(model.c))
