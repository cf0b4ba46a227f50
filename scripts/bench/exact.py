"""exact=True against BiqBin and MADAM, against splitting as the bounding method, on two ranks, and cut short."""

import json
import math
import os
import re
import signal
import statistics
import subprocess
import sys
import tempfile
from argparse import Namespace
from functools import partial
from pathlib import Path
from unittest import mock

import common
import numpy as np
import small_graphs
import torch

import torchsdp as ts
from torchsdp.maxcut.coefficients import read_coefficients
from torchsdp.maxcut.cut_form import CutForm
from torchsdp.maxcut.exact.dual import Dual
from torchsdp.maxcut.exact.separation import renewed
from torchsdp.maxcut.exact.settings import SETTINGS

PEER_SECONDS = 300


def whole_graph(path: Path) -> np.ndarray:
    """The peers take only whole weights. A QUBO's, times 2, make a cut equal to minus its energy."""
    if path.suffix != ".sparse":
        return ts.read_graph(path).adjacency.to_dense().numpy()
    form = CutForm.of(read_coefficients(True, ts.read_qubo(path), None), is_binary=True, maximize=False)
    return 2 * form.graph.adjacency.to_dense().numpy()


def run_peer(command: str | None, weights: np.ndarray) -> tuple[float, int | None, float | None]:
    """Seconds by its own clock, tree nodes and the optimum. The command gets the graph's file as its one argument."""
    if command is None:
        return math.nan, None, None
    rows, columns = np.triu(weights).nonzero()
    lines = [f"{row + 1} {column + 1} {weights[row, column]:.0f}" for row, column in zip(rows, columns, strict=True)]
    with tempfile.TemporaryDirectory() as folder:  # they write beside their input
        path = Path(folder) / "graph"
        path.write_text("\n".join([f"{len(weights)} {len(lines)}", *lines, ""]))
        with subprocess.Popen([command, path], stdout=subprocess.PIPE, text=True, start_new_session=True) as run:
            try:
                output = run.communicate(timeout=PEER_SECONDS)[0]
            except subprocess.TimeoutExpired:
                os.killpg(run.pid, signal.SIGTERM)
                return math.inf, None, None
    seconds, nodes, value = (re.search(rf"{name} = (\S+)", output) for name in ("[Tt]ime", "Nodes", "Maximum value"))
    return (float(seconds[1]), int(nodes[1]), float(value[1])) if seconds and value else (math.nan, None, None)


def peers(options: Namespace) -> None:
    """Our time is the whole call, with the relaxation and the search."""
    if not options.biqbin:
        raise FileNotFoundError("--biqbin was not given")
    torch.set_num_threads(1)
    folder = common.data_folder("biqmac")
    names = [name for name in common.expected(folder) if name[0] not in "it"]
    paths = [Path(name) for name in options.files.split(",")] if options.files else [folder / name for name in names]
    ts.solve_maxcut(ts.erdos_renyi(60, 0.5), exact=True)  # loads the compiled code
    common.header(
        "problem", "ours, s", "tree nodes", "BiqBin, s", "its nodes", "ratio", "MADAM, s", "its nodes", "ratio"
    )
    ratios = []
    for path in paths:
        weights = whole_graph(path)
        ((seconds, result),) = common.race(partial(ts.solve_maxcut, weights, exact=True), rounds=2)
        runs = [run_peer(command, weights) for command in (options.biqbin, options.madam)]
        assert result.is_optimal and all(value in (None, result.cut) for *_, value in runs)
        cells = [
            (taken, nodes, taken / seconds)
            if nodes
            else (f"over {PEER_SECONDS}" if taken == math.inf else None, None, None)
            for taken, nodes, _ in runs
        ]
        common.row(path.name, seconds, 2 * result.branches + 1, *cells[0], *cells[1])
        ratios.append([taken / seconds for taken, *_ in runs])
    for name, column in zip(("BiqBin", "MADAM"), zip(*ratios, strict=True), strict=True):
        if finished := [ratio for ratio in column if math.isfinite(ratio)]:
            mean = statistics.geometric_mean(finished)
            print(f"\n{name}: {mean:.0f} times over {len(finished)} problems, and at least {min(finished):.1f}")


