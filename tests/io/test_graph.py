import bz2
import gzip
import io
import random
import warnings

import networkx
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchsdp as ts
from tests.helpers import expected_rows, random_adjacency


def listed(A, line, base=1):
    return "".join(line.format(i + base, j + base, float(A[i, j])) + "\n" for i, j in A.triu().nonzero().tolist())


def buffered(write, content):
    stream = io.BytesIO()
    write(stream, content)
    return stream.getvalue()


def metis(A):
    rows = (" ".join(f"{j + 1} {float(row[j])}" for j in row.nonzero()[:, 0].tolist()) for row in A)
    return f"% a comment\n{len(A)} {(A != 0).sum() // 2} 1\n" + "".join(row + "\n" for row in rows)


WRITERS = {
    "g.txt": lambda A: f"{len(A)} {(A != 0).sum() // 2}\n" + listed(A, "{} {} {}"),
    "g.mtx": lambda A: buffered(scipy.io.mmwrite, scipy.sparse.coo_array(A.numpy())).decode(),
    "dense.mtx": lambda A: buffered(scipy.io.mmwrite, A.numpy()).decode(),
    "g.col": lambda A: f"c a comment\np edge {len(A)} {(A != 0).sum() // 2}\nn 1 5\n" + listed(A, "e {} {} {}"),
    "g.graph": metis,
    "metis.txt": metis,
    "g.edges": lambda A: "# a comment\n" + listed(A, "{}\t{}\t{}", 0),
    "networkx.txt": lambda A: "\n".join(networkx.generate_edgelist(networkx.from_numpy_array(A.numpy()))),
    "g.csv": lambda A: "Source,Target,Weight\n" + listed(A, "{},{},{}"),
    "g.tsv": lambda A: "id\tweight\tto\tfrom\n" + listed(A, "7\t{2}\t{1}\t{0}"),
    "g.graphml": lambda A: "\n".join(networkx.generate_graphml(networkx.from_numpy_array(A.numpy()))),
    "g.gexf": lambda A: "\n".join(networkx.generate_gexf(networkx.from_numpy_array(A.numpy()))),
    "g.net": lambda A: "\n".join(networkx.generate_pajek(networkx.from_numpy_array(A.numpy()))),
    "g.gml": lambda A: "\n".join(networkx.generate_gml(networkx.from_numpy_array(A.numpy()))),
    "g.npz": lambda A: buffered(scipy.sparse.save_npz, scipy.sparse.csr_array(A.numpy())),
    "index.npz": lambda A: buffered(
        lambda stream, A: np.savez(stream, edge_index=A.nonzero().T, edge_weight=A[A != 0]), A
    ),
}
SAVERS = {
    "plain": str.encode,
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "utf-16 without a mark": lambda text: text.encode("utf-16-be"),
    "old mac": lambda text: text.replace("\n", "\r").encode(),
    "title": lambda text: ("Straße und Café\n\n" + text).encode("cp1252"),
    "blank rows": lambda text: (text.replace("\n", "\n\n") + "  \n").encode(),
    "gzip": lambda text: gzip.compress(text.encode()),
    "bzip2": lambda text: bz2.compress(text.encode()),
}


def connected(n, seed):
    return random_adjacency(n, 0.3, signed=True, seed=seed) + (torch.ones(n - 1).diag(1) + torch.ones(n - 1).diag(-1))


def content_of(name, A, saver="plain"):
    content = WRITERS[name](A)
    return content if isinstance(content, bytes) else SAVERS[saver](content)


@pytest.mark.parametrize("name", WRITERS)
@given(n=st.integers(2, 12), seed=st.integers(0, 99), saver=st.sampled_from(list(SAVERS)))
def test_round_trips_however_the_file_was_saved(read, name, n, seed, saver):
    A = connected(n, seed)
    torch.testing.assert_close(read(content_of(name, A, saver), name).adjacency.to_dense(), A)


@pytest.mark.parametrize("name", WRITERS)
def test_damaged_files_give_a_graph_or_one_line_that_names_the_file(read, name):
    whole, chance = content_of(name, connected(8, 0)), random.Random(0)
    junk = [b"", b"\n", b"-", b'"', b"\0", b"\xff", b"e999", b"9" * 25, b" nan ", b",", b"[", b"\n\n0"]
    refused = 0
    for _ in range(150):
        at = chance.choice([chance.randrange(len(whole)), chance.randrange(60)])
        damaged = (
            whole[:at]
            if chance.random() < 0.2
            else whole[:at] + chance.choice(junk) + whole[at + chance.randrange(4) :]
        )
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                assert read(damaged, name).adjacency.values().isfinite().all()
        except ValueError as error:
            refused += 1
            assert name in str(error) and "\n" not in str(error)
    assert refused > 10


