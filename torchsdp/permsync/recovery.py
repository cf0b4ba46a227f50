"""From the relaxation's confidence in each match to cycle-consistent labels. This stage runs on the CPU.

Tracks grow along the most confident matches first, so no first image has to be chosen, and a track can
cross a sparse view graph whose far ends X hardly correlates. Two local moves then raise the score of the
input matches that the tracks agree with.
"""

import numpy as np
import torch
from torch import Tensor

from ..core.gibbs import Gibbs
from .problem import SyncProblem

_CONFIDENT = 0.5
_SUPPORT = 0.3  # of the rate at which true correspondences get matched
_ROUNDS = 10

Array = np.ndarray


def pair_scores(labels: Tensor, truth: Tensor) -> tuple[float, float]:
    """Precision and recall over all pairs of keypoints that share a label."""

    def pairs(values: Tensor) -> int:
        counts = torch.unique(values, return_counts=True)[1]
        return int((counts * (counts - 1)).sum())

    right, found, wanted = pairs(labels * (int(truth.max()) + 1) + truth), pairs(labels), pairs(truth)
    return right / found if found else 1.0, right / wanted if wanted else 1.0


def labels_from_gibbs(problem: SyncProblem, gibbs: Gibbs) -> Tensor:
    """Labels 0, 1, ... in order of first appearance. No image holds a label twice."""
    pattern, images = problem.pattern, problem.images
    tensors = pattern.rows, pattern.columns, problem.scores, gibbs.correlations(pattern.index), images
    tracks = _Tracks(*(tensor.detach().cpu().numpy() for tensor in tensors))
    for _ in range(_ROUNDS):
        tracks.reassign_images()
        if not tracks.merge_split_tracks():
            break
    _, first, inverse = np.unique(tracks.labels, return_index=True, return_inverse=True)
    return torch.from_numpy(np.argsort(np.argsort(first))[inverse]).to(images.device)


