"""From the relaxation's X to cycle-consistent labels. Tracks are built on the CPU.

Tracks grow along links in order of X's confidence in them. One try takes the input matches alone, and can
cross a sparse view graph whose far ends X hardly correlates. The others start from a root image, each of
whose keypoints collects those that X finds nearest to it. Then each pair of images is weighed by its
agreement with the best try, and the tries are improved and compared under those weights.
"""

from collections.abc import Callable, Iterator

import numpy as np
import torch
from torch import Tensor

from ..linalg.psd import Gibbs
from .evidence import Evidence
from .problem import SyncProblem
from .tracks import Moves, joined

# Only a match with a higher confidence is used to join tracks.
_CONFIDENT = 0.5
# A join needs this share of the rate at which true correspondences get matched.
_SUPPORT = 0.3
# Labels are also grown from up to this many of the most trusted images.
_MOST_ROOTS = 4
# All those tries together pass over at most this many matches.
_MATCHES_PER_TRY = 2_000_000


def labels_from_gibbs(problem: SyncProblem, gibbs: Gibbs, is_late: Callable[[], object] = lambda: False) -> Tensor:
    """Labels 0, 1, ... in order of first appearance. No image holds a label twice, however early `is_late` ends it."""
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

    links = upper.T.cpu().numpy()
    arrays = (index, problem.scores[is_match], problem.images, problem.compared)
    evidence = Evidence.of(*(tensor.detach().cpu().numpy() for tensor in arrays))

    def tries() -> Iterator[np.ndarray]:
        yield links
        for root in roots:
            if not is_late():
                yield np.concatenate([_links_to_root(gibbs, problem.images == root), links])

    labels = _best_labels(evidence, links[: int((confidence > _CONFIDENT).sum())], tries(), is_late)
    return torch.from_numpy(_by_appearance(labels)).to(problem.images.device)


def _best_labels(
    evidence: Evidence, confident_links: np.ndarray, tries: Iterator[np.ndarray], is_late: Callable[[], object]
) -> np.ndarray:
    # A first pass on the confident matches alone measures how often a true correspondence gets matched.
    labels = joined(evidence, confident_links, 0.0, is_late)
    chances = evidence.chances(labels).sum()
    support = _SUPPORT * (np.count_nonzero(evidence.within(labels)) / chances if chances else 1.0)
    # It is lenient, since a true track may drift.
    lenient = evidence.with_penalty(support / 3)
    moves = Moves(lenient, support, is_late)
    found = [moves.improve(joined(evidence, links, support, is_late)) for links in tries]
    labels = max([*found, labels] if is_late() else found, key=lenient.score)
    # Tracks that hang together with less than the support would make their empty pairs look like failures.
    labels = Moves(evidence.with_penalty(support), support, is_late).improve(labels)
    for starts in (_distinct([labels, *found]), []):
        if not is_late():
            weighed = evidence.weighed_by(labels)
            labels = max(map(Moves(weighed, 0.0, is_late).improve, starts or [labels]), key=weighed.score)
    return labels


def _distinct(labellings: list[np.ndarray]) -> list[np.ndarray]:
    return list({_by_appearance(labels).tobytes(): labels for labels in labellings}.values())


def _by_appearance(labels: np.ndarray) -> np.ndarray:
    _, first, inverse = np.unique(labels, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(first))[inverse]


def _links_to_root(gibbs: Gibbs, is_root: Tensor) -> np.ndarray:
    """Each keypoint with its nearest keypoint of the root, unless zero is nearer; the most confident first."""
    own = is_root.nonzero()[:, 0]
    lengths = gibbs.diagonal().detach().sqrt()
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

    right = pairs(labels * (int(truth.max()) + 1) + truth)
    found = pairs(labels)
    wanted = pairs(truth)
    return right / found if found else 1.0, right / wanted if wanted else 1.0
