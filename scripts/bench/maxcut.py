"""solve_maxcut on Gset against the Mixing method and other searches, stage by stage, and at a million nodes."""

import re
import shutil
import statistics
import subprocess
import tempfile
from argparse import Namespace
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import common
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


def mixing_trace(executable: str, path: Path, *options: str) -> list[tuple[float, float]]:
    """Its own clock, which leaves out reading and writing, and its value after each sweep."""
    with tempfile.TemporaryDirectory() as folder:  # it writes beside its input
        output = subprocess.check_output([executable, "-s", "maxcut", *options, shutil.copy(path, folder)], text=True)
    return [(float(seconds), -float(value)) for seconds, value in re.findall(r"time (\S+)\s+fval (\S+)", output)]


def bound(options: Namespace) -> None:
    if not options.mixing:
        raise FileNotFoundError("--mixing was not given")
    common.header(
        "graph",
        "nodes",
        "ours to a certified 1e-4, s",
        "Mixing's default run, s",
        "ratio",
        "its error",
        "Mixing to a primal 1e-4, s",
        "ours to 1e-6, s",
    )
    ratios = []
    for name, graph, optimum, _ in gset():
        solve, path = (
            partial(ts.solve_maxcut, graph, search_sweeps=0, device=options.device),
            common.data_folder("gset") / f"{name}.txt",
        )
        (ours, result), (tight, tighter) = common.race(solve, partial(solve, tol=1e-6), rounds=2)
        assert result.converged and tighter.converged
        trace = mixing_trace(options.mixing, path)
        theirs, error = trace[-1][0], 1 - trace[-1][1] / optimum
        trace = trace if error <= 1e-4 else mixing_trace(options.mixing, path, "-t", "1500", "-e", "1e-5")
        primal = next((seconds for seconds, value in trace if value >= optimum * (1 - 1e-4)), None)
        common.row(name, graph.num_nodes, ours, theirs, theirs / ours, max(error, 0.0), primal, tight)
        ratios += [theirs / ours] * (graph.num_nodes >= 5000)
    print(f"\ngeometric mean of the ratio from 5,000 nodes: {statistics.geometric_mean(ratios):.1f}")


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
    """Goto's discrete simulated bifurcation with 32 replicas. A step costs what an annealing sweep does."""
    problem = ts.MaxCut(graph, dtype=torch.float32)
    csr, coupling = (
        problem.pattern.csr(problem.values),
        0.5 / (problem.values.square().sum() / problem.size).sqrt().item(),
    )
    coupling = min(coupling, 2 * problem.size / problem.values.abs().sum().item())  # beyond, all spins swing together
    x, y = (torch.rand(2, problem.size, 32, generator=torch.Generator().manual_seed(0)) - 0.5) / 5
    for step in range(sweeps):
        torch.addmm(y, csr, x.sign(), alpha=-coupling, out=y).add_(x, alpha=step / sweeps - 1)
        y.masked_fill_(x.add_(y).abs() > 1, 0)
        x.clamp_(-1, 1)
    return float(cut_values(problem.pattern, problem.values, x > 0).max())


def cuts(options: Namespace) -> None:
    from dwave.samplers import SimulatedAnnealingSampler, TabuSampler

    common.header("graph", "whole run, s", "our cut", "dwave annealer, s", "its cut", "bifurcation", "tabu")
    shares = []
    for name, graph, _, best in gset():
        ((seconds, result),) = common.race(partial(ts.solve_maxcut, graph, device=options.device), rounds=2)
        short, long = (
            min(dwave_cut(graph, SimulatedAnnealingSampler(), num_sweeps=sweeps)[0] for _ in range(3))
            for sweeps in (10, 1010)
        )
        sweeps = max(100, int(1000 * seconds / (long - short)))  # its set-up is not charged
        taken, annealed = dwave_cut(graph, SimulatedAnnealingSampler(), num_sweeps=sweeps)
        is_small = graph.num_nodes <= 3000  # the tabu search holds a dense matrix
        tabu = dwave_cut(graph, TabuSampler(), timeout=int(1000 * seconds))[1] if is_small else None
        values = [
            cut and f"{cut / best:.2%}"
            for cut in (result.cut, annealed, bifurcation_cut(graph, result.search_sweeps), tabu)
        ]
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


def solve_random(n: int) -> tuple[float, float, float]:
    ts.solve_maxcut(ts.erdos_renyi(10_000, 3e-4), tol=1e-2)
    seconds, result = common.timed(partial(ts.solve_maxcut, ts.erdos_renyi(n, 3 / n), tol=1e-2))
    return seconds - result.seconds["search"], seconds, result.gap


def scale(options: Namespace) -> None:
    common.header("nodes", "to the bound, s", "with the search, s", "gap", "peak, GB")
    runs = [[common.isolated(solve_random, n) for n in (100_000, 1_000_000)] for _ in range(2)]
    small, large = (min(each) for each in zip(*runs, strict=True))
    for n, (figures, peak) in ((100_000, small), (1_000_000, large)):
        common.row(n, *figures, peak)
    common.row("ratio", large[0][0] / small[0][0], large[0][1] / small[0][1], None, None)
    graphs = [ts.erdos_renyi(18, 0.13, seed=seed) for seed in range(200)]
    print(
        f"\na list of 200 graphs of 18 nodes: {common.race(partial(ts.solve_maxcut, graphs))[0][0] * 5:.1f} ms a graph"
    )


if __name__ == "__main__":
    common.main(__doc__, [bound, cuts, stages, scale], ("--mixing", "the executable of locuslab/mixing"))
