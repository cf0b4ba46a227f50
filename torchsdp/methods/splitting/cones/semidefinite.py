"""Positive semidefinite matrices, real or Hermitian.

A cone's rows are the upper triangle, row by row, with the entries off the diagonal times √2. So the rows have the
matrix's Frobenius norm. A Hermitian cone has the real parts in that order, and then the imaginary parts above the
diagonal. It is projected as a complex matrix, which costs far less than its real form of twice the order.
"""

import math

import numpy as np
import torch
from torch import Tensor

from .... import kernels
from ....kernels.factor import padded_width
from ....kernels.threads import run_parallel, split
from ....linalg.blocks import eigh
from ....linalg.krylov import LinearMap
from ..settings import SETTINGS
from .base import Projector
from .tracking import EigenTracker, Side

# Between this norm and its inverse, the squares of a matrix's entries stay in float32's range.
_LEAST_FLOAT32_NORM = 1e-10


def packed_length(order: int, is_complex: bool) -> int:
    return order**2 if is_complex else order * (order + 1) // 2


class SemidefiniteProjector(Projector):
    def __init__(self, count: int, order: int, is_complex: bool, device: torch.device) -> None:
        super().__init__(count, packed_length(order, is_complex))
        self.order = order
        self.is_complex = is_complex
        rows, columns = torch.triu_indices(order, order, device=device)
        places = torch.empty(order, order, dtype=torch.int32, device=device)
        places[rows, columns] = places[columns, rows] = torch.arange(len(rows), dtype=torch.int32, device=device)
        self._packed_places = places.flatten()
        self._full_places = (rows * order + columns).int()
        if is_complex:
            # A complex matrix is read as real numbers, with the two parts of an entry side by side.
            rows, columns = torch.triu_indices(order, order, 1, device=device)
            imaginary = torch.arange(len(self._full_places), self.length, dtype=torch.int32, device=device)
            places = places[:, :, None].repeat(1, 1, 2)
            places[rows, columns, 1] = places[columns, rows, 1] = imaginary
            self._packed_places = places.flatten()
            self._full_places = torch.cat([2 * self._full_places, (2 * (rows * order + columns) + 1).int()])
            above = torch.ones(order, order, device=device).triu(1)
            self._imaginary_signs = above - above.T
        is_tracked = order >= SETTINGS.min_tracked_order
        self._trackers = [EigenTracker() for _ in range(count)] if is_tracked else []

    def project(self, point: Tensor, out: Tensor, allowed_error: float) -> None:
        if self.order <= SETTINGS.max_compiled_order and not self.is_complex and kernels.has_cpu_kernel(point):
            self._project_compiled(point, out)
            return
        norm = float(torch.linalg.vector_norm(point))
        is_float32_enough = (
            allowed_error > SETTINGS.float32_error * norm and _LEAST_FLOAT32_NORM < norm < 1 / _LEAST_FLOAT32_NORM
        )
        matrices = self.unpacked(point.float() if is_float32_enough else point)
        if not (self._trackers and allowed_error):
            values, vectors = eigh(matrices)
            out.copy_(self.packed((vectors * values.clamp(min=0)[:, None, :]) @ vectors.mH))
            return
        # The unpacked matrices are √2 times the true ones, and the cones' errors add up in squares.
        allowed_error *= math.sqrt(2 / self.count)
        cones = zip(self._trackers, matrices, point.split(self.length), out.split(self.length), strict=True)
        for tracker, matrix, own_point, own_out in cones:
            side, part = tracker.smaller_part(matrix, allowed_error)
            if side is Side.POSITIVE:
                own_out.copy_(self.packed(part[None]))
            else:
                torch.sub(own_point, self.packed(part[None]), out=own_out)

    def derivative(self, point: Tensor) -> LinearMap:
        """It is Q (Ω ∘ QᴴΔQ) Qᴴ, with the divided differences Ω of max(λ, 0). Only the smaller side is formed."""
        values, vectors = eigh(self.unpacked(point))
        is_mirrored = int((values > 0).sum(1).max()) > int((values <= 0).sum(1).max())
        if is_mirrored:
            # The derivatives at a matrix and at its negative add up to the identity.
            values = -values.flip(1)
            vectors = vectors.flip(2)
        first = self.order - int((values > 0).sum(1).max())
        own = values[:, first:, None]
        others = values[:, None, :]
        # Half of the block where both are positive comes from the mirror image.
        slopes = torch.where(own > 0, torch.where(others > 0, 0.5, own / (own - others)), 0)
        thin = vectors[:, :, first:].contiguous()

        def apply(direction: Tensor) -> Tensor:
            half = thin @ ((thin.mH @ self.unpacked(direction) @ vectors).mul_(slopes) @ vectors.mH)
            change = self.packed(half + half.mH)
            return direction - change if is_mirrored else change

        return apply

    def _project_compiled(self, point: Tensor, out: Tensor) -> None:
        from .compiled import project_semidefinite

        width = padded_width(self.order, torch.float64)
        arrays = [each.view(self.count, self.length).numpy() for each in (point, out)]

        def project(share: range) -> None:
            own = (array[share.start : share.stop] for array in arrays)
            project_semidefinite(*own, self.order, np.zeros((3, width, width)), np.zeros((3, width)))

        run_parallel(project, split(self.count, self.count * self.order**3))

    def entry_map(self) -> tuple[Tensor, Tensor]:
        """Entry (i, j) of a matrix is weights[i, j] times its row places[i, j]. A complex one has an axis more."""
        places = self._packed_places
        weights = torch.full((self.order, self.order), math.sqrt(0.5), dtype=torch.float64, device=places.device)
        weights.fill_diagonal_(1)
        if self.is_complex:
            weights = torch.stack([weights, weights * self._imaginary_signs], dim=2)
        return places.view(weights.shape), weights

    def unpacked(self, packed: Tensor) -> Tensor:
        """√2 times the matrices, which spares a pass over the entries off the diagonal."""
        flat = _gathered(packed.view(-1, self.length), self._packed_places)
        if self.is_complex:
            parts = flat.view(-1, self.order, self.order, 2)
            parts[..., 1] *= self._imaginary_signs
            matrices = torch.view_as_complex(parts)
        else:
            matrices = flat.view(-1, self.order, self.order)
        matrices.diagonal(dim1=1, dim2=2).mul_(math.sqrt(2))
        return matrices

    def packed(self, matrices: Tensor) -> Tensor:
        """The inverse of `unpacked`. It changes its argument."""
        matrices.diagonal(dim1=1, dim2=2).div_(math.sqrt(2))
        flat = torch.view_as_real(matrices) if self.is_complex else matrices
        return _gathered(flat.flatten(1), self._full_places).flatten()


def _gathered(rows: Tensor, places: Tensor) -> Tensor:
    """Either way is several times faster than `index_select` along the rows of a matrix."""
    if len(rows) == 1:
        return rows[0].index_select(0, places)[None]
    return rows.gather(1, places.long().expand(len(rows), -1))
