"""Runs that are cut short, resumed, or shared among threads and ranks."""

import json
import signal
import sys

import networkx
import numpy as np
import pytest

import torchsdp as ts
from tests.core.test_ranks import run_two_ranks
from tests.helpers import ROOT, run_python
from torchsdp.cli.main import main
from torchsdp.io.stored import trees
from torchsdp.maxcut.exact.settings import SETTINGS

GRAPH = ts.erdos_renyi(60, 0.5, seed=1)
# Weak bounds and short turns give a small graph a tree of many steps.
WEAK = {"most_rounds": 2, "evaluations": 10, "turn_work": 2e8}
ON_TWO_RANKS = f"""
from torchsdp.maxcut.exact.settings import SETTINGS
from torchsdp.maxcut.exact.bounding import CutExpander
vars(SETTINGS).update({WEAK})
graph = ts.erdos_renyi(60, 0.5, seed=1)
"""


@pytest.fixture(scope="module")
def optimum():
    result = ts.solve_maxcut(GRAPH, exact=True)
    assert result.is_optimal
    return result.cut


@pytest.fixture
def long_run(tune, threads):
    tune(SETTINGS, **WEAK)
    threads(1)


def test_reports_close_in_on_the_optimum(long_run, optimum, capsys):
    reports = []
    result = ts.solve_maxcut(GRAPH, exact=True, search_sweeps=0, callbacks=[reports.append], progress=True)
    cuts, bounds = np.array([(report.objective, report.bound) for report in reports]).T
    assert len(reports) > 10 and (np.diff(cuts) >= 0).all() and (np.diff(bounds) <= 0).all()
    assert cuts[-1] == bounds[-1] == optimum and reports[-1].open_nodes == 0 < reports[5].open_nodes
    assert reports[-1].branches == result.branches and "branches" in capsys.readouterr().err


def test_a_qubos_reports_are_in_energies(long_run):
    reports = []
    matrix = np.random.default_rng(0).integers(-9, 9, (40, 40))
    result = ts.solve_qubo(matrix, exact=True, callbacks=[reports.append])
    assert all(report.bound <= result.energy <= report.objective for report in reports)
    assert reports[-1].bound == result.energy


def test_a_time_limit_gives_a_bound_well_below_the_relaxations():
    graph = ts.erdos_renyi(300, 0.05)
    ts.solve_maxcut(GRAPH, exact=True)
    with pytest.warns(ts.ConvergenceWarning, match="time_limit.*optimality gap"):
        result = ts.solve_maxcut(graph, exact=True, time_limit=2)
    assert not result.is_optimal and result.cut < result.upper_bound < result.relaxation_value - 10
    assert result.optimality_gap == pytest.approx(1 - result.cut / result.upper_bound)


def test_no_time_at_all_gives_a_valid_bound(optimum):
    with pytest.warns(ts.ConvergenceWarning, match="time_limit"):
        result = ts.solve_maxcut(GRAPH, exact=True, time_limit=0)
    assert result.cut <= optimum < result.upper_bound


def test_ctrl_c_gives_the_run_so_far(long_run, optimum):
    def press(report):
        if report.step == 4:
            signal.raise_signal(signal.SIGINT)

    with pytest.warns(ts.ConvergenceWarning, match="interrupted"):
        result = ts.solve_maxcut(GRAPH, exact=True, callbacks=[press])
    assert result.cut <= optimum < result.upper_bound < result.relaxation_value


class Killed(Exception):
    pass


def kill_at(step):
    def callback(report):
        if report.step == step:
            raise Killed

    return callback


@pytest.mark.parametrize("warm_bytes", [10**8, 0], ids=["with multipliers", "without"])
def test_a_killed_run_resumes_from_its_checkpoint(long_run, optimum, tmp_path, monkeypatch, warm_bytes):
    monkeypatch.setattr(trees, "_MOST_WARM_BYTES", warm_bytes)
    path = tmp_path / "run"
    with pytest.raises(Killed):
        ts.solve_maxcut(GRAPH, exact=True, search_sweeps=0, callbacks=[ts.Checkpoint(path, every=4), kill_at(10)])
    saved = ts.load_checkpoint(path)
    reports = []
    result = ts.solve_maxcut(GRAPH, exact=True, resume=saved, callbacks=[reports.append, ts.Checkpoint(path)])
    assert saved.step == 8 and reports[0].step == 9 and reports[0].branches >= saved.trees[0].branches > 0
    assert result.is_optimal and result.cut == optimum

    finished = ts.solve_maxcut(
        GRAPH, exact=True, search_sweeps=0, resume=ts.load_checkpoint(path), callbacks=[kill_at(0)]
    )
    assert finished.is_optimal and (finished.cut, finished.branches) == (optimum, result.branches)


