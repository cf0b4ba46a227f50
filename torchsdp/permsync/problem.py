"""What the strong and weak relaxations share: the cost C = −Q, with identity blocks on Q's diagonal."""

from collections.abc import Iterable
from functools import cached_property

import torch
from torch import Tensor

from ..core.problem import Problem, RoundedT
from ..kernels import Pattern
from ..linalg.psd import Gibbs
from ..runtime import checks
from .matches import Matches, MatchesLike, SizesLike, as_matches


class SyncProblem(Problem[Gibbs, RoundedT]):
    def __init__(
        self, matches: MatchesLike | Matches, sizes: SizesLike, dtype: torch.dtype | None, device: checks.Device
    ) -> None:
        given = as_matches(matches, sizes, device)
        self.sizes = given.sizes
        self.images = given.images
        self.size = given.edges.num_nodes
        self.compared = given.compared if given.compared is not None else self.images.new_zeros(2, 0)
        pattern, scores = given.symmetric()
        across = self.images[pattern.rows] != self.images[pattern.columns]
        self.pattern = Pattern(pattern.rows[across], pattern.columns[across], pattern.shape)
        self.scores = scores[across].to(dtype and checks.check_dtype(dtype))

    @cached_property
    def cost(self) -> Tensor:
        diagonal = torch.arange(self.size, device=self.scores.device).expand(2, -1)
        values = -torch.cat([self.scores, self.scores.new_ones(self.size)])
        return checks.sparse_coo(
            torch.cat([self.pattern.index, diagonal], dim=1), values, self.pattern.shape
        ).coalesce()

    def identity(self) -> Iterable[Tensor]:
        return self.pattern.index, self.scores, self.images

    def __repr__(self) -> str:
        return (
            f"{type(self).__name__}(images={len(self.sizes)}, keypoints={self.size}, matches={len(self.pattern) // 2})"
        )
