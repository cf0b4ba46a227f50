"""Every cell of a graph file is used, or ignored for a stated reason, or leads to a refusal. ` / ` ends a line."""

import networkx
import pytest

import torchsdp as ts

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def lines(text):
    return text.replace(" / ", "\n") + "\n"


def edges_of(graph):
    (rows, columns), weights = graph.adjacency.indices().tolist(), graph.adjacency.values().tolist()
    entries = zip(rows, columns, weights, strict=True)
    return {frozenset((str(graph.nodes[i]), str(graph.nodes[j]))): weight for i, j, weight in entries}


def parsed(words):
    """From "a-b:2 b-c"."""
    parts = [[*word.split(":"), 1][:2] for word in words.split()]
    return {frozenset(pair.replace("_", " ").split("-")): float(weight) for pair, weight in parts}


def graphml(body, keys=""):
    return f'<graphml xmlns="http://graphml.graphdrawing.org/xmlns">{keys}{body}</graphml>'


READ = [
    ("% bip unweighted / 1 1 / 1 2 / 2 2", "left_1-right_1 left_1-right_2 left_2-right_2"),
    (";A;B;C / A;0;2;0 / B;2;0;3 / C;0;3;0", "A-B:2 B-C:3"),
    (",C,A,B / A,0,0,2 / B,3,2,0 / C,0,0,3", "A-B:2 B-C:3"),
    ("city,A,B,C / A,,2, / B,,,3 / C,,,", "A-B:2 B-C:3"),
    ("A,B,C / 0,2,0 / 2,0,3 / 0,3,0", "A-B:2 B-C:3"),
    ("A 0 2 0 / B 2 0 3 / C 0 3 0", "A-B:2 B-C:3"),
    ('"A" "B" "C" / "A" 0 2 0 / "B" 2 0 3 / "C" 0 3 0', "A-B:2 B-C:3"),
    ('"","V1","V2","V3" / "1",0,2,0 / "2",2,0,3 / "3",0,3,0', "1-2:2 2-3:3"),
    (",7,5,9 / 7,0,2,0 / 5,2,0,3 / 9,0,3,0", "7-5:2 5-9:3"),
    ("0 1 1 / 1 0 1 / 1 1 0", "0-1 0-2 1-2"),
    ("0,1,2 / 0,2,0 / 2,0,3 / 0,3,0", "0-1:2 1-2:3"),
    ("a;b;c;d / b;c / c;d;e", "a-b a-c a-d b-c c-d c-e"),
    ("0 1 2 / 1 2 / 2", "0-1 0-2 1-2"),
    ("a pp b c / b pd c / d", "a-b a-c b-c"),
    ("a\tlikes\tb / b\tknows\tc", "a-b b-c"),
    ("(0, 0) (0, 1) 2.5 / (0, 1) (1, 1) 1", "(0,_0)-(0,_1):2.5 (0,_1)-(1,_1)"),
    ("(0, 0),(0, 1),{'weight': 2.5}", "(0,_0)-(0,_1):2.5"),
    ("1,2,{'weight': 3, 'color': 'g'} / 2,3,{}", "1-2:3 2-3"),
    ("from,to / 99999,1e+05 / 100000,100001 / 100001,99999", "99999-100000 100000-100001 100001-99999"),
    ("Unnamed: 0,source,target / 0,5,6 / 1,6,7 / 2,7,5", "5-6 6-7 7-5"),
    (",Unnamed: 0,a,b / 0,0,5,6 / 1,1,6,7", "5-6 6-7"),
    ("0,1,2 / a,b,1.5 / b,c,2.5 / c,a,1", "a-b:1.5 b-c:2.5 c-a"),
    ("0,1 / a,b / b,c", "a-b b-c"),
    (",0,1,2 / 0,5,6,1.5 / 1,6,7,2.5 / 2,7,5,1.0", "5-6:1.5 6-7:2.5 7-5"),
    ("0,a,b / 1,b,c", "a-b b-c"),
    ("0,1,2 / 1,2,3 / 2,0,4", "0-1:2 1-2:3 2-0:4"),
    ("weight,who,whom / 3,a,b / 4,b,c", "a-b:3 b-c:4"),
    ('"from" "to" "weight" / "1" 5 6 2.5 / "2" 6 7 3', "5-6:2.5 6-7:3"),
    ('"","V1","V2" / "1","a","b" / "2","b","c"', "a-b b-c"),
    ("V1,V2 / a,b / b,c", "a-b b-c"),
    ("parent,child / a,b", "a-b"),
    ("Source,Target,Type,Id,Label,timeset,Weight / a,b,Undirected,0,,,2.0 / b,c,Undirected,1,,,3.0", "a-b:2 b-c:3"),
    ('"SUID","interaction","name","selected","weight" / "71","pp","a (pp) b","false","2.5"', "a-b:2.5"),
    ("Roads,,, / ,,, / ,from,to,km / ,a,b,2 / ,b,c,3", "a-b:2 b-c:3"),
    ('from,to,cost / a,b,$2.50 / b,c,"$1,000.00"', "a-b:2.5 b-c:1000"),
    ("from,to / a,b / from,to / b,c", "a-b b-c"),
    ("from, to / a, b / b , c", "a-b b-c"),
    ("# source,target,weight / 1.000e+00,2.000e+00,2.5", "1-2:2.5"),
    ("c Random graph [1991] / p edge 3 2 / e 1 2 / e 2 3", "1-2 2-3"),
    ("# from a <graphml> file / a b", "a-b"),
    ('% by hand / *Vertices 3 / 1 "a" / 2 "b c" / 3 "d" / *Arcs / 1 2 2.5 c Red / *Edges / 2 3', "a-b_c:2.5 b_c-d"),
    ("*vertices 3 / *edgeslist / 1 2 3 / *matrix / 0 0 0 / 0 0 4 / 0 0 0", "1-2 1-3 2-3:4"),
    ("%%MatrixMarket matrix coordinate real symmetric / 2 2 1 / 2 1 1.5D+00", "1-2:1.5"),
    (
        graphml(
            '<graph><node id="a"/><node id="g"><graph><node id="b"/><node id="c"/><edge source="b" target="c"/></graph>'
            '</node><edge source="a" target="b"/></graph>',
            '<key id="w" for="all" attr.name="weight" attr.type="double"><default>7</default></key>',
        ),
        "a-b:7 b-c:7",
    ),
]


