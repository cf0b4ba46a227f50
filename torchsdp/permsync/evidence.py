"""What the input says for and against putting two keypoints in one track."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

Array = np.ndarray

# Every pair of images is granted this many agreeing matches, so that no rate is zero.
_PRIOR = 0.5
# The likeliest penalty is multiplied by this and by the cubed rate. With many misses, a weak match is then kept.
_CAUTION = 1.15
# The rate of true matches counts as at most this, so that a miss is never impossible.
_HIGHEST_RATE = 0.99
# The penalty stays below a half, so that a match always outweighs a miss.
_HIGHEST_PENALTY = 0.49


def _reliability(agreed: Array, claims: Array) -> Array:
    """Each pair's share of agreement, drawn towards 1 as far as chance explains how the shares differ."""
    rate = (agreed.sum() + _PRIOR) / (claims.sum() + 2 * _PRIOR)
    is_seen = claims > 0
    scatter = np.sum((agreed - rate * claims)[is_seen] ** 2 / (claims[is_seen] * rate * (1 - rate)) - 1)
    # This is the correlation of a beta-binomial law.
    correlation = np.clip(scatter / max(np.sum(claims[is_seen] - 1), 1), 0.01, 1)
    prior = max((1 - correlation) / (2 * correlation), _PRIOR)
    return (agreed + prior) / (claims + prior)


@dataclass(frozen=True, eq=False)
class Evidence:
    """Labels earn each match within a track, and pay `penalty` for each pair within one whose images were compared.

    Matches are sorted by row and listed both ways round. `views` weighs each compared pair of images.
    """

    rows: Array
    columns: Array
    scores: Array
    images: Array
    views: Any
    usual_score: float
    penalty: float = 0.0

    @classmethod
    def of(cls, index: Array, scores: Array, images: Array, compared: Array) -> "Evidence":
        """Two images count as compared if they have a match, or are a column of `compared`."""
        from scipy.sparse import csr_array

        compared = compared[:, (compared[0] != compared[1]) & (compared <= images[-1]).all(0)]
        pairs = np.concatenate([images[index], compared, compared[::-1]], axis=1)
        views = csr_array((np.ones(pairs.shape[1], bool), tuple(pairs)), shape=(images[-1] + 1,) * 2)
        return cls(index[0], index[1], scores.astype(float), images, views.astype(float), float(scores.mean()))

    @cached_property
    def offsets(self) -> Array:
        return np.searchsorted(self.rows, np.arange(len(self.images) + 1))

    @cached_property
    def matrix(self) -> Any:
        from scipy.sparse import csr_array

        return csr_array((self.scores, self.columns, self.offsets), shape=(len(self.images),) * 2)

    def within(self, labels: Array) -> Array:
        return labels[self.rows] == labels[self.columns]

    def _presence(self, labels: Array) -> Any:
        from scipy.sparse import csr_array

        return csr_array((np.ones(len(labels)), (labels, self.images)), shape=(labels.max() + 1, self.views.shape[0]))

    def chances(self, labels: Array) -> Array:
        """For each track, the weight of its ordered pairs of keypoints whose images were compared."""
        presence = self._presence(labels)
        height = max(1, 2**22 // self.views.shape[0])
        parts = (presence[start : start + height] for start in range(0, presence.shape[0], height))
        return np.concatenate([(part @ self.views).multiply(part).sum(axis=1) for part in parts])

    def score(self, labels: Array) -> float:
        return float(self.scores[self.within(labels)].sum() - self.penalty * self.chances(labels).sum())

    def weighed_by(self, labels: Array) -> "Evidence":
        """Matchers fail a pair of images at a time, so each pair counts as far as it agrees with `labels`.

        The penalty comes from the rates at which keypoints are matched within tracks and across them.
        """
        from scipy.sparse import csr_array

        width = self.views.shape[0]
        within = self.within(labels)
        first = np.repeat(np.arange(width), np.diff(self.views.indptr))
        second = self.views.indices
        pairs = np.searchsorted(first * width + second, self.images[self.rows] * width + self.images[self.columns])
        matched, agreed = (np.bincount(pairs, weights, len(first)) for weights in (None, within))
        tracks = self._presence(labels).T.tocsr()
        sizes = np.bincount(self.images)
        height = max(1, 2**22 // sizes.max())
        parts = (slice(start, start + height) for start in range(0, len(first), height))
        shared = np.concatenate([tracks[first[part]].multiply(tracks[second[part]]).sum(axis=1) for part in parts])
        weights = _reliability(agreed, matched + shared - agreed)
        hit = min((weights @ agreed + _PRIOR) / (weights @ shared + _PRIOR), _HIGHEST_RATE)
        stray = min(
            (weights @ (matched - agreed) + 0.01) / (weights @ (sizes[first] * sizes[second] - shared) + 1), hit / 2
        )
        for_a_miss = math.log((1 - stray) / (1 - hit))
        penalty = min(_CAUTION * hit**3 * for_a_miss / (for_a_miss + math.log(hit / stray)), _HIGHEST_PENALTY)
        views = csr_array((weights, second, self.views.indptr), shape=self.views.shape)
        # Then all see every point.
        are_permutations = (matched >= np.maximum(sizes[first], sizes[second])).all()
        penalized = self.with_penalty(0.0 if are_permutations else penalty)
        return replace(penalized, scores=penalized.scores * weights[pairs], views=views)

    def with_penalty(self, share: float) -> "Evidence":
        """As a share of the usual score. A match is refunded it, so that a weak one that nothing contradicts pays."""
        penalty = share * self.usual_score
        return replace(self, scores=(1 - share) * self.scores + penalty, penalty=penalty)
