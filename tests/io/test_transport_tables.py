"""Costs, masses and points as people save them. ` / ` ends a line."""

import numpy as np
import pytest

from torchsdp.io.problems.transport_tables import read_transport
from torchsdp.io.tables.grid import TableOptions

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
COSTS = ",X,Y,Z / P,4,6,9 / Q,5,3,8"
VALUES = [[4, 6, 9], [5, 3, 8]]


@pytest.fixture
def problem(saved):
    def read(*tables, mu=None, nu=None, encoding="utf-8", **options):
        paths = [
            text and saved((text.replace(" / ", "\n") + "\n").encode(encoding), f"{at}.csv")
            for at, text in enumerate((mu, nu, *tables))
        ]
        values, sides, accounts = read_transport(paths[2:], tuple(paths[:2]), TableOptions(**options))
        assert all(account.close() for account in accounts)
        return *(each.tolist() for each in values), *(
            side.masses is not None and side.masses.tolist() for side in sides
        )

    return read


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        "0.5,2,3 / 4,inf,6.25",
        "0.5 2 3\r\n\r\n4 INF 6.25",
        "Coûts 2024\n\n0,5;2;3 / ;; / 4;inf;6,25",
        "a\tb\tc / 0.5\t2\t3 / 4\tinf\t6.25",
        ",0,1,2 / 0,0.5,2,3 / 1,4,inf,6.25",
        "0,1,2 / 0.5,2.0,3.0 / 4.0,inf,6.25",
        "plant,x,y,z / Köln,0.5,2,3 / Bonn,4,inf,6.25",
        "id,x,y,z / 101,0.5,2,3 / 102,4,inf,6.25",
        "plant,1,2,3 / 1,0.5,2,3 / 2,4,inf,6.25",
        "Unnamed: 0,x,y,z / 0,0.5,2,3 / 1,4,inf,6.25",
        '"V1" "V2" "V3" / "1" 0.5 2 3 / "2" 4 Inf 6.25',
        '"";"V1";"V2";"V3" / "1";0,5;2;3 / "2";4;Inf;6,25',
        ",,x,y,z / ,P,$0.50,$2.00,$3.00 / ,Q,$4.00,inf,$6.25",
        "from,to,cost / 0,0,0.5 / 0,1,2 / 0,2,3 / 1,0,4 / 1,1,inf / 1,2,6.25",
        "P,X,0.5 / P,Y,2 / P,Z,3 / Q,Z,6.25 / Q,Y,inf / Q,X,4",
    ],
)
def test_costs(problem, text, encoding):
    assert problem(text, encoding=encoding)[0] == [[0.5, 2, 3], [4, np.inf, 6.25]]


@pytest.mark.parametrize(
    "text",
    [
        "0.25 / 0.5 / 1",
        "0.25,0.5,1",
        "mass / 0,25 / 0,5 / 1",
        "0,25;0,5;1",
        "25% / 50% / 100%",
        "0.25, / 0.5, / 1,",
        "name,mass / Y,0.5 / X,0.25 / Z,1",
        "mass,name / 0.5,Y / 0.25,X / 1,Z",
        "z,1 / x,0.25 / y,0.5",
        "Z,X,Y / 1,0.25,0.5",
        ",Z,X,Y / demand,1,0.25,0.5",
        ",0 / 0,0.25 / 1,0.5 / 2,1",
        "0,0.25 / 1,0.5 / 2,1",
        "0 / 0.25 / 0.5 / 1.0",
        '"","x" / "1",0.25 / "2",0.5 / "3",1',
        ",city,demand,people,note / 0,Z,1,7,a / 1,Y,0.5,8,b / 2,X,0.25,9,c",
    ],
)
def test_masses(problem, text):
    assert problem(COSTS, nu=text)[2] == [0.25, 0.5, 1]


@pytest.mark.parametrize(
    ("costs", "mu", "nu"),
    [
        (COSTS, "plant,supply / Q,20 / P,30", "city,demand / Y,25 / Z,15 / X,10"),
        (",X,Y,Z,Supply / P,4,6,9,30 / Q,5,3,8,20 / Demand,10,25,15,", None, None),
        (",X,Y,Z,Supply / P,4,6,9,30 / Q,5,3,8,20 / Demand,10,25,15,50", None, None),
        (";X;Y;Z;Vorrat / P;4;6;9;30 / Q;5;3;8;20 / Wunsch;10;25;15", None, None),
        (",X,Y,Z,capacity / P,4,6,9,30 / Q,5,3,8,20", None, "10 / 25 / 15"),
        ("4,6,9 / 5,3,8", "id,mass / 101,30 / 102,20", "10, / 25, / 15,"),
        ("4,6,9 / 5,3,8", "30, / 20,", ",0 / 2,15 / 0,10 / 1,25"),
        (",7,8,9 / 101,4,6,9 / 102,5,3,8", "102,20 / 101,30", "id,mass / 9,15 / 7,10 / 8,25"),
        ('"","X1","New.York","Z" / "P",4,6,9 / "Q",5,3,8', "30 / 20", "New York,25 / Z,15 / 1,10"),
    ],
)
def test_masses_go_with_their_names(problem, costs, mu, nu):
    assert problem(costs, mu=mu, nu=nu) == (VALUES, [30, 20], [10, 25, 15])


