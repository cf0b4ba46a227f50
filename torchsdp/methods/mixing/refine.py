"""Refines a low-rank factor with unit rows by over-relaxed sweeps of Wang, Chang and Kolter's Mixing method."""

import functools
import itertools
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ... import kernels
from ...kernels import Pattern
from ...kernels.threads import run_parallel, split

RANK_STEP = 16  # ranks are whole vectors of the CPU kernel


def renumbered(pattern: Pattern, order: np.ndarray) -> tuple[Pattern, Tensor]:
    """The pattern with node order[k] called k, and the original entry behind each new one."""
    from scipy.sparse import csr_array

    offsets, columns = (part.cpu().numpy() for part in pattern.compressed)
    matrix = csr_array((np.arange(len(pattern)), columns, offsets), shape=pattern.shape)[order]
    position = np.empty_like(order, dtype=matrix.indices.dtype)
    position[order] = np.arange(len(order))
    matrix = csr_array((matrix.data, position[matrix.indices], matrix.indptr), shape=pattern.shape)
    matrix.sort_indices()
    parts = np.repeat(np.arange(len(order)), np.diff(matrix.indptr)), matrix.indices, matrix.data
    rows, new_columns, source = (torch.from_numpy(part).to(pattern.rows.device, torch.long) for part in parts)
    return Pattern(rows, new_columns, pattern.shape), source


def colour_order(pattern: Pattern) -> tuple[np.ndarray, list[range]]:
    """The nodes sorted by colour and then degree, and the run that each colour takes in that order."""
    from .compiled_sweeps import greedy_colours

    offsets = pattern.offsets.cpu().numpy()
    colours = greedy_colours(offsets, pattern.columns.cpu().contiguous().numpy())
    ends = np.cumsum(np.bincount(colours)).tolist()
    order = np.argsort(colours * 256 + np.minimum(np.diff(offsets), 255), kind="stable")
    return order, [range(*pair) for pair in itertools.pairwise([0, *ends])]


class Refiner:
    """Sweeps for a graph whose nodes are numbered colour by colour. Rows of one colour are independent."""

    def __init__(self, pattern: Pattern, values: Tensor, colours: list[range]) -> None:
        self._pattern, self._weights, self._colours = pattern, values, colours
        # Only the direction of a row's pull matters, so each row gets unit weight and float32 serves any scale.
        self._values = values / pattern.row_sums(values.abs())[pattern.rows]
        self._prepared: dict[torch.dtype, Any] = {}

    def sweep(self, factor: Tensor, omegas: list[float]) -> None:
        """One sweep over `factor`, in place, for each over-relaxation ω in (0, 2)."""
        if kernels.has_cpu_kernel(factor):
            self._sweep_compiled(factor, omegas)
        else:
            self._sweep_portable(factor, omegas)

    def multipliers(self, factor: Tensor) -> Tensor:
        """λ_i = Σ_j w_ij v_i·v_j, with the rows normalized in float64 so that they are a feasible point."""
        if not kernels.has_cpu_kernel(factor):
            vectors = unit_rows(factor.clone(), torch.float64)
            return (self._pattern.csr(self._weights) @ vectors).mul_(vectors).sum(1)
        from ...kernels.cpu import padded_csr
        from .compiled_sweeps import multipliers

        arrays, result = ((*padded_csr(self._pattern), self._weights.numpy(), factor.numpy()), np.empty(len(factor)))
        shares = split(len(factor), len(self._pattern))
        run_parallel(lambda share: multipliers(*arrays, share.start, share.stop, result), shares)
        return torch.from_numpy(result)

    def _sweep_compiled(self, factor: Tensor, omegas: list[float]) -> None:
        from ...kernels.cpu import padded_csr
        from .compiled_sweeps import sweep

        if factor.dtype not in self._prepared:
            self._prepared[factor.dtype] = self._values.to(factor.dtype).numpy()
        (offsets, columns), values, rows = (padded_csr(self._pattern), self._prepared[factor.dtype], factor.numpy())
        weights = np.array(omegas, rows.dtype)

        def move(colour: range, omega: np.ndarray, share: range) -> None:
            sweep(offsets, columns, values, rows, colour.start + share.start, colour.start + share.stop, omega)

        vectors = rows[0].nbytes // 64
        work = (
            vectors * (int(offsets[colour.stop] - offsets[colour.start]) + 4 * len(colour)) for colour in self._colours
        )
        shares = [split(len(colour), amount) for colour, amount in zip(self._colours, work, strict=True)]
        if all(len(share) == 1 for share in shares):
            sweep(offsets, columns, values, rows, 0, len(rows), weights)
            return
        for omega in weights[:, None]:
            for colour, share in zip(self._colours, shares, strict=True):
                run_parallel(functools.partial(move, colour, omega), share)

    def _sweep_portable(self, factor: Tensor, omegas: list[float]) -> None:
        pattern = self._pattern
        if factor.dtype not in self._prepared:
            offsets, self._prepared[factor.dtype] = pattern.offsets.tolist(), []
            for colour in self._colours:
                part = slice(offsets[colour.start], offsets[colour.stop])
                own = Pattern(pattern.rows[part] - colour.start, pattern.columns[part], (len(colour), len(factor)))
                self._prepared[factor.dtype].append(own.csr(self._values[part].to(factor.dtype)))
        for omega in omegas:
            for colour, matrix in zip(self._colours, self._prepared[factor.dtype], strict=True):
                rows, pull = factor[colour.start : colour.stop], matrix @ factor
                length = torch.linalg.vector_norm(pull, dim=1, keepdim=True)
                moved = torch.where(length > 1e-15, torch.lerp(rows, -pull / length, omega), rows)
                torch.div(moved, torch.linalg.vector_norm(moved, dim=1, keepdim=True), out=rows)


def unit_rows(factor: Tensor, dtype: torch.dtype) -> Tensor:
    """Scale the rows to length 1, in place if the dtype allows. A vanishing row points along the first axis."""
    factor = factor.to(dtype)
    factor[:, 0] += torch.linalg.vector_norm(factor, dim=1) < 1e-15
    return factor.div_(torch.linalg.vector_norm(factor, dim=1, keepdim=True))