def _as_sdp(weights: np.ndarray, inequalities: np.ndarray) -> ts.SDP:
    """The tightened relaxation, less its constant and as a minimum."""
    size = len(weights)
    entries = []
    for row, terms in enumerate(inequalities):
        terms = terms[terms >= 0]
        entries += [(row, a >> 1, b >> 1, 0.5 if (a ^ b) & 1 else -0.5) for a in terms for b in terms if a != b]
    *index, values = torch.tensor(entries, dtype=torch.float64).T
    rows = torch.sparse_coo_tensor(torch.stack(index).long(), values, (len(inequalities), size, size))
    diagonal = torch.sparse_coo_tensor(torch.arange(size).expand(3, -1), torch.ones(size, dtype=torch.float64))
    sides = torch.from_numpy((inequalities >= 0).sum(1) // 2).double()
    senses = ["=="] * size + ["<="] * len(sides)
    sides = torch.cat([sides.new_ones(size), sides])
    return ts.SDP(torch.from_numpy(weights / 4), torch.cat([diagonal, rows]), sides, sense=senses)


def bounding(options: Namespace) -> None:
    """Both get the same inequalities, from ten rounds at the root, and start from nothing.

    The goal is a proved bound that has nine tenths of what those inequalities can gain over the plain relaxation.
    """
    torch.set_num_threads(1)
    common.header("problem", "inequalities", "entropic dual, ms", "evaluations", "splitting, ms", "steps", "ratio")
    for name in ("g05_80.0", "pm1d_80.5", "g05_100.0", "w05_100.3", "be120.3.1.sparse"):
        weights = whole_graph(common.data_folder("biqmac") / name)
        plain = ts.solve_maxcut(weights)
        smoothing = (plain.upper_bound - plain.cut) / 20
        random = np.random.default_rng(0)
        dual = Dual(weights, 0.0, random)
        no_guess = np.zeros(weights.shape, np.float32)
        start, guess = dual.first_multipliers(), no_guess
        for _ in range(10):
            last = dual.improved(start, guess, smoothing, -math.inf, SETTINGS.evaluations)
            start, guess = renewed(last, random), last.correlations
        tightest = dual.proved_bound(dual.improved(start, guess, smoothing / 10, -math.inf, 2000).multipliers)
        goal = tightest + (plain.upper_bound - tightest) / 10
        cold = dual.first_multipliers()._replace(inequalities=start.inequalities, weights=0 * start.weights)

        def entropic(dual: Dual = dual, cold: tuple = cold, goal: float = goal, final: float = smoothing) -> int:
            multipliers, guess = cold, np.zeros((dual.size, dual.size), np.float32)
            for rounds in range(1, 100):
                last = dual.improved(multipliers, guess, final * max(1, 2 ** (4 - rounds)), goal, SETTINGS.evaluations)
                multipliers, guess = last.multipliers, last.correlations
                if last.estimate <= goal and dual.proved_bound(multipliers) <= goal:
                    return rounds * SETTINGS.evaluations
            raise AssertionError("the goal was not reached")

        split = partial(ts.solve, _as_sdp(weights, start.inequalities), method="splitting", tol=1e-9)
        counts = (int(10 * 1.25**power) for power in range(30))
        steps = next(count for count in counts if weights.sum() / 4 - split(max_steps=count).bound <= goal)
        (ours, evaluations), (theirs, _) = common.race(entropic, partial(split, max_steps=steps))
        common.row(name, len(start.weights), 1e3 * ours, evaluations, 1e3 * theirs, steps, theirs / ours)


def ranks(options: Namespace) -> None:
    """The command under torchrun, with one thread to a rank. The time is the solver's own, without starting Python."""
    weights = np.triu(np.random.default_rng(0).random((130, 130)) < 0.5, 1)
    common.header("ranks", "s", "tree nodes", "cut", "speed-up")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "graph.txt"
        np.savetxt(path, np.argwhere(weights), "%d")
        runs: dict[int, list[tuple[float, int, float]]] = {1: [], 2: []}
        for count in (1, 2) * 2:
            launch = [
                "-m",
                "torch.distributed.run",
                "--rdzv-backend=c10d",
                "--rdzv-endpoint=127.0.0.1:0",
                "--local-addr=127.0.0.1",
                f"--nproc-per-node={count}",
            ]
            command = [sys.executable, *launch, "-m", "torchsdp", "maxcut", path, "--exact", "--json"]
            output = subprocess.run(command, capture_output=True, check=True, env=os.environ | {"OMP_NUM_THREADS": "1"})
            result = json.loads(output.stdout)
            assert result["is_optimal"]
            runs[count].append((sum(result["seconds"].values()), 2 * result["branches"] + 1, result["cut"]))
    for count, own in runs.items():
        common.row(count, *min(own), min(runs[1])[0] / min(own)[0])


def reach(options: Namespace) -> None:
    """All threads, with a limit of a minute."""
    graphs = {f"random, {size} nodes, half of all edges": ts.erdos_renyi(size, 0.5) for size in (100, 120, 140, 300)}
    graphs |= {f"random, {size} nodes, degree 5": ts.erdos_renyi(size, 5 / size) for size in (200, 300, 500)}
    graphs |= {
        name: ts.read_graph(common.data_folder("biqmac") / name)
        for name in ("ising3.0-150_6666", "t3g6_5555", "t2g20_5555")
    }
    graphs["G14"] = ts.read_graph(common.data_folder("gset") / "G14.txt")
    ts.solve_maxcut(ts.erdos_renyi(60, 0.5), exact=True)
    common.header("graph", "s", "tree nodes", "cut", "bound", "the plain relaxation's")
    for name, graph in graphs.items():
        seconds, result = common.timed(partial(ts.solve_maxcut, graph, exact=True, time_limit=60))
        common.row(
            name,
            seconds,
            2 * result.branches + 1,
            int(result.cut),
            int(result.upper_bound),
            int(result.relaxation_value),
        )


def agreement(options: Namespace) -> None:
    """Against brute force. The first cut is the empty one, and only nodes of up to three rows are enumerated."""
    torch.set_num_threads(1)
    common.header("bounds", "graphs", "branches", "wrong", "not proved")
    empty_cut = mock.patch("torchsdp.maxcut.solve._find_cut", lambda relaxed, *_: relaxed.factor[:, 0] > 2)
    for name, weaker, seeds in (
        ("as usual", {}, range(2500)),
        ("one short round", {"most_rounds": 1, "evaluations": 4}, range(2500, 4000)),
    ):
        branches = wrong = unproved = 0
        with empty_cut, mock.patch.dict(vars(SETTINGS), weaker, enumerated_nodes=3):
            for seed in seeds:
                weights = small_graphs.awkward_graph(seed)
                optimum = small_graphs.brute_force(weights)
                result = ts.solve_maxcut(weights, exact=True, search_sweeps=0, tol=1e-6)
                least = optimum if (weights == weights.round()).all() else optimum * (1 - 1e-6)
                wrong += result.upper_bound < optimum * (1 - 1e-14) or (result.is_optimal and result.cut < least)
                unproved += not result.is_optimal
                branches += result.branches
        common.row(name, len(seeds), branches, wrong, unproved)


if __name__ == "__main__":
    common.main(
        __doc__,
        [peers, bounding, ranks, reach, agreement],
        ("--biqbin", "a command that runs serial BiqBin on one thread, on the graph file that it is given"),
        ("--madam", "the same for MADAM, with all its ranks on one core"),
        ("--files", "other problems than Biq Mac's shared ones, separated by commas"),
    )
