"""A constraint uᵀXu = 0, as in bisection, leaves no interior, and its multiplier would swamp the slack's digits.

So the method works on the face X = P Z P, where P projects out every such u. The constraints stay sparse, and are
applied to projected matrices. Along each u, Z has a cost and no constraint, so it goes to zero by itself.
"""

import torch
from torch import Tensor

from ...linalg.flat_map import FlatMap

_LEAST_PIVOT = 1e-3  # of the unit vectors' Gram factor; nearer ones would make P inaccurate


class Face:
    def __init__(self, flat_map: FlatMap, terms: Tensor, gram_factor: Tensor) -> None:
        """It takes those terms out of the map, whose constraints become 0 = 0."""
        self._blocks, self.owners = flat_map.blocks, flat_map.term_owners[terms]
        self._vectors, self._weights = flat_map.vectors[:, terms], flat_map.weights[terms]
        self._duals = torch.cholesky_solve(self._vectors.T, gram_factor).T  # P = I − vectors · dualsᵀ
        self._batches = list(zip(*map(self._blocks.gather, (self._vectors, self._duals)), strict=True))
        flat_map.weights = flat_map.weights.masked_fill(terms, 0)

    @classmethod
    def of(cls, flat_map: FlatMap, b: Tensor) -> "Face | None":
        owners = flat_map.term_owners
        parts = torch.bincount(torch.cat([flat_map.pattern.rows, owners]), minlength=len(b))
        if not (terms := (parts[owners] == 1) & (b[owners] == 0) & (flat_map.weights != 0)).any():
            return None
        vectors = flat_map.vectors[:, terms]
        factor, failed = torch.linalg.cholesky_ex(vectors.T @ vectors)
        is_clear = not failed and bool((factor.diagonal() > _LEAST_PIVOT * vectors.norm(dim=0)).all())
        return cls(flat_map, terms, factor) if is_clear else None

    def project(self, flat: Tensor) -> Tensor:
        """P M P."""
        parts = []
        for batch, (vectors, duals) in zip(self._blocks.split(flat), self._batches, strict=True):
            half = torch.baddbmm(batch, vectors, duals.mT @ batch, alpha=-1)
            parts.append(half.baddbmm_(half @ duals, vectors.mT, alpha=-1))
        return self._blocks.join(parts)

    def padded(self, flat: Tensor) -> Tensor:
        """P M P, and off the face a positive multiple of I, of M's own size."""
        size = float(flat.norm()) / self._blocks.size**0.5
        return self.project(flat) + size * self._blocks.join(vectors @ duals.mT for vectors, duals in self._batches)

    def multipliers(self, slack: Tensor, shift: float) -> Tensor:
        """Of the constraints that were taken out: enough to make slack + shift · I definite, as it is on the face."""
        blocks, images = self._blocks, self._blocks.matmul(slack, self._duals)
        needed = self._duals.T @ images
        on_face, across = self.padded(slack) + shift * blocks.identity(slack), images - self._vectors @ needed
        needed = needed.abs()
        for batch, rows in zip(blocks.split(on_face), blocks.gather(across), strict=True):
            half = torch.linalg.solve_triangular(torch.linalg.cholesky_ex(batch).L, rows, upper=False)
            needed += (half.mT @ half).sum(0).abs().nan_to_num(0, 0)
        return -2 * needed.sum(1) / self._weights
