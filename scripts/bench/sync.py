"""synchronize against a spectral method and pygmtools' graduated-assignment multi-graph matcher."""

from argparse import Namespace
from collections.abc import Callable
from functools import partial

import common
import instances
import numpy as np
import scipy.sparse
import scipy.sparse.linalg
import torch
from scipy.optimize import linear_sum_assignment

import torchsdp as ts
from torchsdp.permsync.recovery import pair_scores


def ours(relaxation: str, Q: torch.Tensor, images: int, keypoints: int, device: torch.device) -> torch.Tensor:
    return ts.synchronize(Q, [keypoints] * images, relaxation=relaxation, device=device).labels.cpu()


def spectral(Q: torch.Tensor, images: int, keypoints: int, device: torch.device) -> torch.Tensor:
    """Pachauri, Kondor and Singh's method, told the registry's size, with the best-represented image as the root."""
    matrix = scipy.sparse.csr_array((Q.values().numpy(), tuple(Q.indices().numpy())), Q.shape)
    start = np.random.default_rng(0).standard_normal((len(Q), keypoints)).astype(np.float32)
    # A block method, since the leading eigenvalue is repeated about once per registry point.
    vectors = scipy.sparse.linalg.lobpcg(matrix, start, tol=1e-2, maxiter=60)[1].reshape(images, keypoints, -1)
    root = vectors[np.square(vectors).sum((1, 2)).argmax()]
    return torch.from_numpy(
        np.concatenate([linear_sum_assignment(block @ root.T, maximize=True)[1] for block in vectors])
    )


def gamgm(Q: torch.Tensor, images: int, keypoints: int, device: torch.device) -> torch.Tensor:
    """Told the registry's size. There are no edges within an image, so it gets the matches as node affinities."""
    import pygmtools

    np.random.seed(0)
    affinities = Q.to_dense().view(images, keypoints, images, keypoints).transpose(1, 2).contiguous().numpy()
    edges = np.zeros((images, keypoints, keypoints), np.float32)
    result = pygmtools.gamgm(edges, affinities, n_univ=keypoints, param_lambda=0.0, backend="numpy")
    return torch.from_numpy(
        np.concatenate([np.arange(keypoints), *(result[image, 0].argmax(1) for image in range(1, images))])
    )


METHODS: dict[str, Callable[..., torch.Tensor]] = {
    "strong": partial(ours, "strong"),
    "weak": partial(ours, "weak"),
    "spectral": spectral,
    "gamgm": gamgm,
}


def measure(
    method: str, shape: tuple[int, int], neighbours: int | None, levels: tuple[float, ...], device: torch.device
) -> list[str]:
    METHODS[method](ts.sync_instance(60, 10, corruption=0.3).matches, 60, 10, device)  # loads compiled code
    cells = []
    for corruption in levels:
        Q, _, truth = ts.sync_instance(*shape, corruption=corruption, neighbours=neighbours)
        seconds, labels = common.timed(partial(METHODS[method], Q, *shape, device))
        cells.append("{:.3f} / {:.3f}, {:.2f} s".format(*pair_scores(labels, truth), seconds))
    return cells


def table(
    options: Namespace, shape: tuple[int, int], neighbours: int | None, levels: tuple[float, ...], methods: list[str]
) -> None:
    common.header("precision / recall, time", *(f"{level:.0%} corrupted" for level in levels), "peak, GB")
    for method in methods:
        cells, peak = common.isolated(measure, method, shape, neighbours, levels, options.device)
        common.row(method, *cells, peak)


def small(options: Namespace) -> None:
    table(options, (50, 20), None, (0.2, 0.6, 0.7, 0.8), list(METHODS))


def large(options: Namespace) -> None:
    """gamgm is left out: its dense affinities would take 40 GB."""
    table(options, (1000, 100), 20, (0.2, 0.6), ["strong", "weak", "spectral"])


def partial_views(options: Namespace) -> None:
    """How often our labels fit the input worse than the planted ones, over 200 instances of each kind of noise."""
    common.header("noise in", "keep fewer matches", "differ in more pairs", "both", "precision", "recall")
    for noise in ("pairs", "matches", "both"):
        rows = []
        for seed in range(2000, 2200):
            matches, planted = instances.partial_views(noise, seed)
            sizes = [len(labels) for labels in planted]
            labels = ts.synchronize(matches, sizes, device=options.device).labels.cpu()
            found = np.split(labels.numpy(), np.cumsum(sizes)[:-1])
            is_worse = np.less(instances.fits_of(matches, found), instances.fits_of(matches, planted))
            rows.append([*is_worse, is_worse.all(), *pair_scores(labels, torch.from_numpy(np.concatenate(planted)))])
        common.row(noise, *(f"{share:.1%}" for share in np.mean(rows, axis=0)))


if __name__ == "__main__":
    common.main(__doc__, [small, large, partial_views])