@pytest.mark.parametrize(
    ("costs", "mu", "cause"),
    [
        ("1,2 / 3,4 / 5", None, ":3: .*truncated"),
        ("1,x / 3,4", None, ":1: the value 'x'"),
        ("1,2 / x,4", None, ":2: the value 'x'"),
        ("n/a,2 / 3,4", None, ":1: the value 'n/a'"),
        ("#DIV/0!,2 / 3,4", None, ":1: the value '#DIV/0!'"),
        (",2.5 / 3,4", None, ":1: the value is missing"),
        ("1,2 / 3,nan", None, ":2: .*NaN"),
        ("words only", None, "no row of numbers"),
        ("id,x,y,b,ys / p,0id,x,y,b,ys / p,0,1,", None, "no column holds only numbers"),
        (COSTS + " / Total,9,9,17", None, "'Total' holds totals.*--ignore-totals"),
        ("4,6,9 / 5,3,8 / Total,9,17", None, "totals"),
        (",X,Y,Sum / P,4,6,10 / Q,5,3,8", None, "'Sum' holds totals"),
        ("0,4.0,6.0 / 1,5.0,3.0", None, "counts up.*--row-names"),
        ("from,to,cost / P,X,1 / P,X,2", None, ":3: this pair was given before"),
        (COSTS, "n/a / 20", ":1: the value 'n/a'"),
        (COSTS, "plant,supply / P,n/a / Q,20", ":2: the value 'n/a'"),
        (COSTS, "plant,supply / P, / Q,20", ":2: the value is missing"),
        (COSTS, "P,30 / Q,20 / Total,50", "totals"),
        (COSTS, "30 / 20 / 50", "total"),
        (COSTS, "1 / 2 / 4", "2 numbers"),
        (COSTS, "P,30 / R,20", "'R' is not among the cost's rows"),
        (",X,Y / P,4,6 / Q,5,3", "X,30 / Y,20", "swap the files"),
        (COSTS, "101,30 / 102,20", "could be a decimal.*add a header"),
        (COSTS, "plant,a,b / P,1,2 / Q,3,4", "--mass"),
    ],
)
def test_faults_are_named(problem, costs, mu, cause):
    with pytest.raises(ValueError, match=cause):
        problem(costs, mu=mu)


def test_options_settle_what_the_content_cannot(problem):
    totals = ",X,Y,Z,Total / P,4,6,9,19 / Q,5,3,8,16 / Total,9,9,17,35"
    assert problem(totals, mu="30 / 20 / 50", ignores_totals=True)[:2] == (VALUES, [30, 20])
    assert problem("0,1,2 / 4,6,9 / 5,3,8", header=True)[0] == problem("7,4,6,9 / 8,5,3,8", row_names=True)[0] == VALUES
    assert problem("0,4.0 / 1,5.0", row_names=False)[0] == [[0, 4], [1, 5]]
    assert problem(COSTS, mu="plant,a,b / P,1,2 / Q,3,4", mass="b")[1] == [2, 4]
    assert problem("x,w / 1,2 / 3,4", "x / 5", mass="w") == ([[1], [3]], [[5]], [2, 4], False)


@pytest.mark.parametrize(
    ("tables", "mu", "doubt"),
    [
        (["0,1,2 / 4,6,9 / 5,3,8"], None, "could be a header"),
        ([COSTS], "Plant 1,30 / Plant 2,20", "none of its names"),
        (["from,to,cost / P,X,1 / Q,Y,2"], None, "2 pairs without a cost"),
        (["4,6,9 / 5,3,8 / 9,9,17"], None, "sum of the others"),
        (["x,weight / 1.5,2", "x,y / 1.5,2"], None, "--mass"),
        (["x,label / 1.5,2", "x / 1.5"], None, "'label'"),
    ],
)
def test_what_could_change_the_answer_warns(problem, tables, mu, doubt):
    with pytest.warns(UserWarning, match=doubt):
        problem(*tables, mu=mu)


def test_distances_along_a_line_are_no_labels(problem):
    costs = np.abs(np.arange(5)[:, None] - np.arange(6)).tolist()
    assert problem(" / ".join(",".join(map(str, row)) for row in costs))[0] == costs


def test_points_lose_their_labels_and_match_their_axes(problem):
    found = problem("id,x,y,city / 7,1,2,Ulm / 8,3,4,Rom", "name,y,x / a,6,5", mu="id,mass / 8,0.75 / 7,0.25")
    assert found == ([[1, 2], [3, 4]], [[5, 6]], [0.25, 0.75], False)