def test_a_state_goes_only_with_its_own_problem_and_tolerance(long_run):
    weights = GRAPH.adjacency.to_dense().double() * (1 + np.random.default_rng(0).random(60)).repeat(60).reshape(60, 60)
    weights = weights + weights.T
    states = []
    with pytest.warns(ts.ConvergenceWarning, match="stopped"):
        ts.solve_maxcut(weights, exact=True, callbacks=[lambda report: states.append(report.state) or True])
    with pytest.raises(ValueError, match="another problem"):
        ts.solve_maxcut(GRAPH, exact=True, resume=states[0])
    with pytest.raises(ValueError, match="tighter"):
        ts.solve_maxcut(weights, exact=True, tol=1e-6, resume=states[0])
    with pytest.raises(ValueError, match="resume takes"):
        ts.Trainer(beta=1).fit(ts.MaxCut(GRAPH), resume=states[0])


def test_threads_share_the_tree_and_a_seed_repeats_it(long_run, threads, optimum):
    threads(3)
    first, second = (ts.solve_maxcut(GRAPH, exact=True, search_sweeps=0) for _ in range(2))
    assert first.cut == optimum and first.branches == second.branches > 5 and first.partition.equal(second.partition)


def test_two_ranks_share_the_nodes_and_prove_the_same_optimum(tmp_path, optimum):
    code = (
        ON_TWO_RANKS
        + """
expanded = []
expand = CutExpander.expand
CutExpander.expand = lambda *arguments: expanded.append(1) or expand(*arguments)
result = ts.solve_maxcut(graph, exact=True, distributed=True, search_sweeps=0, seed=rank)
print(result.cut, result.is_optimal, result.branches, len(expanded))
stop = [lambda report: rank == 1 and report.step == 3]
print(ts.solve_maxcut(graph, exact=True, distributed=True, callbacks=stop).status)
try:
    ts.solve_maxcut(ts.erdos_renyi(40, 0.5, seed=rank), exact=True, distributed=True)
except ValueError as error:
    print(error)
torch.distributed.destroy_process_group()
"""
    )
    outputs = [output.splitlines() for output, *_ in run_two_ranks(code, tmp_path)]
    (*first, own), (*second, other) = (lines[0].split() for lines in outputs)
    assert first == second and first[:2] == [str(optimum), "True"] and 0.5 < int(own) / int(other) < 2
    assert outputs[0][1:] == outputs[1][1:] == ["stopped", "distributed=True needs the same problem on every rank"]


@pytest.mark.parametrize("lost", [0, 1])
def test_the_survivor_of_a_lost_rank_searches_its_nodes_too(tmp_path, optimum, lost):
    """The turn in which the rank dies must leave the open nodes as they were."""
    code = (
        ON_TWO_RANKS
        + f"""
reports = []
expand = CutExpander.expand
CutExpander.expand = lambda *arguments: os._exit(9) if rank == {lost} and len(reports) == 4 else expand(*arguments)
result = ts.solve_maxcut(graph, exact=True, distributed=True, search_sweeps=0, callbacks=[reports.append])
print(result.cut, result.is_optimal, reports[4].open_nodes == reports[3].open_nodes > 1, flush=True)
os._exit(0)
"""
    )
    output, errors, _ = run_two_ranks(code, tmp_path)[1 - lost]
    assert output.split() == [str(optimum), "True", "True"] and "a rank was lost" in errors


def test_the_command_proves_saves_and_goes_on(tmp_path, capsys):
    arguments = ["maxcut", str(ROOT / "data/karate.txt"), "--exact", "--checkpoint", str(tmp_path / "run")]
    assert main(arguments) == 0 and "0% (proved optimal)" in capsys.readouterr().out
    assert main([*arguments, "--out", str(tmp_path / "cut")]) == 0 and "going on from" in capsys.readouterr().err
    assert ts.load_result(tmp_path / "cut").upper_bound == 61
    assert main(["qubo", str(ROOT / "data/four.qubo"), "--exact", "--search-sweeps", "0"]) == 0
    assert main([*arguments[:2], *arguments[3:]]) == 2 and "needs --exact" in capsys.readouterr().err


@pytest.mark.skipif(sys.platform != "linux", reason="the loopback interface has another name")
def test_the_command_under_torchrun_prints_once(tmp_path, optimum):
    networkx.write_edgelist(
        networkx.from_numpy_array(GRAPH.adjacency.to_dense().numpy()), tmp_path / "g.txt", data=False
    )
    launch = "-m", "torch.distributed.run", "--nproc-per-node", 2, "--local-addr", "127.0.0.1"
    launch += "--rdzv-backend", "c10d", "--rdzv-endpoint", "127.0.0.1:0"
    command = "-m", "torchsdp", "maxcut", tmp_path / "g.txt", "--exact", "--json"
    result = json.loads(run_python(*launch, *command, env={"GLOO_SOCKET_IFNAME": "lo"}).stdout)
    assert result["is_optimal"] and result["cut"] == optimum
