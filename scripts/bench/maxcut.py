"""solve_maxcut against the Mixing method and other searches, stage by stage, on real networks, and at size."""

import math
import re
import shutil
import statistics
import subprocess
import tempfile
from argparse import Namespace
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import common
import networkx
import numpy as np
import scipy.sparse
import torch

import torchsdp as ts
from torchsdp.maxcut.rounding import cut_values


def gset(*names: str) -> Iterator[tuple[str, ts.Graph, float, float]]:
    """Name, graph, the relaxation's optimum and the best known cut."""
    folder = common.data_folder("gset")
    ts.solve_maxcut(ts.erdos_renyi(3000, 0.002), tol=1e-6)  # loads the compiled code
    for name, (*_, low, _, best) in common.expected(folder).items():
        if not names or name in names:
            yield name, ts.read_graph(folder / f"{name}.txt"), float(low), float(best)


def mixing_seconds(executable: str, path: Path, rank: str | None, goal: float) -> float:
    """When its value reaches `goal`, by its own clock, which leaves out reading and writing."""
    options = ["-t", "2000", "-e", "1e-6", *(["-k", rank] if rank else [])]
    with tempfile.TemporaryDirectory() as folder:  # it writes beside its input
        command = [executable, "-s", "maxcut", *options, shutil.copy(path, folder)]
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as run:
            trace = (found for line in run.stdout if (found := re.search(r"time (\S+)\s+fval (\S+)", line)))
            seconds = next((float(found[1]) for found in trace if -float(found[2]) >= goal), math.inf)
            run.kill()
    return seconds


def on_one_thread(function: Callable[[], Any]) -> Any:
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        return function()
    finally:
        torch.set_num_threads(threads)


def bound(options: Namespace) -> None:
    """Mixing's best rank is found first. Then the two take turns, and each reports its best."""
    if not options.mixing:
        raise FileNotFoundError("--mixing was not given")
    common.header(
        "graph",
        "nodes",
        "ours, ms",
        "on one thread",
        "proof",
        "Mixing, ms",
        "its rank",
        "ratio",
        "on one thread",
        "ours to 1e-6, ms",
    )
    ratios = []
    for name, graph, optimum, _ in gset(*(options.only.split(",") if options.only else ())):
        solve = partial(ts.solve_maxcut, graph, search_sweeps=0, device=options.device)
        theirs = partial(
            mixing_seconds, options.mixing, common.data_folder("gset") / f"{name}.txt", goal=optimum * (1 - 1e-4)
        )
        best, rank = min(((theirs(rank), rank) for rank in ("16", "32", None)), key=lambda run: run[0])
        turns = []
        for _ in range(3):
            (ours, result), (alone, _) = common.race(solve, partial(on_one_thread, solve), rounds=1, repeats=2)
            turns.append((ours, alone, min(best, theirs(rank)) if best < 0.5 or not turns else best))
        ours, alone, best = map(min, zip(*turns, strict=True))
        tight, tighter = common.timed(partial(solve, tol=1e-6))
        assert result.converged and tighter.converged
        proof = "Krylov" if result.failure_probability else "exact"
        cells = 1e3 * ours, 1e3 * alone, proof, 1e3 * best, rank or "default", best / ours, best / alone, 1e3 * tight
        common.row(name, graph.num_nodes, *cells)
        ratios += [(best / ours, best / alone)] * (graph.num_nodes >= 5000)
    if ratios:
        means = map(statistics.geometric_mean, zip(*ratios, strict=True))
        print("\ngeometric mean from 5,000 nodes: {:.1f}, and {:.1f} on one thread".format(*means))


def power_law(n: int) -> ts.Graph:
    """Both ends of 5n edges are drawn with probability in proportion to i^−0.75."""
    chances = np.arange(1, n + 1) ** -0.75
    ends = np.random.default_rng(0).choice(n, (2, 5 * n), p=chances / chances.sum())
    return ts.as_graph(np.unique(np.sort(ends, axis=0), axis=1), num_nodes=n)


def product(graph: ts.Graph) -> Callable[[], Any]:
    """The unit of cost: SciPy's A @ V, in float32 with 32 columns."""
    index, values = graph.adjacency.indices().numpy().astype(np.int32), graph.adjacency.values().float().numpy()
    matrix = scipy.sparse.csr_array((values, tuple(index)), shape=graph.adjacency.shape)
    return partial(matrix.dot, np.random.default_rng(0).random((graph.num_nodes, 32), np.float32))


