"""The weak relaxation."""

import torch
from torch import Tensor

from ..core.evaluation import Iterate
from ..core.norms import MaxNorm
from ..kernels import LowRank, Pattern
from ..linalg.operators import SparseOperator
from ..linalg.psd import Gibbs
from ..runtime import checks
from .matches import Matches, MatchesLike, SizesLike
from .problem import SyncProblem


class WeakSync(SyncProblem[None]):
    """Minimize −Tr[QX] over X ⪰ 0 with diag X = 1/n and 1ᵀ X_ii 1 / K_i = 1/n for each image.

    The dual is (λ, μ) end to end, with one μ per non-empty image.

    Args:
        matches, sizes, device: as for `synchronize`.
        dtype: by default that of the scores.

    Example:
        >>> problem = ts.WeakSync(*ts.sync_instance(4, 3)[:2])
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
        _, rows, counts = torch.unique_consecutive(self.images, return_inverse=True, return_counts=True)
        self._indicators = Pattern(rows, torch.arange(self.size, device=rows.device), (len(counts), self.size))
        self._heights = counts[rows].to(self.scores.dtype).rsqrt()
        self.target = self.scores.new_full((self.size + len(counts),), 1 / self.size)
        self.norm = MaxNorm([self.size, len(counts)])

    def hamiltonian(self, dual: Tensor) -> SparseOperator:
        block_terms = LowRank(self._indicators, self._heights, -dual[self.size :])
        return SparseOperator(self.pattern, -self.scores, -1 - dual[: self.size], block_terms)

    def constraint_values(self, gibbs: Gibbs) -> Tensor:
        return torch.cat([gibbs.diagonal(), gibbs.quadratic_forms(self._indicators, self._heights)])

    def scaling_step(self, point: Iterate) -> Tensor:
        """Half a step for each family, since both act on the same entries."""
        values = point.evaluation.values.clamp(min=torch.finfo(self.target.dtype).tiny)
        return (self.target.log() - values.log()) / (2 * point.beta)

    def curvature(self, point: Iterate) -> Tensor:
        return self.target

    def gauge(self) -> Tensor:
        return (torch.arange(len(self.target), device=self.target.device) < self.size).to(self.target.dtype)
