import gzip
import itertools
import json

import numpy as np
import pytest
import torch

import torchsdp as ts
from tests.helpers import ROOT, expected_rows
from torchsdp.cli.main import main


@pytest.fixture
def written(tmp_path):
    def write(text):
        (tmp_path / "problem.txt").write_text(text.replace(" / ", "\n"))
        return tmp_path / "problem.txt"

    return write


def energy(pairs, fields, point):
    return sum(value * point[u] * point[v] for (u, v), value in pairs.items()) + sum(
        value * point[u] for u, value in fields.items()
    )


@pytest.mark.parametrize("maximize", [False, True])
@pytest.mark.parametrize(("solve", "values"), [(ts.solve_qubo, (0, 1)), (ts.solve_ising, (-1, 1))])
@pytest.mark.parametrize("labels", [[7, 3, 10**12, 0, 5], ["b", ("x", 1), 4, frozenset([2]), None]])
def test_dictionaries_with_any_labels_against_brute_force(labels, solve, values, maximize, tmp_path):
    random = np.random.default_rng(0)
    pairs = {(u, v): random.normal() for u in labels[:4] for v in labels[:4] if random.random() < 0.7}
    fields = {label: random.normal() for label in labels}
    energies = [
        energy(pairs, fields, dict(zip(labels, point, strict=True))) for point in itertools.product(values, repeat=5)
    ]
    ts.save_result(solve(pairs, fields, maximize=maximize), tmp_path / "result")
    result = ts.load_result(tmp_path / "result")
    assert result.energy == pytest.approx((max if maximize else min)(energies)) == energy(pairs, fields, result.sample)
    assert result.lower_bound <= result.energy <= result.upper_bound and result.energy in (
        result.lower_bound,
        result.upper_bound,
    )
    assert list(result.variables) == sorted(labels) if labels[0] == 7 else set(result.variables) == set(labels)


def test_both_orders_of_a_pair_add_up_and_arrays_mix_with_dictionaries():
    assert ts.solve_qubo({(0, 0): -2, (1, 1): -3, (0, 1): -1, (1, 0): 1}).energy == -5
    assert ts.solve_ising({(0, 2): 1}, [1, 1, 0]).solution.tolist() == [-1, -1, 1]
    assert ts.solve_qubo(torch.eye(2), {1: -2}).solution.tolist() == [0, 1]
    assert ts.solve_qubo({}).sample == {}


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (({"a": 1.0}, {"b": 1.0}), "must be pairs, not 'a'; h holds the linear part"),
        (({("a", "b"): 1.0}, [1, 2]), "label 'a', but h numbers 2 variables"),
        ((np.eye(2), {2: 1.0}), "h has the label 2"),
        (({(0, 1): "1"},), r"J\[\(0, 1\)\] must be a real number"),
        (({(0, 1): np.nan},), "NaN"),
    ],
)
def test_bad_dictionaries_are_named(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        ts.solve_ising(*arguments)


@pytest.mark.parametrize(
    "text",
    [
        "c a remark / p qubo 0 3 2 1 / 0 0 -3 / 1 1 1.5D+00 / c couplers / 1 0 4",
        "3 3 / 0 0 -3 / 1 1 1.5 / 0 1 2",
        "3 4 / 0 0 -3 / 1 1 1.5 / 0 1 2 / 1 0 2",
        "# vartype=BINARY / 0 0 -3.000000 / 0 1 1 / 1 0 3 / 1 1 1.5 # remark / 2 2 0",
        "0\t0\t-3 / 0 1 4 /  / 1 1 1.5 / 2 2 0",
    ],
)
def test_each_form_gives_the_same_problem(text, written, tmp_path):
    (tmp_path / "packed.gz").write_bytes(
        gzip.compress(written(text).read_text().replace("\n", "\r\n").encode("utf-16"))
    )
    assert (
        ts.read_qubo(written(text))
        == ts.read_qubo(tmp_path / "packed.gz")
        == {(0, 0): -3, (0, 1): 4, (1, 1): 1.5, (2, 2): 0}
    )


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("p qubo 0 2 1 1 / 0 0 1", ":1: the header declares 1 couplers, but the file holds 0; it is truncated"),
        ("p qubo 0 2 0 1 / 0 2 1", ":2: variables must lie between 0 and 1"),
        ("p qubo 0 2 0 2 / 0 1 1 / 1 0 1", ":3: this pair was given before"),
        ("p qubo 0 2 / 0 1 1", "expected `p qubo topology"),
        ("2 2 / 1 2 1 / 2 1 3", ":3: this pair was given before"),
        ("2 3 / 1 2 1", "truncated"),
        ("10 / 2 1 / 1 2 1", "several problems"),
        ("0 1 1,5", "'1,5' is not a number"),
        ("0 1 1 / 0 2", ":2: a row must be"),
        ("0 1.5 1", "whole numbers"),
        ("0 1 nan", "not finite"),
        ("999999999999999 0", "memory"),
        ("# vartype=SPIN / 0 1 1", "read_ising"),
        ("# vartype=INTEGER / 0 1 1", "only BINARY and SPIN"),
    ],
)
def test_a_faulty_file_is_refused_with_its_cause(text, cause, written):
    with pytest.raises(ValueError, match=cause):
        ts.read_qubo(written(text))


def test_ising_files_count_each_pair_once_and_a_qubo_is_neither_that_nor_a_graph(written):
    assert ts.read_ising(written("2 2 / 1 1 0.5 / 1 2 -3")) == ({(1, 2): -3}, {1: 0.5, 2: 0})
    with pytest.raises(ValueError, match="declares itself a QUBO"):
        ts.read_ising(ROOT / "data/four.qubo")
    for text in ((ROOT / "data/four.qubo").read_text(), "# vartype=BINARY / 0 1 1"):
        with pytest.raises(ValueError, match="not a graph; use read_qubo"):
            ts.read_graph(written(text))


def test_the_command_gives_the_published_optima(shared, capsys):
    rows = expected_rows(shared / "qubo")
    for name, (lowest, highest) in rows.items():
        assert main(["qubo", str(shared / "qubo" / name), "--json", *["--maximize"] * (not lowest)]) == 0
        result = json.loads(capsys.readouterr().out)
        assert result["lower_bound"] <= result["energy"] == float(lowest or highest) <= result["upper_bound"]
    assert len(rows) == 4


def test_the_command_takes_spins_and_writes_its_files(written, tmp_path, capsys):
    path = str(written("0 0 0.5 / 0 1 1"))
    assert (
        main(["qubo", path, "--ising", "--out", str(tmp_path / "out.csv"), "--plot", str(tmp_path / "plot.png")]) == 0
    )
    assert "2 spins" in capsys.readouterr().out and (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")
    assert (tmp_path / "out.csv").read_text().split() == ["variable,value", "0,-1", "1,1"]
    assert main(["maxcut", str(ROOT / "data/four.qubo")]) == 2 and "torchsdp qubo" in capsys.readouterr().err


def test_three_terms_that_pass_for_a_matrix_warn():
    with pytest.warns(UserWarning, match="dictionary"):
        assert ts.solve_qubo([(0, 1, 7.0), (1, 2, 1.0), (2, 0, -2.0)]).energy == -2
