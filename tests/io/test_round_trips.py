"""Random graphs and tables, written by pandas, networkx, NumPy and SciPy, come back the same or are refused."""

import itertools
import random
import warnings

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse

import torchsdp as ts
from torchsdp.io.problems.match_table import read_matches
from torchsdp.io.problems.transport_tables import read_transport
from torchsdp.io.tables.grid import TableOptions

SEEDS = range(12)
NAMES = {
    "from 0": int,
    "from 1": lambda node: node + 1,
    "scattered": lambda node: 1000 + 37 * node % 101,
    "words": lambda node: [
        "Ann",
        "Bob",
        "Zoë",
        "Dee",
        "Eve",
        "Fay",
        "Gus",
        "Hal",
        "Ida",
        "Jo",
        "Kim",
        "Lu",
        "Max",
        "Ned",
    ][node],
    "spaced": lambda node: f"New town {node}",
    "pairs": lambda node: divmod(node, 3),
}
WEIGHTS = {
    "none": None,
    "whole": lambda draw: draw.randint(1, 9),
    "real": lambda draw: round(draw.uniform(-5, 5), 3) or 1,
}
CSV_OPTIONS = [
    {"index": index, "header": header, **more}
    for index, header in itertools.product((True, False), repeat=2)
    for more in ({}, {"sep": "\t"}, {"sep": " "}, {"sep": ";", "decimal": ","}, {"quoting": 2}, {"quoting": 1})
]


def random_graph(seed, names, weights):
    draw = random.Random(seed)
    size = draw.randint(6, 14)
    graph = nx.gnm_random_graph(size, size + 2, seed)
    graph.add_edges_from((node, draw.randrange(node)) for node in range(1, size))
    if WEIGHTS[weights]:
        nx.set_edge_attributes(graph, {edge: WEIGHTS[weights](draw) for edge in graph.edges}, "weight")
    return nx.relabel_nodes(graph, NAMES[names])


def outcome(read):
    """What was read, or None if the reader refused or warned."""
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        try:
            return read()
        except (ValueError, UserWarning) as error:
            assert "table" in str(error) and "\n" not in str(error)
            return None


def rows_of(graph):
    return [(u, v, *data.values()) for u, v, data in graph.edges(data=True)]


def csv_writers(name, frame):
    return {
        f"{name} {options}": (lambda g, path, options=options: frame(g).to_csv(path, **options))
        for options in CSV_OPTIONS
    }


GRAPH_WRITERS = {
    **csv_writers("edges", nx.to_pandas_edgelist),
    **csv_writers("rows", lambda g: pd.DataFrame(rows_of(g))),
    **csv_writers("matrix", lambda g: nx.to_pandas_adjacency(nx.relabel_nodes(g, str))),
    **csv_writers("bare matrix", lambda g: pd.DataFrame(nx.to_numpy_array(g))),
    **{
        f"{write.__name__} {options}": lambda g, path, write=write, options=options: write(g, path, **options)
        for write in (nx.write_edgelist, nx.write_weighted_edgelist, nx.write_adjlist, nx.write_multiline_adjlist)
        for options in ({}, {"delimiter": ","}, {"delimiter": "\t"})
    },
    "write_graphml {}": nx.write_graphml,
    "write_gexf {}": nx.write_gexf,
    "write_gml {}": nx.write_gml,
    "write_pajek {}": nx.write_pajek,
    "savetxt matrix {}": lambda g, path: np.savetxt(path, nx.to_numpy_array(g)),
    "savetxt matrix with commas": lambda g, path: np.savetxt(path, nx.to_numpy_array(g), "%g", ","),
    "savetxt rows {}": lambda g, path: np.savetxt(path, rows_of(nx.convert_node_labels_to_integers(g))),
    "mmwrite matrix {}": lambda g, path: scipy.io.mmwrite(path.open("wb", 0), nx.to_scipy_sparse_array(g)),
    "save_npz matrix {}": lambda g, path: scipy.sparse.save_npz(path.open("wb", 0), nx.to_scipy_sparse_array(g)),
}


def is_default(writer):
    return writer.endswith(("{}", "{'index': True, 'header': True}"))


def same_graph(found, graph, writer):
    graph = nx.Graph(graph.edges) if writer.startswith("write_adjlist") else graph  # it holds no weights
    has_no_names = writer.startswith(("bare", "savetxt", "mmwrite", "save_npz", "matrix {'index': False, 'header': F"))
    by_name = {str(node).replace(" ", ""): node for node in graph}
    order = list(graph) if has_no_names else [by_name[str(node).replace(" ", "")] for node in found.nodes]
    return np.array_equal(found.adjacency.to_dense(), nx.to_numpy_array(graph, order)) and len(order) == len(graph)