@pytest.mark.parametrize("name", ["g.txt", "g.mtx", "dense.mtx", "g.col", "g.graph", "g.graphml", "g.gml", "g.npz"])
@pytest.mark.parametrize("is_compressed", [False, True])
def test_truncated_files_are_refused(read, name, is_compressed):
    whole = gzip.compress(content_of(name, connected(12, 0))) if is_compressed else content_of(name, connected(12, 0))
    for share in (0.3, 0.7, 0.85):
        with pytest.raises(ValueError, match="truncated"):
            read(whole[: int(share * len(whole))], name)


def test_the_public_files(shared):
    for name, (nodes, edges, weight) in expected_rows(shared / "graphs").items():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            graph = ts.read_graph(shared / "graphs" / name)
        assert (graph.num_nodes, graph.num_edges, graph.total_weight) == (
            int(nodes),
            int(edges),
            pytest.approx(float(weight)),
        ), name
    with pytest.raises(ValueError, match=r"G58_truncated\.txt:1: .*29,570.*truncated"):
        ts.read_graph(shared / "graphs/G58_truncated.txt")


@pytest.mark.parametrize(
    ("content", "nodes", "total"),
    [
        (
            "QUELLE;ZIEL;GEWICHT\nZoë;Jörg;1,5\n;;\nJörg;Ann;1.000,25;\n".encode("cp1252"),
            ["Zoë", "Jörg", "Ann"],
            1001.75,
        ),
        ('sep=;\nMy title;;\nfrom;to\n"a;b";c\n', ["a;b", "c"], 1),
        ('source,target,weight\n"Doe, J.",New York,"2,5"\n', ["Doe, J.", "New York"], 2.5),
        ('source,target\n"two\nlines",b\n', ["two\nlines", "b"], 1),
        ("Zo\u00eb,a\nZoe\u0308,b\n", ["Zoë", "a", "b"], 2),
        ("Exported in 2024\n1 2 5\n2 3 5\n", [1, 2, 3], 10),
        ("Map of streets\n1 2 5\n2 3 5\n", [1, 2, 3], 10),
        ("1 2 friend\n2 3 foe\n", [1, 2, 3], 2),
        ("a b\nb c\nc a\n", ["a", "b", "c"], 3),
        ("u v\nv w\n", ["u", "v", "w"], 2),
        ("node1,node2\nnode2,node3\n", ["node1", "node2", "node3"], 2),
        ("node_1,node_2\n5,7\n", [5, 7], 1),
        ("#a,#b\n#b,#c\n", ["#a", "#b", "#c"], 2),
        ("007,7\n7,8\n", ["007", "7", "8"], 2),
        (",source,target\n0,a,b\n1,b,c\n", ["a", "b", "c"], 2),
        ("source,target,timestamp\n1,2,1600000000\n", [1, 2], 1),
        ("% konect\n1 2 3 1600000000\n2 9000000000000 4 1600000001\n", [1, 2, 9000000000000], 7),
        ("1.0,2.0\n2.0,3.0\n", [1, 2, 3], 2),
        ("3 2\n1 2 0,5\n2 3 1,25\n", [1, 2, 3], 1.75),
        ("4 1\n0 1 2\n", [0, 1, 2, 3], 2),
        ("3 0\n", [1, 2, 3], 0),
        ("40 25\n" + "".join(f"{i} {i + 1}\n" for i in range(1, 26)), list(range(1, 41)), 25),
        ("4 2\n2\n1 4\n\n2\n", [1, 2, 3, 4], 2),
        ("3 3\n2 3\n1 3\n1 2\n", [1, 2, 3], 3),
        ("P EDGE 3 2\nE 1 2\nC remark\nE 2 3\n", [1, 2, 3], 2),
        ("%%MATRIXMARKET MATRIX COORDINATE PATTERN SYMMETRIC\n3 3 1\n2 1\n", [1, 2, 3], 1),
        (
            'Creator "x"\nGRAPH [ NODE [ ID 1 LABEL "é" ] NODE [ ID 2 LABEL "b" ] '
            "EDGE [ SOURCE 1 TARGET 2 VALUE 3 ] edge [ source 2 target 1 ] ]",
            ["é", "b"],
            4,
        ),
    ],
)
def test_files_as_people_write_them(read, content, nodes, total):
    graph = read(content)
    assert (list(graph.nodes), graph.total_weight) == (nodes, total)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "empty"),
        ("source,target\n", "no rows"),
        ("3 2\n1 2 1\n2 4 1\n", ":3: nodes must lie between 1 and 3"),
        ("3 2\n1 2 1\n2 3 x\n", ":3: the weight 'x' is not a number"),
        ("3 2\n1 2 1\n2 3 nan\n", ":3: the weight is not finite"),
        ("a,b,1\nb,c,\nc,d,1\n", ":2: the weight is missing"),
        ("a\tb\t1,234\n", "decimals or thousands"),
        ("3 2\n1 2\n1 3\n", "could be"),
        ("9 30\n1 2\n1 3\n", "truncated"),
        ("source,target,x,y\na,b,1,2\n", "could be the weight"),
        ("# Nodes: 5 Edges: 3\n1 2\n", "truncated"),
        ("1000000000000 1\n1 2 1\n", r":1: a graph of 1,000,000,000,000 nodes needs about 64,000\.0 GB"),
        ("p edge 1000000000000 1\ne 1 2\n", "GB"),
        ("%%MatrixMarket matrix coordinate real general\n1000000000000 1000000000000 1\n1 2 1\n", "GB"),
        ("%%MatrixMarket matrix coordinate real general\n2 3 1\n1 2 1\n", "square"),
        ('<?xml version="1.0"?><!DOCTYPE x [<!ENTITY a "b">]><graphml/>', "entity"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "binary"),
        (buffered(np.savez, np.array([{"a": 1}])), "pickled"),
    ],
)
def test_faults_are_named(read, content, cause):
    with pytest.raises(ValueError, match=cause):
        read(content)


