"""Tracks, the sets of keypoints that show one registry point, and the local moves that improve them."""

from collections.abc import Callable

import numpy as np

from .evidence import Evidence

# Local improvement makes at most this many passes over the tracks.
_ROUNDS = 10
# Two tracks may exchange keypoints if their matches with each other are this share of those within.
_TANGLED = 0.02
# A track that is matched at a lower rate than this may be two.
_LOOSE = 0.75
# At most this many of the loosest are tried, which bounds the time.
_MOST_SPLITS = 2000
# Up to this many keypoints, a dense eigensolver splits a track sooner than a sparse one.
_LARGEST_DENSE = 100
# Joining reads the clock after this many look-ups.
_LOOKUPS = 4_000_000

Array = np.ndarray


def joined(evidence: Evidence, links: Array, support: float, is_late: Callable[[], object]) -> Array:
    """Labels from joining along `links` in their order, where that share of the compared pairs is matched."""
    from .compiled import join_tracks

    views = evidence.views.indptr.astype(np.int64), evidence.views.indices.astype(np.int64)
    matched = (evidence.offsets, evidence.columns)
    count = len(evidence.images)
    links = np.ascontiguousarray(links)
    rings = np.arange(count), np.arange(count), np.ones(count, np.int64)
    while True:
        done = join_tracks(links, evidence.images, matched, views, support, rings, _LOOKUPS + 10 * count)
        if not len(links := links[done:]) or is_late():
            return rings[0]