@pytest.mark.parametrize("writer", GRAPH_WRITERS)
def test_graphs(tmp_path, writer):
    path = tmp_path / "table.txt"
    for seed, (names, weights) in enumerate(itertools.product(NAMES, WEIGHTS)):
        is_unquoted = names == "spaced" and writer.startswith("write_") and writer.endswith("list {}")
        if is_unquoted and "adjlist" in writer:  # networkx cannot read these back either, and nothing shows it
            continue
        if writer.startswith("rows {'index': False, 'header': True") and "from" in names and weights != "real":
            continue  # the header 0,1 is as good an edge as any
        GRAPH_WRITERS[writer](graph := random_graph(seed, names, weights), path)
        found = outcome(lambda: ts.read_graph(path))
        is_excused = is_unquoted or not is_default(writer)
        assert is_excused if found is None else same_graph(found, graph, writer), repr(
            path.read_text(errors="replace")[:150]
        )


def random_table(seed):
    draw = np.random.default_rng(seed)
    shape = draw.integers(3, 9, 2)
    values = draw.uniform(0, 9, shape).round(2) if seed % 2 else draw.integers(1, 99, shape)
    labels = [None, lambda at: f"place {at}", lambda at: 100 + 7 * at][seed % 3]
    return pd.DataFrame(
        values, *([labels(at + 50 * side) for at in range(size)] if labels else None for side, size in enumerate(shape))
    )


def is_hidden(frame, options):
    """Numbers that label a table look like its values, unless they count up or stand around an empty corner."""
    return frame.index[0] == 100 and options["index"] != options["header"]


def transport(tables, mu=None):
    values, sides, accounts = read_transport(tables, (mu, None), TableOptions())
    return [account.close() for account in accounts] and (values[0], sides[0].masses)


@pytest.mark.parametrize("options", CSV_OPTIONS, ids=str)
def test_costs_points_and_masses(tmp_path, options):
    path, plain = tmp_path / "table.csv", tmp_path / "plain table.csv"
    for seed in SEEDS:
        frame = random_table(seed)
        is_excused = options != CSV_OPTIONS[0]
        frame.to_csv(path, **options)
        for tables in ([path], [path, path]) if not is_hidden(frame, options) else ():
            found = outcome(lambda tables=tables: transport(tables))
            assert is_excused if found is None else np.array_equal(found[0], frame), repr(
                path.read_text(errors="replace")[:150]
            )
        masses = frame.iloc[:, 0].rename("mass" if seed % 4 < 2 else None)
        frame.to_csv(plain)
        (masses.sample(frac=1, random_state=seed) if options["index"] else masses).to_csv(path, **options)
        found = outcome(lambda: transport([plain], path))
        assert is_excused if found is None else np.array_equal(found[1], masses), repr(
            path.read_text(errors="replace")[:150]
        )


@pytest.mark.parametrize("options", [{}, {"delimiter": ","}, {"fmt": "%g"}, {"header": "some costs"}], ids=str)
def test_numpy_tables(tmp_path, options):
    for seed in SEEDS:
        values = random_table(seed).to_numpy()
        np.savetxt(tmp_path / "table", values, **options)
        np.savetxt(tmp_path / "masses", values[:, 0], **options)
        found = transport([tmp_path / "table"], tmp_path / "masses")
        assert np.array_equal(found[0], values) and np.array_equal(found[1], values[:, 0])


@pytest.mark.parametrize("options", CSV_OPTIONS, ids=str)
def test_matches(tmp_path, options):
    path = tmp_path / "table.csv"
    for seed in SEEDS:
        draw, width = np.random.default_rng(seed), 4 + seed % 2
        rows = [
            (first, draw.integers(9), second, draw.integers(9), round(draw.uniform(0.1, 1), 2))[:width]
            for first, second in itertools.combinations(range(4), 2)
        ]
        names = [None, ["image_a", "keypoint_a", "image_b", "keypoint_b", "score"][:width], list("ikjls")[:width]]
        pd.DataFrame(rows, columns=names[seed % 3]).to_csv(path, **options)
        found = outcome(lambda: (table := read_matches(path)).account.close() and table)
        if found is None:
            assert options != CSV_OPTIONS[0]
        else:
            assert np.array_equal(np.column_stack([found.ends, found.scores])[:, :width], rows), repr(
                path.read_text(errors="replace")[:150]
            )
