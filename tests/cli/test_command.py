import csv
import json
import os
import signal
import threading

import pytest
import torch

import torchsdp as ts
from tests.helpers import ROOT, run_python
from torchsdp.cli.main import main

DATA = ROOT / "data"
COMMANDS = {
    "maxcut": (["maxcut", DATA / "karate.txt"], "cut", 61),
    "maxkcut": (["maxkcut", DATA / "karate.txt", "--k", 5], "cut", 78),  # its chromatic number
    "bisection": (["bisection", DATA / "karate.txt"], "cut", 10),
    "transport": (
        ["transport", DATA / "cost.csv", "--mu", DATA / "supply.csv", "--nu", DATA / "demand.csv", "--accuracy", 1e-4],
        "cost",
        6.9242,
    ),
    "clouds": (["transport", "--points", DATA / "cost.csv", DATA / "cost.csv", "--accuracy", 1e-4], "cost", 0),
    "unbalanced": (
        ["transport", "--points", DATA / "cost.csv", DATA / "cost.csv", "--metric", "cosine", "--unbalanced", 1],
        "penalty",
        0,
    ),
    "sync": (["sync", DATA / "matches.csv"], "registry_size", 6),
    "solve": (["solve", DATA / "petersen_theta.dat-s"], "objective", 4),
}
pytestmark = pytest.mark.filterwarnings("always::torchsdp.ConvergenceWarning")


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return lambda *arguments: (main([str(argument) for argument in arguments]), *capsys.readouterr())


@pytest.mark.parametrize("name", COMMANDS)
def test_each_command_prints_saves_and_plots(run, tmp_path, name):
    arguments, field, value = COMMANDS[name]
    code, output, errors = run(
        *arguments, "--json", "--out", "result.safetensors", "--plot", "plot.png", "--seed", 1, "--time-limit", 100
    )
    assert (code, errors) == (0, "")
    assert (
        json.loads(output)[field]
        == getattr(ts.load_result("result.safetensors"), field)
        == pytest.approx(value, abs=1e-3)
    )
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")
    code, output, _ = run(*arguments, "--out", "table.csv")
    assert code == 0 and "converged" in output and len(output.splitlines()) < 10
    assert len((tmp_path / "table.csv").read_text().splitlines()) > 10


def test_help_and_version_do_not_import_torch():
    for flag in (["--help"], ["--version"], ["maxcut", "--help"]):
        result = run_python("-X", "importtime", "-m", "torchsdp", *flag)
        assert "torchsdp" in result.stdout and " torch\n" not in result.stderr and "numpy" not in result.stderr


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["maxcut", "missing.txt"], "missing.txt: No such file"),
        (["maxcut", "bad.txt"], "bad.txt:3: the weight 'x' is not a number"),
        (["maxcut", "bad.txt", "--out", "bad.txt"], "overwrite"),
        (["maxcut", DATA / "karate.txt", "--out", "no/such.csv"], "cannot be written"),
        (["maxcut", DATA / "karate.txt", "--tol", -1], "tol must be"),
        (["maxcut", DATA / "karate.txt", "--device", "gpu"], "unknown device"),
        (["transport"], "either"),
        (["transport", DATA / "cost.csv", "--mu", DATA / "demand.csv"], "demand.csv: expected one row or column of 12"),
        (["solve", "bad.txt"], "bad.txt:1"),
    ],
)
def test_bad_input_is_one_line_and_exit_code_2(run, tmp_path, arguments, message):
    (tmp_path / "bad.txt").write_text("3 2\n1 2 1\n2 3 x\n")
    code, output, errors = run(*arguments)
    assert (code, output, errors.count("\n")) == (2, "", 1) and message in errors


def test_not_converging_has_its_own_code_and_still_gives_the_result(run):
    code, output, errors = run("maxcut", DATA / "lesmis.csv", "--time-limit", 0, "--json")
    assert code == 3 and "time_limit" in errors and json.loads(output)["upper_bound"] >= 535


