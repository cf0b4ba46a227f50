"""A constraint uᵀXu = 0, as in bisection, leaves no interior, and its multiplier would swamp the slack's digits.

So the method works on the face X = P Z P, where P projects out every such u. The constraints stay sparse, and are
applied to projected matrices. Along each u, Z has a cost and no constraint, so it goes to zero by itself.
"""

import torch
from torch import Tensor

from ...linalg.flat_map import FlatMap
from .settings import SETTINGS


class FaceProjector:
    """P = I − U Wᵀ, for the vectors U and their dual basis W = U (UᵀU)⁻¹. `owners` are their constraints."""

    def __init__(self, flat_map: FlatMap, is_face_term: Tensor, gram_factor: Tensor) -> None:
        """It takes those terms out of the map, whose constraints become 0 = 0."""
        blocks = flat_map.blocks
        self.owners = flat_map.term_owners[is_face_term]
        self._blocks = blocks
        self._vectors = flat_map.vectors[:, is_face_term]
        self._weights = flat_map.weights[is_face_term]
        self._dual_basis = torch.cholesky_solve(self._vectors.T, gram_factor).T
        self._batches = list(zip(blocks.gather(self._vectors), blocks.gather(self._dual_basis), strict=True))
        flat_map.weights = flat_map.weights.masked_fill(is_face_term, 0)

    @classmethod
    def of(cls, flat_map: FlatMap, b: Tensor) -> "FaceProjector | None":
        owners = flat_map.term_owners
        parts = torch.bincount(torch.cat([flat_map.pattern.rows, owners]), minlength=len(b))
        is_face_term = (parts[owners] == 1) & (b[owners] == 0) & (flat_map.weights != 0)
        if not is_face_term.any():
            return None
        vectors = flat_map.vectors[:, is_face_term]
        factor, failed = torch.linalg.cholesky_ex(vectors.T @ vectors)
        if failed or not (factor.diagonal() > SETTINGS.min_face_pivot * vectors.norm(dim=0)).all():
            return None
        return cls(flat_map, is_face_term, factor)

    def project(self, flat: Tensor) -> Tensor:
        """P M P."""
        parts = []
        for batch, (vectors, dual_basis) in zip(self._blocks.split(flat), self._batches, strict=True):
            half = torch.baddbmm(batch, vectors, dual_basis.mT @ batch, alpha=-1)
            parts.append(half.baddbmm_(half @ dual_basis, vectors.mT, alpha=-1))
        return self._blocks.join(parts)

    def padded(self, flat: Tensor) -> Tensor:
        """P M P, and off the face a positive multiple of I, of M's own size."""
        size = float(flat.norm()) / self._blocks.size**0.5
        off_face = self._blocks.join(vectors @ dual_basis.mT for vectors, dual_basis in self._batches)
        return self.project(flat) + size * off_face

    def multipliers(self, slack: Tensor, shift: float) -> Tensor:
        """Of the constraints that were taken out: enough to make slack + shift·I definite, as it is on the face.

        They make the Schur complement of the face diagonally dominant, with a factor of 2 to spare.
        """
        blocks = self._blocks
        images = blocks.matmul(slack, self._dual_basis)
        off_face = self._dual_basis.T @ images
        across = images - self._vectors @ off_face
        on_face = self.padded(slack) + shift * blocks.identity(slack)
        needed = off_face.abs()
        for batch, rows in zip(blocks.split(on_face), blocks.gather(across), strict=True):
            half = torch.linalg.solve_triangular(torch.linalg.cholesky_ex(batch).L, rows, upper=False)
            needed += (half.mT @ half).sum(0).abs().nan_to_num(0, 0)
        return -2 * needed.sum(1) / self._weights
