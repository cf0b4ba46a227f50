"""The strong synchronization relaxation as a layer."""

import copy
import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..permsync.matches import MatchesLike, PerMatch, as_matches
from ..permsync.strong import StrongSync
from ..runtime.types import ArrayLike
from .layer import DEFAULT_PROBES, SolverLayer, checked_pairs, solver_call


class SyncOutput(NamedTuple):
    value: Tensor
    matches: PerMatch  # X's entry for each input match, in the input's form; or a vector for the pairs asked for


class SyncLayer(SolverLayer):
    """X = argmax Tr[QX] − Tr[X log X]/β over X ⪰ 0 with identity diagonal blocks, differentiable in the scores.

    X's entries are soft matches in [−1, 1]. Positive semidefiniteness makes them consistent: if a matches b
    and b matches c with entries near 1, so does a match c. Scores within one image are ignored.

    Args:
        beta, estimator, tol, max_steps, seed, warm_start: as for `MaxCutLayer`.

    Example:
        >>> ts.nn.SyncLayer(beta=1.0)({(0, 1): ([[0, 0]], torch.tensor([1.0]))}, [1, 1]).matches[0, 1]  # tanh 1
        tensor([0.7616])
    """

    @solver_call
    def forward(self, matches: MatchesLike, sizes: ArrayLike, *, pairs: Tensor | None = None) -> SyncOutput:
        """`matches` and `sizes` are as for `synchronize`. `pairs`, a (2, k) index, asks for other entries."""
        given = as_matches(matches, sizes, for_layer=True)
        dtype, size = given.edges.weight.dtype, given.edges.num_nodes
        estimator = self._estimator_for(size, dtype, max(DEFAULT_PROBES, 4 * max(given.sizes)))
        template = StrongSync(given, sizes)
        scores = self._in_working_dtype(template.pattern, template.scores, estimator)
        template.scores, template.target = scores.detach(), (template.target > 0).to(scores.dtype) / size

        def build(scores: Tensor) -> StrongSync:
            problem = copy.copy(template)  # shares the pattern
            problem.scores = scores
            return problem

        scale = float(template.pattern.row_sums(template.scores.abs()).max()) / 2
        dual, state = self._solve(build, (scores,), estimator, dtype, scale)
        index = given.edges.index if pairs is None else checked_pairs(pairs, size, dual.device)
        entries = (size * state.gibbs.entries(index)).to(dtype)
        value = size * (state.free_energy - torch.dot(template.target, dual) - math.log(size) / self.beta)
        return SyncOutput(value.to(dtype), given.like_input(entries) if pairs is None else entries)