def networks(options: Namespace) -> None:
    folder = common.data_folder("networks")
    graphs = {name: partial(ts.read_graph, folder / name) for name in common.expected(folder)}
    graphs["power law"] = partial(power_law, 200_000)
    graphs["rewired cliques"] = lambda: ts.as_graph(networkx.relaxed_caveman_graph(1500, 25, 0.05, seed=0))
    graphs["rewired ring"] = lambda: ts.as_graph(networkx.watts_strogatz_graph(60_000, 8, 0.02, seed=0))
    graphs |= {f"random, {n:,}": partial(ts.erdos_renyi, n, 3 / n) for n in (100_000, 1_000_000)}
    ts.solve_maxcut(networkx.relaxed_caveman_graph(1200, 21, 0.05, seed=0), search_sweeps=0)  # loads the compiled code
    common.header("graph", "nodes", "edges", "s", "products", "sweeps", "rank", "gap")
    for name, build in graphs.items():
        if any(word in name for word in (options.only or "").split(",")):
            graph = build()
            solve, unit = partial(ts.solve_maxcut, graph, search_sweeps=0, device=options.device), product(graph)
            ((before, _),) = common.race(unit, rounds=1, repeats=5)
            (seconds, result), (after, _) = common.race(solve, unit, rounds=3 if graph.num_nodes < 30_000 else 1)
            assert result.converged
            products = seconds / min(before, after)
            common.row(
                name, graph.num_nodes, graph.num_edges, seconds, products, result.sweeps, result.rank, result.gap
            )


def dwave_cut(graph: ts.Graph, sampler: Any, **settings: Any) -> tuple[float, float]:
    import dimod

    (rows, columns), weights = graph.adjacency.indices().numpy(), graph.adjacency.values().numpy()
    upper = rows < columns
    model = dimod.BinaryQuadraticModel.from_numpy_vectors(
        [0.0] * graph.num_nodes, (rows[upper], columns[upper], weights[upper]), 0.0, "SPIN"
    )
    seconds, samples = common.timed(lambda: sampler.sample(model, seed=0, **settings))
    return seconds, (graph.total_weight - samples.first.energy) / 2


def bifurcation_cut(graph: ts.Graph, sweeps: int) -> float:
    """Goto's discrete simulated bifurcation with 16 replicas. A step costs what an annealing sweep does."""
    problem = ts.MaxCut(graph, dtype=torch.float32)
    csr, coupling = (
        problem.pattern.csr(problem.values),
        0.5 / (problem.values.square().sum() / problem.size).sqrt().item(),
    )
    coupling = min(coupling, 2 * problem.size / problem.values.abs().sum().item())  # beyond, all spins swing together
    x, y = (torch.rand(2, problem.size, 16, generator=torch.Generator().manual_seed(0)) - 0.5) / 5
    for step in range(sweeps):
        torch.addmm(y, csr, x.sign(), alpha=-coupling, out=y).add_(x, alpha=step / sweeps - 1)
        y.masked_fill_(x.add_(y).abs() > 1, 0)
        x.clamp_(-1, 1)
    return float(cut_values(problem.pattern, problem.values, x > 0).max())


