"""Reading graphs and tables, against numpy.loadtxt."""

import tempfile
from argparse import Namespace
from functools import partial
from pathlib import Path

import common
import numpy as np

import torchsdp as ts
from torchsdp.io.problems.transport_tables import read_transport
from torchsdp.io.tables.grid import TableOptions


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


def tables(options: Namespace) -> None:
    common.header("table", "ours, s", "numpy.loadtxt, s", "ratio")
    random = np.random.default_rng(0)
    ends, weights = random.integers(200_000, size=(2, 10**6)).tolist(), random.random(10**6).tolist()
    costs = [",".join(map(repr, row)) for row in random.random((2000, 2000)).round(6).tolist()]
    rows = list(zip(*ends, weights, strict=True))

    def graph(path: Path) -> int:
        return ts.read_graph(path).num_edges

    def matrix(path: Path) -> int:
        return read_transport([path], (None, None), TableOptions()).values[0].size

    cases = {
        "1,000,000 edges, as pandas writes them": (
            graph,
            [",source,target,weight", *(f"{at},{u},{v},{w}" for at, (u, v, w) in enumerate(rows))],
            {},
        ),
        "1,000,000 edges between 200,000 names": (
            graph,
            ["source,target,weight", *(f"user{u},user{v},{w}" for u, v, w in rows)],
            {"dtype": str},
        ),
        "2,000 × 2,000 costs": (matrix, ["Costs", *costs], {}),
        "the same with names": (
            matrix,
            [",".join(["", *(f"c{at}" for at in range(2000))]), *(f"r{at},{row}" for at, row in enumerate(costs))],
            {"usecols": range(1, 2001)},
        ),
    }
    with tempfile.TemporaryDirectory() as folder:
        for name, (read, lines, settings) in cases.items():
            (path := Path(folder) / "table.csv").write_text("\n".join(lines) + "\n")
            load = partial(np.loadtxt, path, delimiter=",", skiprows=1, **settings)
            (ours, _), (theirs, _) = common.race(partial(read, path), lambda load=load: len(load()))
            common.row(name, ours, theirs, ours / theirs)


if __name__ == "__main__":
    common.main(__doc__, [edges, tables])