class _Tracks:
    """A keypoint joins a track only with `support`: matches in that share of the image pairs that were compared."""

    def __init__(self, rows: Array, columns: Array, scores: Array, confidence: Array, images: Array) -> None:
        from scipy.sparse import csr_array

        from .compiled import join_tracks

        rows, columns, scores, confidence = (array[scores > 0] for array in (rows, columns, scores, confidence))
        self.rows, self.columns, self.scores, self.images = rows, columns, scores.astype(float), images
        self.offsets = np.searchsorted(rows, np.arange(len(images) + 1))
        self.views = csr_array((np.ones(len(rows), bool), (images[rows], images[columns])), shape=(images[-1] + 1,) * 2)
        graphs = (self.offsets, columns), (self.views.indptr.astype(np.int64), self.views.indices.astype(np.int64))
        upper = np.flatnonzero(rows < columns)
        upper = upper[np.argsort(-confidence[upper], kind="stable")]
        links = np.stack([rows[upper], columns[upper]], axis=1)

        # A first pass on the confident matches alone measures how often a true correspondence gets matched.
        self.labels = join_tracks(links[confidence[upper] > _CONFIDENT], images, *graphs, 0.0)
        chances = self._chances(np.arange(len(images)), self.labels).sum()
        self.support = _SUPPORT * (np.count_nonzero(self.labels[rows] == self.labels[columns]) / chances if chances else 1.0)
        self.labels = join_tracks(links, images, *graphs, self.support)

    def _chances(self, keypoints: Array, tracks: Array) -> Array:
        """For each keypoint, how many of the images that its own was compared with hold the given track."""
        from scipy.sparse import csr_array

        shape = self.labels.max() + 1, self.views.shape[0]
        presence = csr_array((np.ones(len(self.images)), (self.labels, self.images)), shape=shape)
        wanted, tracks = np.unique(tracks, return_inverse=True)
        chances, height = np.zeros(len(keypoints)), max(1, 2**22 // shape[1])
        for start in range(0, len(wanted), height):
            counts, mine = (presence[wanted[start : start + height]] @ self.views).toarray(), tracks // height == start // height
            chances[mine] = counts[tracks[mine] - start, self.images[keypoints[mine]]]
        return chances

    def reassign_images(self) -> None:
        """Let each image in turn take the assignment to tracks that agrees with the most of its matches."""
        labels, views = self.labels, self.views
        starts = np.searchsorted(self.images, np.arange(views.shape[0] + 1))
        waiting, unused = np.zeros(views.shape[0], bool), labels.max() + 1
        waiting[self.images[self.rows[labels[self.rows] != labels[self.columns]]]] = True
        for _ in range(_ROUNDS):
            for image in np.flatnonzero(waiting):
                neighbours = views.indices[views.indptr[image] : views.indptr[image + 1]]
                seen = np.concatenate([labels[starts[other] : starts[other + 1]] for other in neighbours])
                (first, last), waiting[image] = starts[image : image + 2], False
                if (better := self._better_assignment(first, last, np.sort(seen))) is not None:
                    labels[first:last] = np.where(better < 0, unused + np.arange(last - first), better)
                    waiting[neighbours], unused = True, unused + last - first
        self.labels = np.unique(labels, return_inverse=True)[1]

    def _better_assignment(self, first: int, last: int, seen: Array) -> Array | None:
        """Tracks for one image's keypoints, −1 for none, or None if the present ones are the best."""
        from scipy.optimize import linear_sum_assignment

        entries = slice(self.offsets[first], self.offsets[last])
        candidates, choice = np.unique(self.labels[self.columns[entries]], return_inverse=True)
        cells, shape = (self.rows[entries] - first) * len(candidates) + choice, (last - first, len(candidates))
        votes = np.bincount(cells, self.scores[entries], shape[0] * shape[1]).reshape(shape)
        counts = np.bincount(cells, minlength=votes.size).reshape(shape)
        chances = np.searchsorted(seen, candidates, "right") - np.searchsorted(seen, candidates)
        is_current = self.labels[first:last, None] == candidates
        votes[(counts < self.support * chances) & ~is_current] = 0
        keypoints, chosen = linear_sum_assignment(votes * (1 + 1e-9 * is_current), maximize=True)
        if votes[keypoints, chosen].sum() <= votes[is_current].sum() * (1 + 1e-9):
            return None
        better = np.full(last - first, -1)
        better[keypoints] = np.where(votes[keypoints, chosen] > 0, candidates[chosen], -1)
        return better

    def merge_split_tracks(self) -> bool:
        """Move each track to the one it has most matches with, except in images that hold both, where that gains."""
        from scipy.sparse import csr_array

        labels, count, width = self.labels, self.labels.max() + 1, self.views.shape[0]
        here, there = labels[self.rows], labels[self.columns]
        if not (across := here != there).any():
            return False
        target = csr_array((self.scores[across], (here[across], there[across])), shape=(count, count)).argmax(axis=1)
        is_free = ~np.isin(target[labels] * width + self.images, labels * width + self.images)
        won = is_free[self.rows] & (there == target[here])
        lost = is_free[self.rows] & ~across & ~is_free[self.columns]
        gains = np.bincount(here, self.scores * won - self.scores * lost, count)
        movers = np.flatnonzero(is_free & (gains[labels] > 0))
        chances = np.bincount(labels[movers], self._chances(movers, target[labels[movers]]), count)
        candidates = np.flatnonzero((gains > 0) & (np.bincount(here, won, count) >= self.support * chances))
        is_busy, moves = np.zeros(count, bool), np.arange(count)
        for track in candidates[np.argsort(-gains[candidates], kind="stable")]:
            if not (is_busy[track] or is_busy[target[track]]):
                is_busy[[track, target[track]]], moves[track] = True, target[track]
        self.labels = np.where(is_free, moves[labels], labels)
        return bool(is_busy.any())
