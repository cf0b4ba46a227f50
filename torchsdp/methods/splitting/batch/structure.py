"""Which rows of a batch's matrix are short, and the tiny blocks in which they and P tie the variables.

It depends on the sparsity alone, so it is found once for a model, on the host.
"""

from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import torch
from scipy import sparse
from scipy.sparse import csgraph
from torch import Tensor

from .problem import Batch, Layout
from .settings import SETTINGS


class Structure(NamedTuple):
    """Variable j is number slots[j] % width of block slots[j] // width. Those in no tiny block have a slot of −1."""

    is_long: Tensor
    slots: Tensor
    blocks: int
    width: int


_known: WeakKeyDictionary[Layout, Structure] = WeakKeyDictionary()


def structure_of(batch: Batch) -> Structure:
    layout = batch.A.layout
    if layout not in _known:
        _known[layout] = _found(layout, batch.P.layout if batch.P else None)
    return _known[layout]


def _found(layout: Layout, quadratic: Layout | None) -> Structure:
    """The length of a short row is the one that leaves the least to a dense matrix."""
    pattern = _pattern(layout)
    lengths = np.diff(pattern.indptr)
    choices = []
    for longest in SETTINGS.short_row_lengths:
        short = pattern[np.flatnonzero(lengths <= longest)]
        ties = short.T @ short
        labels = csgraph.connected_components(
            ties if quadratic is None else ties + _pattern(quadratic), directed=False
        )[1]
        is_tiny = np.bincount(labels)[labels] <= SETTINGS.largest_block
        choices.append(((lengths > longest).sum() + (~is_tiny).sum(), longest, labels, is_tiny))
    _, longest, labels, is_tiny = min(choices, key=lambda choice: choice[:2])

    _, blocks, sizes = np.unique(labels[is_tiny], return_inverse=True, return_counts=True)
    width = int(sizes.max(initial=1))
    numbers = blocks.argsort(kind="stable").argsort() - (sizes.cumsum() - sizes)[blocks]
    slots = np.full(len(labels), -1)
    slots[is_tiny] = width * blocks + numbers
    device = layout.rows.device
    return Structure(layout.lengths > longest, torch.from_numpy(slots).to(device), len(sizes), width)


def _pattern(layout: Layout) -> sparse.csr_array:
    index = layout.rows.cpu().numpy(), layout.columns.cpu().numpy()
    return sparse.csr_array((np.ones(len(layout.rows)), index), shape=layout.shape)
