"""The compiled loop of recovery: joining keypoints into tracks."""

import numpy as np

from ..kernels.jit import compiled

Array = np.ndarray


@compiled
def join_tracks(
    links: Array, images: Array, matched: tuple[Array, Array], compared: tuple[Array, Array], support: float
) -> Array:
    """Each keypoint's track, after trying to join the two ends of every link in turn.

    Two tracks join if no image holds a keypoint of both, and if matches run between them in at least the
    share `support` of their image pairs that were compared. `matched` and `compared` are the CSR forms of the
    match graph and the view graph.
    """
    count, image_count = len(images), len(compared[0]) - 1
    track, following, length = (np.arange(count), np.arange(count), np.ones(count, np.int64))  # tracks are rings
    present = {images[0]: True}  # keyed by track and image
    for node in range(count):
        present[node * image_count + images[node]] = True
    for link in range(len(links)):
        small, large = track[links[link, 0]], track[links[link, 1]]
        if small == large:
            continue
        if length[small] > length[large]:
            small, large = large, small
        node, found, chances, clash = small, 0, 0, False
        for _ in range(length[small]):
            clash = large * image_count + images[node] in present
            if clash:
                break
            node = following[node]
        if clash:
            continue
        for _ in range(length[small] if support > 0 else 0):
            for other in matched[1][matched[0][node] : matched[0][node + 1]]:
                found += track[other] == large
            for image in compared[1][compared[0][images[node]] : compared[0][images[node] + 1]]:
                chances += large * image_count + image in present
            node = following[node]
        if found < support * chances:
            continue
        for _ in range(length[small]):
            track[node] = large
            present[large * image_count + images[node]] = True
            node = following[node]
        following[small], following[large] = following[large], following[small]
        length[large] += length[small]
    return track