def test_options_settle_what_the_content_cannot(read):
    assert [read("3 2\n1 2\n1 3\n", format=name).num_edges for name in ("gset", "edgelist")] == [2, 3]
    assert [read("source,target,x,y\na,b,3,2\n", weight=name).total_weight for name in ("X", "y", False)] == [3, 2, 1]
    assert [read("who,whom\na,b\n", header=has).num_edges for has in (True, False)] == [1, 2]
    assert read("Иван,Ольга\n".encode("cp1251"), encoding="cp1251").nodes == ["Иван", "Ольга"]


def test_a_doubtful_code_page_warns(read):
    with pytest.warns(UserWarning, match="encoding"):
        assert read("Иван,Ольга\n".encode("cp1251")).num_edges == 1


def test_a_long_file_reports_the_right_line(read):
    edges = "".join(f"{i} {i + 1} 1\n" for i in range(1, 60_000))
    assert read(f"60000 59999\n{edges}").total_weight == 59_999
    with pytest.raises(ValueError, match=":60001: "):
        read(f"60000 60000\n{edges}1 70000 1\n")


def gml(weight, extra=""):
    return f"graph [ node [ id 1 {extra} ] node [ id 2 ] edge [ source 1 target 2 weight {weight} ] ]"


def graphml(weight, kind="double"):
    return (
        '<graphml xmlns="http://graphml.graphdrawing.org/xmlns">'
        f'<key id="w" for="edge" attr.name="weight" attr.type="{kind}"><default>7</default></key>'
        '<key id="a" for="node" attr.name="age" attr.type="int"/><graph edgedefault="undirected">'
        '<node id="1"><data key="a">NA</data></node><node id="2"/>'
        f'<edge source="1" target="2"><data key="w">{weight}</data></edge></graph></graphml>'
    )


@pytest.mark.parametrize(
    ("content", "weight"),
    [
        (gml("1e-05"), 1e-5),
        (gml("-2E+3"), -2000),
        (gml("1.5e2"), 150),
        (gml('"0.5"'), 0.5),
        (gml(2, 'x NaN y -Inf label "1e5 Zoë" nan 3'), 2),
        (graphml(" 2.5 "), 2.5),
        (graphml("2.5", "string"), 2.5),
        (graphml(""), 7),
        ("%%MatrixMarket matrix coordinate pattern symmetric\n%2 2 1\n2 1\n", 1),
        ("%%MatrixMarket matrix coordinate integer general\n% 2 2 2\n1 1 5\n2 1 3\n", 3),
        ("%%MatrixMarket matrix coordinate integer general\n% 2 2 1\n2 2 1\n2 1 3\n", 3),
        (bz2.compress(b"1 2 4\n", compresslevel=1), 4),
    ],
)
def test_files_as_other_programs_write_them(read, content, weight):
    graph = read(content)
    assert (graph.num_nodes, graph.num_edges, graph.total_weight) == (2, 1, weight)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (gml("NaN"), "NaN"),
        (graphml("heavy"), "'heavy' of edge 1–2"),
        ('<?xml version="1.0"?>\n<gexf></gexf>', "none of the graph formats"),
    ],
)
def test_their_faults_are_named_too(read, content, cause):
    with pytest.raises(ValueError, match=cause):
        read(content)