class Moves:
    """A keypoint enters a track only with `support`, as in `joined`. `is_late` stops the moves between any two."""

    def __init__(self, evidence: Evidence, support: float, is_late: Callable[[], object]) -> None:
        self._evidence = evidence
        self._support = support
        self._is_late = is_late
        # No exchange improves these tracks, or these pairs of them.
        self._settled: set[frozenset[bytes]] = set()

    def improve(self, labels: Array) -> Array:
        labels = labels.copy()
        for _ in range(_ROUNDS):
            self._reassign_images(labels)
            labels = np.unique(labels, return_inverse=True)[1]
            if self._is_late() or not self._exchange_tracks(labels):
                break
        return labels

    def _rates(self, labels: Array) -> Array:
        """Each track's scores over its chances, which is 1 if all are matched with the usual score."""
        given = self._evidence
        earned = np.bincount(labels[given.rows], given.scores * given.within(labels), labels.max() + 1)
        return (earned + 1e-12) / (given.chances(labels) * given.usual_score + 1e-12)

    def _reassign_images(self, labels: Array) -> None:
        """Let each image in turn take the assignment to tracks that scores best."""
        given = self._evidence
        views = self._evidence.views
        if self._is_late():
            return
        starts = np.searchsorted(given.images, np.arange(views.shape[0] + 1))
        waiting = np.zeros(views.shape[0], bool)
        unused = labels.max() + 1
        waiting[given.images[given.rows[~given.within(labels) | (self._rates(labels) < 0.99)[labels[given.rows]]]]] = (
            True
        )
        for _ in range(_ROUNDS):
            for image in np.flatnonzero(waiting):
                if self._is_late():
                    return
                entries = slice(views.indptr[image], views.indptr[image + 1])
                neighbours = views.indices[entries]
                seen = np.concatenate([labels[starts[other] : starts[other + 1]] for other in neighbours])
                weights = np.repeat(views.data[entries], starts[neighbours + 1] - starts[neighbours])
                first, last = starts[image : image + 2]
                waiting[image] = False
                if (better := self._better_assignment(labels, first, last, seen, weights)) is not None:
                    labels[first:last] = np.where(better < 0, unused + np.arange(last - first), better)
                    waiting[neighbours] = True
                    unused = unused + last - first

    def _better_assignment(self, labels: Array, first: int, last: int, seen: Array, weights: Array) -> Array | None:
        """Tracks for one image's keypoints, −1 for none, or None if the present ones are the best.

        `seen` are the labels in the images that it was compared with, and `weights` those images' weights.
        """
        from scipy.optimize import linear_sum_assignment

        given = self._evidence
        own = labels[first:last]
        entries = slice(given.offsets[first], given.offsets[last])
        tracks, places = np.unique(np.concatenate([labels[given.columns[entries]], own]), return_inverse=True)
        shape = (len(own), len(tracks))
        current = (np.arange(len(own)), places[len(places) - len(own) :])
        cells = (given.rows[entries] - first) * len(tracks) + places[: len(places) - len(own)]
        votes, counts = (
            np.bincount(cells, each, len(own) * len(tracks)).reshape(shape) for each in (given.scores[entries], None)
        )
        spots = np.searchsorted(tracks, seen).clip(max=len(tracks) - 1)
        chances = np.bincount(spots, weights * (tracks[spots] == seen), len(tracks))
        gains = votes - given.penalty * chances
        held = gains[current]
        gains[counts < self._support * chances] = 0
        gains[current] = held * (1 + 1e-9)
        keypoints, chosen = linear_sum_assignment(gains := gains.clip(min=0), maximize=True)
        if gains[keypoints, chosen].sum() <= held.sum() + 1e-8 * np.abs(held).sum():
            return None
        better = np.full(len(own), -1)
        better[keypoints] = np.where(gains[keypoints, chosen] > 0, tracks[chosen], -1)
        return better

    def _exchange_tracks(self, labels: Array) -> bool:
        """Try each track against the one that it shares most matches with, and a loose one against an empty one.

        Says whether anything changed.
        """
        from scipy.sparse import csr_array

        given = self._evidence
        count = labels.max() + 1
        rates = self._rates(labels)
        here = labels[given.rows]
        there = labels[given.columns]
        across = here != there
        between = csr_array((given.scores[across], (here[across], there[across])), shape=(count, count))
        partners = between.argmax(axis=1)
        shared = between.max(axis=1).toarray()
        is_tangled = shared > _TANGLED * np.bincount(here, given.scores * ~across, count)
        pairs = sorted({tuple(sorted((track, partners[track]))) for track in np.flatnonzero(is_tangled)})
        sizes = np.bincount(labels)
        loose = [track for track in np.argsort(rates)[:_MOST_SPLITS] if rates[track] < _LOOSE and sizes[track] > 3]
        pairs += [(track, count + at) for at, track in enumerate(loose)]
        members = np.split(np.argsort(labels, kind="stable"), np.cumsum([*sizes, *[0] * len(loose)])[:-1])
        has_changed = np.zeros(len(members), bool)
        for first, second in pairs:
            if self._is_late():
                break
            keypoints = np.concatenate([members[first], members[second]])
            pair = frozenset((members[first].tobytes(), members[second].tobytes()))
            if len(keypoints) > 2 and not has_changed[[first, second]].any() and pair not in self._settled:
                signs = np.where(labels[keypoints] == first, 1.0, -1.0)
                better = self._better_signs(keypoints, signs)
                labels[keypoints] = np.where(better > 0, first, second)
                has_changed[[first, second]] = (better != signs).any()
                if not has_changed[first]:
                    self._settled.add(pair)
        return bool(has_changed.any())

    def _better_signs(self, keypoints: Array, signs: Array) -> Array:
        """Exchange two tracks in any set of images, which mends a crossing or a split that no one image can.

        The set comes from the leading eigenvector of the images' agreement, and then from single exchanges.
        """
        from scipy.sparse import csr_array
        from scipy.sparse.linalg import eigsh

        given = self._evidence
        present, places = np.unique(images := given.images[keypoints], return_inverse=True)
        if len(present) < 2:
            return signs
        sides = csr_array((signs, (places, np.arange(len(signs)))))
        gains = given.matrix[keypoints][:, keypoints] - given.penalty * given.views[images][:, images]
        agreement = sides @ gains @ sides.T
        if len(present) <= _LARGEST_DENSE or not agreement.count_nonzero():
            leading = np.linalg.eigh(agreement.toarray())[1][:, -1]
        else:
            leading = eigsh(agreement, 1, which="LA", v0=np.cos(np.arange(len(present))), tol=1e-3)[1][:, 0]
        flips = np.where(leading < 0, -1.0, 1.0)
        least = 1e-9 * given.usual_score
        while (pulls := flips * (agreement @ flips)).min() < -least:
            flips[pulls.argmin()] *= -1
        return signs * flips[places] if pulls.sum() > agreement.sum() + least else signs