def cuts(options: Namespace) -> None:
    from dwave.samplers import SimulatedAnnealingSampler, TabuSampler

    common.header(
        "graph", "whole run on one thread, s", "our cut", "dwave annealer, s", "its cut", "bifurcation", "tabu"
    )
    shares = []
    for name, graph, _, best in gset():
        solve = partial(on_one_thread, partial(ts.solve_maxcut, graph, device=options.device))
        ((seconds, result),) = common.race(solve, rounds=2)
        short, long = (
            min(dwave_cut(graph, SimulatedAnnealingSampler(), num_sweeps=sweeps)[0] for _ in range(3))
            for sweeps in (10, 1010)
        )
        sweeps = max(100, int(1000 * seconds / (long - short)))  # its set-up is not charged
        taken, annealed = max(
            (
                dwave_cut(graph, SimulatedAnnealingSampler(), num_sweeps=sweeps // reads, num_reads=reads)
                for reads in (1, 4, 16)
            ),
            key=lambda run: run[1],
        )
        is_small = graph.num_nodes <= 3000  # the tabu search holds a dense matrix
        tabu = dwave_cut(graph, TabuSampler(), timeout=int(1000 * seconds))[1] if is_small else None
        cuts = result.cut, annealed, bifurcation_cut(graph, result.search_sweeps), tabu
        values = [cut and f"{cut / best:.2%}" for cut in cuts]
        common.row(name, seconds, values[0], taken, *values[1:])
        shares.append((result.cut / best, annealed / best))
    print("\nmean: ours {:.2%}, the annealer {:.2%}".format(*map(statistics.mean, zip(*shares, strict=True))))


def stages(options: Namespace) -> None:
    common.header(
        "graph", "start", "ascent, ms", "refine, ms", "sweeps", "bound, ms", "gap", "hyperplanes", "search, ms", "cut"
    )
    for name, graph, _, best in gset("G14", "G55", "G70", "G81"):
        for start, steps in (("random", 0), ("2 steps", 2), ("20 steps", 20)):
            solve = partial(ts.solve_maxcut, graph, ascent_steps=steps, device=options.device)
            (_, result), plain = common.race(solve, rounds=2)[0], solve(search_sweeps=0)
            ascent, refine, proof, search = (1e3 * seconds for seconds in result.seconds.values())
            common.row(
                name,
                start,
                ascent,
                refine,
                result.sweeps,
                proof,
                result.gap,
                f"{plain.cut / best:.1%}",
                search,
                f"{result.cut / best:.2%}",
            )
    common.header("graph", "the Trainer alone", "s", "gap")
    for name, graph, *_ in gset("G14", "G55", "G70"):
        problem, beta = (
            ts.MaxCut(graph, dtype=torch.float32, device=options.device),
            10 * (1.5 * graph.num_nodes / graph.num_edges) ** 0.5,
        )
        trainers = {
            "paper's step, 200 steps": ts.Trainer(beta=beta),
            "annealed scaling, 20 steps": ts.Trainer(
                beta=beta, max_steps=20, rule=ts.Scaling(), schedule=ts.Annealing(start=beta / 16, steps=3)
            ),
        }
        for label, trainer in trainers.items():
            seconds, fit = common.timed(partial(trainer.fit, problem))
            common.row(name, label, seconds, 1 - fit.rounded.relaxation_value / problem.upper_bound(fit.dual).value)


def limits(options: Namespace) -> None:
    graph = power_law(200_000)
    ts.solve_maxcut(ts.erdos_renyi(30_000, 1e-4), tol=1e-6, time_limit=1)  # loads the compiled code
    common.header("time limit, s", "s", "status", "sweeps", "gap")
    for limit in (1, 3, 10, 20):
        seconds, result = common.timed(partial(ts.solve_maxcut, graph, time_limit=limit, device=options.device))
        common.row(limit, seconds, result.status, result.sweeps, result.gap)


def solve_random(n: int) -> tuple[float, float]:
    ts.solve_maxcut(ts.erdos_renyi(30_000, 1e-4), tol=1e-2, search_sweeps=0)  # loads the compiled code
    seconds, result = common.timed(partial(ts.solve_maxcut, ts.erdos_renyi(n, 3 / n), tol=1e-2, search_sweeps=0))
    assert result.converged
    return seconds, result.gap


def scale(options: Namespace) -> None:
    common.header("nodes", "s", "products", "gap", "peak, GB")
    for n in (10**5, 10**6, 10**7):
        (seconds, gap), peak = common.isolated(solve_random, n)
        common.row(n, seconds, seconds / common.race(product(ts.erdos_renyi(n, 3 / n)), rounds=2)[0][0], gap, peak)
    graphs = [ts.erdos_renyi(18, 0.13, seed=seed) for seed in range(200)]
    seconds = common.race(partial(ts.solve_maxcut, graphs))[0][0]
    print(f"\na list of 200 graphs of 18 nodes: {seconds * 5:.1f} ms a graph")


def device_path(options: Namespace) -> None:
    """The sweeps and the search that a GPU takes, against the CPU's. Without a GPU they run as torch operations."""
    common.header("graph", "sweeps", "on the CPU", "cut", "on the CPU", "ratio")
    graphs = {name: graph for name, graph, *_ in gset("G1", "G11", "G14", "G22", "G55", "G70")}
    graphs["PGPgiantcompo"] = ts.read_graph(common.data_folder("networks") / "PGPgiantcompo.graph")
    graphs["40 caves of 15"] = ts.as_graph(networkx.relaxed_caveman_graph(40, 15, 0.1, seed=0))
    for name, graph in graphs.items():
        usual = ts.solve_maxcut(graph)
        with mock.patch("torchsdp.kernels.has_cpu_kernel", return_value=False):
            ours = ts.solve_maxcut(graph, device=options.device)
        common.row(name, ours.sweeps, usual.sweeps, int(ours.cut), int(usual.cut), f"{ours.cut / usual.cut:.4f}")


if __name__ == "__main__":
    common.main(
        __doc__,
        [bound, networks, limits, cuts, stages, scale, device_path],
        ("--mixing", "the executable of locuslab/mixing"),
        ("--only", "graphs, separated by commas"),
    )
