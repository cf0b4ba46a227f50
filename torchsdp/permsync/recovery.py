"""From the relaxation's X to cycle-consistent labels. Tracks are built on the CPU.

Tracks grow along links in order of X's confidence in them. One try takes the input matches alone, and can
cross a sparse view graph whose far ends X hardly correlates. The others start from a root image, each of
whose keypoints collects those that X finds nearest to it. The try that agrees best with the input wins.
"""

import numpy as np
import torch
from torch import Tensor

from ..core.gibbs import Gibbs
from .problem import SyncProblem
from .tracks import Tracks

_CONFIDENT = 0.5
_MOST_ROOTS = 4
_MATCHES_PER_TRY = 2_000_000  # the budget of all rooted tries together


def labels_from_gibbs(problem: SyncProblem, gibbs: Gibbs) -> Tensor:
    """Labels 0, 1, ... in order of first appearance. No image holds a label twice."""
    is_match = problem.scores > 0
    if not is_match.any():
        return torch.arange(problem.size, device=problem.images.device)
    index = problem.pattern.index[:, is_match]
    upper = index[:, index[0] < index[1]]
    confidence, order = gibbs.correlations(upper).detach().sort(descending=True, stable=True)
    upper = upper[:, order]
    # The best roots are the images whose matches X trusts most.
    trust = confidence.new_zeros(len(problem.sizes)).index_add_(
        0, problem.images[upper].flatten(), confidence.repeat(2)
    )
    roots = trust.argsort(descending=True)[
        : min(_MOST_ROOTS, _MATCHES_PER_TRY // len(confidence), int((trust > 0).sum()))
    ]

    links, arrays = (
        upper.T.cpu().numpy(),
        (tensor.detach().cpu().numpy() for tensor in (*index, problem.scores[is_match], problem.images)),
    )
    rows, columns, scores, images = arrays
    tracks = Tracks(rows, columns, scores, images, links[: int((confidence > _CONFIDENT).sum())])
    starts = [links[:0], *(_links_to_root(gibbs, problem.images == root) for root in roots)]
    _, labels = max((tracks.grow(np.concatenate([start, links])) for start in starts), key=lambda outcome: outcome[0])
    _, first, inverse = np.unique(labels, return_index=True, return_inverse=True)
    return torch.from_numpy(np.argsort(np.argsort(first))[inverse]).to(problem.images.device)


def _links_to_root(gibbs: Gibbs, is_root: Tensor) -> np.ndarray:
    """Each keypoint with its nearest keypoint of the root, unless zero is nearer; the most confident first."""
    own, lengths = is_root.nonzero()[:, 0], gibbs.diagonal().detach().sqrt()
    indicators = lengths.new_zeros(gibbs.size, len(own))
    indicators[own, torch.arange(len(own), device=own.device)] = 1 / lengths[own]
    confidence, nearest = (gibbs.apply(indicators).detach() / lengths[:, None]).max(1)
    order = confidence.argsort(descending=True)
    order = order[confidence[order] > _CONFIDENT]
    return torch.stack([order, own[nearest[order]]], dim=1).cpu().numpy()


def pair_scores(labels: Tensor, truth: Tensor) -> tuple[float, float]:
    """Precision and recall over all pairs of keypoints that share a label."""

    def pairs(values: Tensor) -> int:
        counts = torch.unique(values, return_counts=True)[1]
        return int((counts * (counts - 1)).sum())

    right, found, wanted = pairs(labels * (int(truth.max()) + 1) + truth), pairs(labels), pairs(truth)
    return right / found if found else 1.0, right / wanted if wanted else 1.0
