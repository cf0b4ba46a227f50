"""read_graph against numpy.loadtxt."""

import tempfile
from argparse import Namespace
from functools import partial
from pathlib import Path

import common
import numpy as np

import torchsdp as ts


def write(path: Path, edges: int, has_header: bool) -> None:
    random, nodes = np.random.default_rng(0), edges // 5
    with path.open("w") as stream:
        stream.write(f"{nodes} {edges}\n" if has_header else "# a SNAP edge list\n")
        line = "%d %d 1\n" if has_header else "%d\t%d\n"
        for _ in range(edges // 100_000):
            stream.write(line * 100_000 % tuple(random.integers(1, nodes + 1, 200_000).tolist()))


def edges(options: Namespace) -> None:
    common.header("format", "edges", "read_graph, s", "numpy.loadtxt, s", "ratio")
    with tempfile.TemporaryDirectory() as folder:
        for name, count in ((name, count) for name in ("Gset", "SNAP") for count in (10**6, 10**7)):
            write(path := Path(folder) / "graph.txt", count, name == "Gset")
            (ours, _), (theirs, _) = common.race(
                lambda path=path: ts.read_graph(path).num_edges,
                partial(lambda path: len(np.loadtxt(path, skiprows=1)), path),
            )
            common.row(name, count, ours, theirs, ours / theirs)


if __name__ == "__main__":
    common.main(__doc__, [edges])