@pytest.mark.parametrize(("content", "edges"), READ)
def test_is_read_without_a_warning(read, content, edges):
    assert edges_of(read(lines(content))) == parsed(edges)


@pytest.mark.parametrize(
    ("content", "cause", "options", "edges"),
    [
        ("a;b;c / b;c;d / c;d;e", "column 3 names nodes.*adjlist", {"format": "adjlist"}, "a-b a-c b-c b-d c-d c-e"),
        ("source,weight / a,1 / b,8", "two nodes.*columns", {"columns": "source,target"}, "a-1 b-8"),
        ("0,5,6 / 1,6,7 / 2,7,5", "counts up.*columns", {"columns": ["skip", "source", "target"]}, "5-6 6-7 7-5"),
        ("0,5,6 / 1,6,7 / 2,7,5", "counts up.*edgelist", {"format": "edgelist"}, "0-5:6 1-6:7 2-7:5"),
        ("a b friend 2", "column 4 could be the weight", {"columns": "source,target,skip,weight"}, "a-b:2"),
        ("a x b / c x d", "kind of link.*sif", {"format": "sif"}, "a-b c-d"),
        ("0 5 / 5 0", "2×2 matrix", {"format": "matrix"}, "0-1:5"),
        ("0 1 0 / 0 0 2 / 3 0 0", "3×3 matrix", {"format": "matrix"}, "0-1 1-2:2 0-2:3"),
        ("0,1 / 0,1 / 0,2 / 1,2 / 2,3", "header or an edge", {"header": True}, "0-1 0-2 1-2 2-3"),
        ("Id,Label / a,Ann", "table of nodes", {"columns": "source,target"}, "a-Ann"),
    ],
)
def test_a_refusal_names_the_option_that_settles_it(read, content, cause, options, edges):
    with pytest.raises(ValueError, match=cause):
        read(lines(content))
    assert edges_of(read(lines(content), **options)) == parsed(edges)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("c flows / p min 2 1 / n 1 4 / a 1 2 0 4 2", "`p min` declares"),
        (graphml('<graph><edge source="a" target="b"/></graph><graph><node id="c"/></graph>'), "2 graphs"),
        (graphml('<graph><hyperedge><endpoint node="a"/></hyperedge></graph>'), "hyperedges"),
        ("node,A,B / A,0,2 / B,2,0 / C,0,3", "must be square"),
        (",X,Y,Z / P,1,0,2 / Q,0,3,1", "must be square"),
        (",X,Y,Z,W,V / P,0,1,1,1,1 / Q,1,0,1,1,1 / R,1,1,0,1,1 / S,1,1,1,0,1 / T,1,1,1,1,0", "the same nodes"),
        ("0 1 0 0 1 / 1 0 1 0 0 / 0 1 0 1 0 / 0 0 1 0 1", "not square"),
        ("Boston Chicago {} / New York Boston {} / Boston Austin {}", "quotation marks"),
        ("Boston Chicago / New York Boston / Chicago Austin / Boston Austin", "quotation marks"),
        ("from,to / 1,2 / 2,NA / 3,1", "'NA' stands where"),
        ("from,to / 1.23457E+11,2 / 2,3", "lost digits"),
        ("from,to,km / a,b,NA / b,c,2", "'NA' is not a number"),
        ("from,to,weight / a,b,1 / b,c,2 / Total,,3", ":4: .*totals"),
        ("from,to,cost / a,b,$1 / b,c,2 €", "several currencies"),
        ("% sym unweighted / % 3 3 3 / 1 2 / 2 3", "truncated"),
        ("nodedef>name VARCHAR / a / edgedef>node1,node2 / a,a", "GDF"),
        ("// drawn by hand / graph G { / a -- b / }", "DOT"),
        ("DL n=2 / data: / 0 1 / 1 0", "UCINET"),
        ("*Vertices 2 / *Edges / 1 3", ":3: nodes must lie"),
    ],
)
def test_a_refusal_names_the_cause(read, content, cause):
    with pytest.raises(ValueError, match=cause):
        read(lines(content))


