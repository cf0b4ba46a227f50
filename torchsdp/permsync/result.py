"""What `synchronize` returns."""

from collections.abc import Hashable
from dataclasses import dataclass, field

import torch
from torch import Tensor

from ..runtime import checks
from ..runtime.status import Status
from .matches import PerMatch


@dataclass(frozen=True, eq=False, kw_only=True)
class SyncResult:
    """Two keypoints match when they have the same label, so the matches are cycle-consistent.

    Attributes:
        labels, registry_size, sizes: one label in range(registry_size) per keypoint, image by image.
        images: their names, if `sizes` was a dictionary. The two methods then take names.
        confidence: X's normalized entry in [0, 1] for each input match, in the form that the matches came in.
        feasibility: the relaxation's error, which on the sampled path is mostly the probes' noise.
        status, converged: `converged` for an error of at most 0.05, `noise_floor` for one that more probes would lower.
        relaxation, beta, probes, steps, seconds: what was run. `probes` is 0 for an exact solve.

    Example:
        >>> ts.synchronize({(0, 1): [[0, 1]], (1, 2): [[1, 0]]}, [2, 2, 1]).matches(0, 2).tolist()
        [[0, 0]]
    """

    registry_size: int
    converged: bool
    status: Status
    relaxation: str
    beta: float
    probes: int
    steps: int
    feasibility: float
    labels: Tensor = field(repr=False)
    sizes: tuple[int, ...] = field(repr=False)
    confidence: PerMatch = field(repr=False)
    seconds: float = field(repr=False)
    images: tuple[Hashable, ...] | None = field(default=None, repr=False)

    def image_labels(self, image: Hashable) -> Tensor:
        if self.images is not None and image not in self.images:
            raise ValueError(f"there is no image {image!r} among the names in sizes")
        number = (
            checks.integer("the image number", image, minimum=0) if self.images is None else self.images.index(image)
        )
        if number >= len(self.sizes):
            raise ValueError(f"there is no image {number} among {len(self.sizes)}")
        start = sum(self.sizes[:number])
        return self.labels[start : start + self.sizes[number]]

    def matches(self, i: Hashable, j: Hashable) -> Tensor:
        """The (k, 2) index pairs of the keypoints that images i and j share, sorted by the first."""
        return torch.nonzero(self.image_labels(i)[:, None] == self.image_labels(j))
