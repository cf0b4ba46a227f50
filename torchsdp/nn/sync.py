"""The strong synchronization relaxation as a layer."""

import copy
import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..graphs.edges import EdgeList
from ..permsync.matches import Matches, MatchesLike, PerMatch, SizesLike, read_matches, with_checked_scores
from ..permsync.strong import StrongSync
from . import sparse
from .host import on_host_if_needed
from .layer import DualTask, SolverLayer, checked_pairs, optional_tensor
from .settings import DEFAULT_PROBES, Settings


class SyncOutput(NamedTuple):
    value: Tensor
    matches: PerMatch  # X's entry for each input match, in the input's form; or a vector for the pairs asked for


@dataclass(frozen=True)
class _Scene:
    sizes: tuple[int, ...]
    is_matrix: bool
    settings: Settings


class _Sync(DualTask):
    def __init__(self, scores: Tensor, index: Tensor, pairs: Tensor | None, scene: _Scene) -> None:
        size = sum(scene.sizes)
        self._dtype = scores.dtype
        given = Matches(EdgeList(index, scores, size, is_matrix=scene.is_matrix), scene.sizes, None)
        template = self._template = StrongSync(with_checked_scores(given, for_layer=True), scene.sizes)
        self._pairs = index if pairs is None else checked_pairs(pairs, size, index.device)
        self._solver = scene.settings.resolved(
            size, scores.dtype, scores.device, max(DEFAULT_PROBES, 4 * max(scene.sizes))
        )
        self._scores = self._solver.in_working_dtype(template.pattern, template.scores)
        template.scores, template.target = self._scores.detach(), (template.target > 0).to(self._scores.dtype) / size

    def _problem(self, scores: Tensor) -> StrongSync:
        # The copy shares the pattern.
        problem = copy.copy(self._template)
        problem.scores = scores
        return problem

    def dual(self, start: Tensor | None) -> Tensor:
        scale = float(self._template.pattern.row_sums(self._scores.abs()).max()) / 2
        return self._solver.fit(self._template, start, scale).dual

    def outputs(self, dual: Tensor) -> tuple[Tensor, Tensor]:
        dual, state = self._solver.attached(self._problem, dual, self._scores)
        size = self._template.size
        value = size * (state.free_energy - torch.dot(self._template.target, dual) - math.log(size) / self._solver.beta)
        return value.to(self._dtype), (size * state.gibbs.entries(self._pairs)).to(self._dtype)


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

    @torch.compiler.disable
    @on_host_if_needed
    def forward(self, matches: MatchesLike, sizes: SizesLike, *, pairs: Tensor | None = None) -> SyncOutput:
        """`matches` and `sizes` are as for `synchronize`. `pairs`, a (2, k) index, asks for other entries."""
        given = read_matches(matches, sizes, every_entry=True)
        edges = given.edges
        pairs = optional_tensor("pairs", pairs)
        scene = _Scene(given.sizes, edges.is_matrix, self._settings())
        value, entries = self._solve(
            _Sync.call, self._times_beta(sparse.mended(edges.weight)), edges.index, pairs, scene
        )
        result = given.like_input(entries) if pairs is None else entries
        # Q's diagonal is the identity, which β has not multiplied.
        trace = sum(given.sizes) if isinstance(self.beta, Tensor) else 0
        value = self._over_beta(value - trace) + trace
        return SyncOutput(value, sparse.mended(result) if isinstance(result, Tensor) and result.is_sparse else result)
