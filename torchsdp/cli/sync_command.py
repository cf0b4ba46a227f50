"""The command that synchronizes a table of matches."""

import dataclasses
from argparse import Namespace
from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import numpy as np
import torch

from .. import plot
from ..graphs.edges import check_node_count
from ..io.files import blamed_on
from ..io.problems.masses import are_numbering, order_of, read_vector
from ..io.problems.match_table import read_matches
from ..io.tables.grid import Grid, TableOptions
from ..io.tables.node_names import as_whole
from ..permsync.matches import as_matches
from ..permsync.solve import synchronize
from ..runtime import checks
from .output import fields_of
from .report import Report


def sync(options: Namespace, common: dict[str, Any], device: torch.device) -> Report:
    images, index, scores, empty_pairs, account = read_matches(
        options.file, options.encoding, options.header, options.columns
    )
    ends = index[:, [0, 2]]
    keypoints = index[:, [1, 3]]
    accounts = [account]
    sizes = np.zeros(len(images), np.int64)
    np.maximum.at(sizes, ends, keypoints + 1)
    if options.sizes:
        given = read_vector(options.sizes, "sizes", TableOptions(options.encoding), None, None)
        with blamed_on(options.sizes):
            places, images, sizes = _with_sizes(given, images, sizes)
        ends = places[ends]
        empty_pairs = places[empty_pairs]
        accounts = [account, given.account]
    read_as = {str(account.path): account.close() for account in accounts}
    with blamed_on(options.file):
        check_node_count(size := int(sizes.sum()))
        entries = torch.from_numpy(((np.cumsum(sizes) - sizes)[ends] + keypoints).T)
        matrix = checks.sparse_coo(entries, torch.from_numpy(scores), (size, size)).coalesce()
        compared = torch.from_numpy(np.concatenate([empty_pairs, ends[scores == 0]]).T)
        matches: Any = dataclasses.replace(as_matches(matrix, sizes, device), compared=compared)
        result = synchronize(
            matches, sizes, relaxation=options.relaxation, beta=options.beta, seed=options.seed, **common
        )
    assert isinstance(result.confidence, torch.Tensor)
    labels = result.labels.cpu()
    confidence = result.confidence.cpu()
    summary = {
        "input": f"{len(images):,} images, {size:,} keypoints, {len(scores):,} matches",
        "registry size": result.registry_size,
        "matches kept": f"{int((labels[entries[0]] == labels[entries[1]]).sum()):,}",
        "beta": f"{result.beta:.4g}",
    }
    keys = confidence.indices()[0] * size + confidence.indices()[1]
    by_row = confidence.values()[torch.searchsorted(keys, (entries[0] * size + entries[1]).contiguous())]

    def rows() -> Iterator[Sequence[Any]]:
        places = (
            (image, keypoint) for image, count in zip(images, result.sizes, strict=True) for keypoint in range(count)
        )
        return ((*place, label) for place, label in zip(places, labels.tolist(), strict=True))

    fields = fields_of(dataclasses.replace(result, confidence=by_row)) | {"images": images}
    header = ("image", "keypoint", "label")
    return Report(result, summary, header, rows, lambda: plot.matches_figure(matrix, labels), fields, read_as)


def _with_sizes(
    given: Grid, images: Sequence[Any], least: np.ndarray
) -> tuple[np.ndarray, Sequence[Hashable], np.ndarray]:
    """Where each matched image is among all, the images, and their sizes. Some images may have no match."""
    sizes = given.values[:, 0]
    names = given.row_names
    places = np.arange(len(images))
    are_numbers = isinstance(images[0], int)
    own = list(map(str, images))
    if names and (order := order_of(names, own)) is not None:
        sizes = sizes[order]
        given.account.note("matched to the images by name")
    elif names and set(own) < set(names) and len(set(names)) == len(names):
        places = np.array(list(map({name: at for at, name in enumerate(names)}.get, own)))
        images = [as_whole(name) for name in names] if are_numbers else names
        given.account.note("matched to the images by name")
    elif names and not are_numbering(names) and not are_numbers:
        raise ValueError(f"its names are not the images', such as {next(each for each in own if each not in names)!r}")
    else:
        base = 1 if images[-1] == len(sizes) else 0
        if len(sizes) != len(images) and are_numbers and base <= images[0] <= images[-1] < len(sizes) + base:
            places = np.array(images) - base
            images = list(range(base, len(sizes) + base))
        given.account.note("in the order of the images")
    if (
        len(sizes) != len(images)
        or (sizes[places] < least).any()
        or not ((sizes % 1 == 0) & (sizes >= 0) & (sizes < 2**31)).all()
    ):
        raise ValueError(f"needs {len(images)} whole numbers, each above its image's largest keypoint, counted from 0")
    return places, images, sizes.astype(np.int64)