def test_ctrl_c_keeps_the_best_result_so_far(run, monkeypatch):
    from torchsdp.maxcut import solve

    improve, previous = solve.improve, signal.signal(signal.SIGINT, signal.default_int_handler)
    timer = threading.Timer(0.2, os.kill, (os.getpid(), signal.SIGINT))
    monkeypatch.setattr(solve, "improve", lambda *arguments: timer.start() or improve(*arguments))
    code, *_ = run("maxcut", DATA / "lesmis.csv", "--search-sweeps", 10**10, "--out", "result")
    signal.signal(signal.SIGINT, previous)
    result = ts.load_result("result")
    assert code == 130 and result.status == "interrupted" and 500 < result.cut <= result.upper_bound


@pytest.mark.skipif(torch.cuda.is_available(), reason="there is a GPU")
def test_cuda_without_a_gpu_says_so_and_runs(run):
    code, _, errors = run("maxcut", DATA / "karate.txt", "--device", "cuda")
    assert code == 0 and "no GPU" in errors


def test_names_stay_text_in_a_spreadsheet(run, tmp_path):
    (tmp_path / "g.csv").write_text('source,target\n=1+2,@x\n-a,007\n+b,"Zoë, Z."\nSEPT2,plain\n', "utf-8")
    run("maxcut", "g.csv", "--out", "sides.csv")
    names = [row[0] for row in csv.reader((tmp_path / "sides.csv").read_text("utf-8-sig").splitlines())]
    assert names == ["node", "'=1+2", "'@x", "'-a", "'007", "'+b", "Zoë, Z.", "'SEPT2", "plain"]


def test_sizes_keep_unmatched_keypoints_and_images(run, tmp_path):
    (tmp_path / "m.csv").write_text("0,0,2,1\n")
    (tmp_path / "sizes.csv").write_text("2\n1\n2\n")
    assert json.loads(run("sync", "m.csv", "--sizes", "sizes.csv", "--json")[1])["labels"] == [0, 1, 2, 3, 0]


def test_each_file_gets_a_line_that_says_how_it_was_read(run, tmp_path):
    (tmp_path / "c.csv").write_text(",X,Y,Z\nP,4,6,9\nQ,5,3,8\n")
    (tmp_path / "mu.csv").write_text("plant,supply\nQ,20\nP,30\n")
    (tmp_path / "nu.csv").write_text("city,demand\nY,25\nZ,15\nX,10\n")
    arguments = ("transport", "c.csv", "--mu", "mu.csv", "--nu", "nu.csv")
    assert run(*arguments)[1].splitlines()[:2] == [
        "read c.csv as 2 × 3 costs under a header; names in column 1",
        "read mu.csv as 2 masses; names in 'plant'; matched to the cost's rows by name",
    ]
    result = json.loads(run(*arguments, "--json")[1])
    assert result["cost"] == pytest.approx(265, rel=1e-3) and list(result["read_as"]) == ["c.csv", "mu.csv", "nu.csv"]


def test_sizes_go_with_their_images_names(run, tmp_path):
    (tmp_path / "m.csv").write_text("a.jpg,0,b.jpg,1\n")
    (tmp_path / "sizes.csv").write_text("image,keypoints\nc.jpg,1\nb.jpg,3\na.jpg,2\n")
    result = json.loads(run("sync", "m.csv", "--sizes", "sizes.csv", "--json")[1])
    assert (result["images"], result["labels"]) == (["c.jpg", "b.jpg", "a.jpg"], [0, 1, 2, 3, 2, 4])


def test_solve_needs_no_trace_and_shows_its_iterations(tmp_path, capsys):
    path = tmp_path / "problem.dat-s"
    path.write_text("1\n1\n2\n1\n0 1 1 1 -1\n0 1 2 2 -4\n1 1 1 2 0.5\n")  # min X₀₀ + 4 X₁₁ with X₀₁ = 1
    assert main(["solve", str(path), "--tol", "1e-8", "--progress", "--json"]) == 0
    out, err = capsys.readouterr()
    result = json.loads(out)
    assert [result[name] for name in ("objective", "bound", "dual_objective")] == pytest.approx([-4] * 3, rel=1e-8)
    assert result["method"] == "interior" and len(err.splitlines()) == result["steps"] + 1
