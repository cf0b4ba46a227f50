"""The compiled loop of recovery: joining keypoints into tracks."""

import numpy as np

from ..kernels.jit import compiled

Array = np.ndarray


@compiled
def join_tracks(
    links: Array,
    images: Array,
    matched: tuple[Array, Array],
    compared: tuple[Array, Array],
    support: float,
    rings: tuple[Array, Array, Array],
    most_work: int,
) -> int:
    """Try to join the two ends of each link in turn. Returns how many links were tried within `most_work`.

    Two tracks join if no image holds a keypoint of both, and if matches run between them in at least the
    share `support` of their image pairs that were compared. `matched` and `compared` are the CSR forms of the
    match graph and the view graph. `rings` holds each keypoint's track and successor, and each track's length.
    """
    track, following, length = rings
    image_count = len(compared[0]) - 1
    work = 0
    # The key is made of the track and the image.
    present = {track[0] * image_count + images[0]: True}
    for node in range(len(images)):
        present[track[node] * image_count + images[node]] = True
    for link in range(len(links)):
        if work > most_work:
            return link
        small = track[links[link, 0]]
        large = track[links[link, 1]]
        if small == large:
            continue
        if length[small] > length[large]:
            small, large = large, small
        node = small
        found = 0
        chances = 0
        clash = False
        for _ in range(length[small]):
            work += 1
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
                work += 1
            node = following[node]
        if found < support * chances:
            continue
        for _ in range(length[small]):
            track[node] = large
            present[large * image_count + images[node]] = True
            node = following[node]
        following[small], following[large] = following[large], following[small]
        length[large] += length[small]
    return len(links)
