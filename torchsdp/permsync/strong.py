"""The strong relaxation, and the paper's rounding for it."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ..core.evaluation import Iterate
from ..core.norms import BlockSpectralNorm
from ..kernels import Pattern
from ..linalg.blocks import Blocks
from ..linalg.operators import SparseOperator
from ..linalg.psd import DenseGibbs, FactorGibbs, FeasiblePoint, Gibbs
from ..runtime import checks, deadline
from ..runtime.arithmetic import full_precision
from ..runtime.memory import require_memory
from ..runtime.types import ArrayLike
from .matches import Matches, MatchesLike, SizesLike
from .problem import SyncProblem

# Each entry of an image's block is held in λ, in X and in the steps' copies, with its indices.
_BYTES_PER_BLOCK_ENTRY = 150
_SET_UP_PASSES = 4  # Laying out the blocks takes as long as this many sorts of their entries.


def strong_memory(sizes: Sequence[int]) -> float:
    return _BYTES_PER_BLOCK_ENTRY * sum(size**2 for size in sizes)


class StrongSync(SyncProblem[FeasiblePoint]):
    """Minimize −Tr[QX] over X ⪰ 0 whose diagonal blocks are I/n.

    The dual holds one symmetric block per image, flat; `dual_blocks` unpacks it.

    Args:
        matches, sizes, device: as for `synchronize`.
        dtype: by default that of the scores.

    Example:
        >>> problem = ts.StrongSync(*ts.sync_instance(4, 3)[:2])
        >>> ts.Trainer(beta=1, rule=ts.Scaling(), tol=1e-3).fit(problem).converged
        True
    """

    def __init__(
        self,
        matches: MatchesLike | Matches,
        sizes: SizesLike,
        *,
        dtype: torch.dtype | None = None,
        device: checks.Device = None,
    ) -> None:
        super().__init__(matches, sizes, dtype, device)
        require_memory(strong_memory(self.sizes), "the strong relaxation", self.scores.device, "use the weak one")
        deadline.check(deadline.sorting(_SET_UP_PASSES * sum(size**2 for size in self.sizes), self.scores.device))
        self._by_image = blocks = Blocks(self.images)
        self.target = blocks.identity(self.scores) / self.size
        self.norm = BlockSpectralNorm(blocks)
        # The dual's blocks are entries of H's own pattern, so they run on the fused kernel with the matches.
        rows, columns = blocks.coordinates()
        rows = torch.cat([self.pattern.rows, rows])
        columns = torch.cat([self.pattern.columns, columns])
        self._full, self._slots = Pattern.merge(rows, columns, self.pattern.shape)

    def hamiltonian(self, dual: Tensor) -> SparseOperator:
        symmetric = Blocks.join((batch + batch.mT) / 2 for batch in self._by_image.split(dual))
        values = dual.new_empty(len(self._full)).index_copy_(0, self._slots, torch.cat([self.scores, symmetric]).neg_())
        return SparseOperator(self._full, values, dual.new_full((self.size,), -1))

    def constraint_values(self, gibbs: Gibbs) -> Tensor:
        return gibbs.block_entries(self._by_image)

    def scaling_step(self, point: Iterate) -> Tensor:
        if not point.evaluation.exact and point.evaluation.gibbs.columns < self._by_image.largest:
            raise ValueError(
                f"scaling needs at least as many probes as an image has keypoints, {self._by_image.largest}"
            )
        limits = torch.finfo(self.target.dtype)

        def log_ratio(values: Tensor) -> Tensor:
            # Below it, eigenvalues are rounding error.
            floor = (limits.eps * values[:, -1:]).clamp(min=limits.tiny)
            return -math.log(self.size) - torch.maximum(values, floor).log()

        return self._by_image.map_spectrum(point.evaluation.values, log_ratio) / point.beta

    def curvature(self, point: Iterate) -> Tensor:
        return torch.full_like(self.target, 1 / self.size)

    def gauge(self) -> Tensor:
        return self.target

    def dual_blocks(self, dual: ArrayLike) -> list[Tensor]:
        """Λ for each image."""
        flat = self.as_dual(dual)
        blocks = [flat.new_zeros(0, 0) for _ in self.sizes]
        for batch, index in zip(self._by_image.split(flat), self._by_image.members, strict=True):
            for block, image in zip(batch, self.images[index[:, 0]].tolist(), strict=True):
                blocks[image] = block
        return blocks

    @full_precision()
    def round(self, gibbs: Gibbs) -> FeasiblePoint:
        """Clip the singular values of each image's rows at √(1/n), and add a block diagonal for the rest."""
        blocks = self._by_image
        factor = gibbs.factor
        limit = 1 / self.size
        shrink = blocks.map_spectrum(
            gibbs.block_entries(blocks), lambda values: (limit / values.clamp(min=limit)).sqrt()
        )
        factor = blocks.matmul(shrink, factor)
        return FeasiblePoint(factor, DenseGibbs(blocks, self.target - FactorGibbs.of(factor).block_entries(blocks)))
