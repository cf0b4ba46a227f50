import json

import pytest
import torch

from tests.helpers import run_python


def script(name, *arguments):
    return json.loads(run_python(f"scripts/{name}.py", *arguments, "--json").stdout)


def test_the_first_command(tmp_path):
    result = run_python(
        "scripts/maxcut_er.py",
        "--n",
        1000,
        "--device",
        "cuda",
        "--json",
        "--check-gradient",
        "--plot",
        tmp_path / "p.png",
    )
    report = json.loads(result.stdout)
    assert ("no GPU" in result.stderr) == (report["device"] == "cpu") == (not torch.cuda.is_available())
    assert (report["probes"], report["steps"], report["beta"]) == (173, 200, 10) and 0.08 < report["feasibility"] < 0.11
    assert report["cut"] < report["relaxation_value"] < report["upper_bound"] and report["gradient_check"]["ok"]
    refined = report["refined"]
    assert refined["gap"] <= 1e-4 < 0.01 < report["gap"] and report["cut"] < refined["cut"]
    assert report["relaxation_value"] < refined["relaxation_value"] <= refined["upper_bound"] < report["upper_bound"]
    assert (tmp_path / "p.png").stat().st_size > 1000


def test_torchrun_and_a_resumed_run_give_the_plain_runs_result(tmp_path):
    options = ["--nodes", 200, "--checkpoint", tmp_path / "run", "--json"]
    launch = [
        "-m",
        "torch.distributed.run",
        "--nproc-per-node",
        2,
        "--rdzv-backend",
        "c10d",
        "--rdzv-endpoint",
        "127.0.0.1:0",
        "--local-addr",
        "127.0.0.1",
    ]
    assert json.loads(run_python(*launch, "scripts/maxcut_er.py", *options, "--steps", 5).stdout)["steps"] == 5
    resumed, plain = (script("maxcut_er", *options, "--steps", 10), script("maxcut_er", "--n", 200, "--steps", 10))
    assert resumed["history"]["feasibility"] == pytest.approx(plain["history"]["feasibility"], rel=1e-3)


def test_the_offline_dataset():
    report = script("maxcut_pyg")
    assert report["nodes"] == 34 and report["cut"] <= 61 == report["refined"]["cut"] <= report["upper_bound"]
    assert "refined" not in script("maxcut_pyg", "--paper-only", "--steps", 2)


def test_the_other_experiments_run_and_plot(tmp_path):
    digits = tmp_path / "digits"
    digits.write_bytes(bytes([0, 0, 8, 3, 0, 0, 0, 9, 0, 0, 0, 5, 0, 0, 0, 5, *(7 * at % 256 for at in range(225))]))
    transport = script("transport", "--pairs", 1, "--steps", 30, "--mnist", digits, "--plot", tmp_path / "t.png")[
        "experiments"
    ]
    assert len(transport) == 12 and all(
        row["sinkhorn"]["marginal_error"] < row["paper"]["marginal_error"] for row in transport
    )
    sync = script("permsync", "--sizes", 20, "--plot", tmp_path / "s.png")["experiments"]
    assert [(row["precision"], row["recall"]) for row in sync] == [(1, 1)] * 4
    accuracy = script("train_layer", "--seeds", 1, "--epochs", 3, "--graphs", 64, "--plot", tmp_path / "l.png")[
        "accuracy"
    ]
    assert accuracy["with the layer"][0] > accuracy["without"][0] > 0.6
    assert len(list(tmp_path.glob("*.png"))) == 3
