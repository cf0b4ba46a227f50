"""Where each graph lies in flat storage: a padded square for its matrices, and a padded row for its vectors."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ... import kernels
from ...runtime.memory import require_memory

# With more nodes, LAPACK and BLAS beat the compiled code. Fitted.
_LARGEST_COMPILED = 136
# A vector of the compiled code holds this many float64 numbers.
_LANES = 8
# Graphs of up to this many nodes are padded to one width.
_SMALLEST_CLASS = 64
# Larger widths rise by this factor on a device, which pays for each call.
_DEVICE_RATIO = 2.0
# They rise by this one on a CPU, which pays for the padding.
_CPU_RATIO = 1.2
# This covers the weights, X, the eigenvectors and the work of one Newton step.
_BYTES_PER_ENTRY = 8 * 16


class Group(NamedTuple):
    """Graphs that one call solves. They have one width, unless the compiled code takes them."""

    sizes: np.ndarray
    widths: np.ndarray
    matrices: slice
    vectors: slice
    is_compiled: bool


class BatchLayout:
    def __init__(self, batch: Tensor) -> None:
        counts = torch.bincount(batch)
        sizes = counts.cpu().numpy()
        has_kernel = kernels.has_cpu_kernel(batch)
        steps = np.log(np.maximum(sizes / _SMALLEST_CLASS, 1)) / math.log(_CPU_RATIO if has_kernel else _DEVICE_RATIO)
        classes = np.where(has_kernel & (sizes <= _LARGEST_COMPILED), -1, np.ceil(steps))
        table = np.zeros((3, len(sizes)), np.int64)
        widths, matrix_starts, vector_starts = table

        self.groups: list[Group] = []
        self.entries = self.slots = 0
        for label in sorted(set(classes[sizes > 0].tolist())):
            graphs = np.flatnonzero((classes == label) & (sizes > 0))
            own = sizes[graphs]
            padded = widths[graphs] = -(-own // _LANES) * _LANES if label < 0 else np.full_like(own, own.max())
            matrix_starts[graphs] = self.entries + np.cumsum(padded**2) - padded**2
            vector_starts[graphs] = self.slots + np.cumsum(padded) - padded
            entries = self.entries + int(padded @ padded)
            slots = self.slots + int(padded.sum())
            self.groups.append(Group(own, padded, slice(self.entries, entries), slice(self.slots, slots), label < 0))
            self.entries = entries
            self.slots = slots
        what = f"an exact solve of {len(sizes):,} graphs with up to {sizes.max(initial=0):,} nodes"
        require_memory(_BYTES_PER_ENTRY * self.entries, what, batch.device, "use the Sampled estimator")

        order = batch.argsort(stable=True)
        ranks = torch.empty_like(order).index_copy_(0, order, torch.arange(len(batch), device=batch.device))
        self._places = ranks - (counts.cumsum(0) - counts).take(batch)
        width, matrix_start, vector_start = torch.from_numpy(table).to(batch.device).index_select(1, batch)
        self._row_starts = matrix_start + width * self._places
        self.node_slots = vector_start + self._places
        self.diagonal = self._row_starts + self._places

    def position(self, rows: Tensor, columns: Tensor) -> Tensor:
        """Each row and its column must be in one graph."""
        return self._row_starts.take(rows) + self._places.take(columns)
