"""Tracks, the sets of keypoints that show one registry point, and the local moves that improve them."""

from typing import Any

import numpy as np

_SUPPORT = 0.3  # of the rate at which true correspondences get matched
_ROUNDS = 10
_TANGLED = 0.02  # matches with one other track, relative to those within
_LARGEST_DENSE = 100

Array = np.ndarray


class Tracks:
    """Keypoints share a track only with `support`: matches in that share of their image pairs that were compared."""

    def __init__(self, rows: Array, columns: Array, scores: Array, images: Array, confident_links: Array) -> None:
        from scipy.sparse import csr_array

        self.rows, self.columns, self.scores, self.images = rows, columns, scores.astype(float), images
        self.offsets = np.searchsorted(rows, np.arange(len(images) + 1))
        self.views = csr_array((np.ones(len(rows), bool), (images[rows], images[columns])), shape=(images[-1] + 1,) * 2)
        self._settled: set[frozenset[bytes]] = set()  # pairs of tracks that no exchange improves
        # A first pass on the confident matches alone measures how often a true correspondence gets matched.
        self.support = 0.0
        self._join(confident_links)
        chances = self._compared_pairs()
        self.support = _SUPPORT * (
            np.count_nonzero(self.labels[rows] == self.labels[columns]) / chances if chances else 1.0
        )

    @property
    def _penalty(self) -> float:
        """For each compared pair within a track. It is well below the support, since a true track may drift."""
        return self.support * self.scores.mean() / 3

    def _join(self, links: Array) -> None:
        from .compiled import join_tracks

        views = self.views.indptr.astype(np.int64), self.views.indices.astype(np.int64)
        self.labels = join_tracks(
            np.ascontiguousarray(links), self.images, (self.offsets, self.columns), views, self.support
        )

    def grow(self, links: Array) -> tuple[float, Array]:
        """Join along `links` in their order, and improve. Returns the score that was reached, and the labels."""
        self._join(links)
        for _ in range(_ROUNDS):
            self._reassign_images()
            if not self._untangle_pairs():
                break
        agreed = self.scores[self.labels[self.rows] == self.labels[self.columns]].sum()
        return agreed - self._penalty * self._compared_pairs(), self.labels

    def _compared_pairs(self) -> float:
        """How many ordered pairs of keypoints share a track and lie in images that were compared."""
        from scipy.sparse import csr_array

        count, width = len(self.labels), self.views.shape[0]
        presence, height = (
            csr_array((np.ones(count), (self.labels, self.images)), shape=(count, width)),
            max(1, 2**22 // width),
        )
        parts = (presence[start : start + height] for start in range(0, count, height))
        return sum((part @ self.views).multiply(part).sum() for part in parts)

    def _reassign_images(self) -> None:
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
        cells, shape = ((self.rows[entries] - first) * len(candidates) + choice, (last - first, len(candidates)))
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

    def _untangle_pairs(self) -> bool:
        """Try each track against the one that it shares most matches with. Says whether anything changed."""
        from scipy.sparse import csr_array

        labels, count = self.labels, self.labels.max() + 1
        here, there = labels[self.rows], labels[self.columns]
        across = here != there
        between = csr_array((self.scores[across], (here[across], there[across])), shape=(count, count))
        partners, shared = between.argmax(axis=1), between.max(axis=1).toarray()
        is_tangled = shared > _TANGLED * np.bincount(here, self.scores * ~across, count)
        members = np.split(np.argsort(labels, kind="stable"), np.cumsum(np.bincount(labels))[:-1])
        matches = csr_array((self.scores, self.columns, self.offsets), shape=(len(labels),) * 2)
        has_changed = np.zeros(count, bool)
        for first, second in {tuple(sorted((track, partners[track]))) for track in np.flatnonzero(is_tangled)}:
            keypoints = np.concatenate([members[first], members[second]])
            pair = frozenset((members[first].tobytes(), members[second].tobytes()))
            if len(keypoints) > 2 and not has_changed[[first, second]].any() and pair not in self._settled:
                signs = np.where(labels[keypoints] == first, 1.0, -1.0)
                better = self._better_signs(matches[keypoints][:, keypoints], self.images[keypoints], signs)
                labels[keypoints] = np.where(better > 0, first, second)
                has_changed[[first, second]] = (better != signs).any()
                if not has_changed[first]:
                    self._settled.add(pair)
        return bool(has_changed.any())

    def _better_signs(self, matches: Any, images: Array, signs: Array) -> Array:
        """Exchange two tracks in any set of images, which mends a crossing or a split that no one image can.

        The set comes from the leading eigenvector of the images' agreement, and then from single exchanges.
        """
        from scipy.sparse import csr_array
        from scipy.sparse.linalg import eigsh

        present, places = np.unique(images, return_inverse=True)
        if len(present) < 2:
            return signs
        sides = csr_array((signs, (places, np.arange(len(signs)))))
        gains = matches - self._penalty * self.views[images][:, images]
        agreement = sides @ gains @ sides.T
        if len(present) <= _LARGEST_DENSE or not agreement.count_nonzero():
            leading = np.linalg.eigh(agreement.toarray())[1][:, -1]
        else:
            leading = eigsh(agreement, 1, which="LA", v0=np.cos(np.arange(len(present))), tol=1e-3)[1][:, 0]
        flips, least = np.where(leading < 0, -1.0, 1.0), 1e-9 * matches.data.mean()
        while (pulls := flips * (agreement @ flips)).min() < -least:
            flips[pulls.argmin()] *= -1
        return signs * flips[places] if pulls.sum() > agreement.sum() + least else signs
