import csv
import json

import pytest

import torchsdp as ts
from tests.helpers import ROOT
from torchsdp.cli.main import main
from torchsdp.io.problems.pauli_table import read_pauli_table


@pytest.mark.parametrize(
    "content, has_errors",
    [
        ("XI,0.5\nZZ,-0.25\n", False),
        ("XI 0.5 0.1\nZZ -0.25 0.2\n", True),
        ("# two qubits\npauli,value,error\nxi,0.5,0.1\nzz,-0.25,0.2\n", True),
        ("Observable;Std. Error;Expectation Value\r\nXI;0,1;0,5\r\nZZ;0,2;-0,25\r\n", True),
        (",label,evs,stds,shots\n0,XI,0.5,0.1,100\n1,ZZ,-0.25,0.2,25\n", True),
        ('"","term","mean"\n"1","XI",0.5\n"2","ZZ",-0.25\n', False),
        ("0.5\tXI\n-0.25\tZZ\n", False),
        ("operator,measured\nXI,0.5\nZZ,-0.25\n", False),
        ("pauli,value,error\nXI,0.5,\nZZ,-0.25,\n", False),
    ],
)
def test_tables_as_people_write_them(content, has_errors, saved, recwarn):
    table = read_pauli_table(saved(content, "values.csv"))
    assert (table.strings, table.values.tolist()) == (["XI", "ZZ"], [0.5, -0.25])
    assert (None if table.errors is None else table.errors.tolist()) == ([0.1, 0.2] if has_errors else None)
    assert not recwarn


@pytest.mark.parametrize(
    "content, message",
    [
        ("XI,0.5\nZQ,0.1\nZZ,0.1\n", ":2: .*only I, X, Y and Z"),
        ("XI,0.5\nZZZ,0.1\n", ":2: .*2 letters"),
        ("XI,0.5\nZZ,high\nYY,0.1\n", ":2: .*not a number"),
        ("XI,high\nZZ,0.2\nYY,0.1\nXX,0.3\nIX,0.1\n", ":1: .*not a number"),
        ("XI,0.5,-0.1\nZZ,0.1,0.1\n", ":1: .*negative"),
        ("XI,0.5,1000\nZZ,0.1,1000\n", "too large for error bars"),
        ("pauli,a,b\nXI,0.5,0.4\nZZ,0.1,0.2\n", "any of 'a', 'b'"),
        ("1,2\n3,4\n", "no column holds Pauli strings"),
        ("XI\nZZ\n", "no values"),
    ],
)
def test_what_is_damaged_or_ambiguous_is_refused(content, message, saved):
    with pytest.raises(ValueError, match=message):
        read_pauli_table(saved(content, "values.csv"))


def test_columns_can_be_named_and_a_number_that_is_left_out_gets_a_warning(saved):
    path = saved("pauli,value,variance\nXI,0.5,0.01\nZZ,0.1,0.04\n", "values.csv")
    with pytest.warns(UserWarning, match="ignored 'variance'"):
        assert read_pauli_table(path).errors is None
    assert read_pauli_table(path, columns="string,skip,value").values.tolist() == [0.01, 0.04]


def test_the_command(tmp_path, saved, capsys):
    sample = str(ROOT / "data/spins.csv")
    table = read_pauli_table(sample)
    expected = ts.max_entropy(table.strings, table.values, errors=table.errors)
    assert main(["entropy", sample, "--json", "--out", str(tmp_path / "h.csv"), "--plot", str(tmp_path / "h.png")]) == 0
    assert json.loads(capsys.readouterr().out)["entropy"] == expected.entropy and (tmp_path / "h.png").stat().st_size
    with (tmp_path / "h.csv").open() as stream:
        assert [float(row["coefficient"]) for row in csv.DictReader(stream)] == expected.coefficients.tolist()

    outside = str(saved("X,0.8\nZ,0.8\n", "outside.csv"))
    with pytest.warns(ts.ConvergenceWarning):
        ts.max_entropy(["X", "Z"], [0.8, 0.8])
    assert main(["entropy", outside, "--error", "0.1", "--out", str(tmp_path / "result")]) == 0
    assert ts.load_result(tmp_path / "result").expectation("X") == pytest.approx(0.7)