@pytest.mark.parametrize(
    ("content", "doubt", "edges"),
    [
        ("source,target,travel_time / a,b,3", "'travel_time'.*weight option", "a-b"),
        ("1 2 3 9 / 2 3 4 9", "column 4", "1-2:3 2-3:4"),
        ("1 2 {'cost': 3}", "'cost'", "1-2"),
        ("1 2 1600000000 / 2 3 1600000001", "look like times", "1-2:1600000000 2-3:1600000001"),
        ("who,whom / a,b / b,c", "if it is a header", "who-whom a-b b-c"),
        ("user,item / 1,2 / 2,3", "two sets", "1-2 2-3"),
        ("%%MatrixMarket matrix coordinate pattern general / 2 2 1 / 1 2 4", "pattern", "1-2:4"),
        ("graph [ node [ id 1 ] node [ id 2 ] edge [ source 1 target 2 cost 4 ] ]", "'cost'", "1-2"),
    ],
)
def test_what_could_change_the_answer_warns_and_is_on_record(read, content, doubt, edges):
    with pytest.warns(UserWarning, match=doubt) as caught:
        graph = read(lines(content))
    assert edges_of(graph) == parsed(edges) and str(caught[0].message).partition(": ")[2] in graph.read_as


def test_the_record_names_every_column(read):
    graph = read(lines("Trade / ,from,to,weight,year,note / 0,a,b,2,1990,x / 1,b,b,1,1991,y"))
    assert graph.read_as == (
        "an edge list with a header; skipped 1 title line, to line 1; nodes in 'from', 'to'; weights in 'weight'; "
        "ignored column 1 (row numbers or ids); ignored 'note' (text); ignored 'year' (not the weights); "
        "ignored 1 self-loop (no cut holds one)"
    )


def test_the_cuts_of_a_bare_matrix_and_a_two_sided_list(read):
    rows = networkx.to_numpy_array(networkx.petersen_graph(), dtype=int).tolist()
    assert ts.solve_maxcut(read("\n".join(" ".join(map(str, row)) for row in rows))).cut == 12
    assert ts.solve_maxcut(read(lines("% bip unweighted / 1 1 / 1 2 / 2 2 / 2 3 / 3 3 / 3 1"))).cut == 6


def test_pajek_keeps_its_isolated_nodes(read):
    assert read(lines("% a comment / *Vertices 5 / *Edges / 1 2")).num_nodes == 5


def test_an_attribute_of_a_dictionary_can_be_the_weight(read):
    assert read("1 2 {'cost': 3, 'weight': 4}", weight="cost").total_weight == 3


def test_one_stray_byte_does_not_garble_the_other_names(read):
    with pytest.warns(UserWarning, match=":2: .*Windows-1252"):
        graph = read("Zoë,Jörg\n".encode() + "Jörg,".encode() + "René\n".encode("cp1252"))
    assert graph.nodes == ["Zoë", "Jörg", "René"]


@pytest.mark.parametrize("late", ["a7,b,1,x", "a7,,1", '"a7,b,1', "a7,b,x"])
def test_a_fault_far_down_a_table_of_names_is_found(read, late):
    with pytest.raises(ValueError, match=":30002: "):
        read("from,to,weight\n" + "".join(f"a{i},a{i + 1},1\n" for i in range(30_000)) + late + "\na1,a5,1\n")
