"""This checkout against an earlier one on the jobs of every other benchmark, through the public names alone.

Each side lives in a process of its own, and they take turns.
"""

import multiprocessing
import statistics
import sys
import tempfile
import time
import warnings
from argparse import Namespace
from collections.abc import Callable
from functools import partial
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

SDPLIB = (
    "mcp250-1",
    "mcp500-1",
    "maxG11",
    "maxG51",
    "maxG32",
    "theta1",
    "theta2",
    "theta3",
    "gpp100",
    "gpp124-2",
    "qap5",
)
GSET = ("G1", "G11", "G14", "G22", "G32", "G48", "G55", "G60", "G67", "G70", "G81")
SECONDS_PER_JOB, LEAST_TURNS, MOST_TURNS = 3.0, 2, 25


def jobs(data: Path) -> dict[str, Callable[[], Callable[[], Any]]]:
    """Each builds its input, and returns what is timed."""
    import models
    import numpy as np
    import torch

    import torchsdp as ts
    from torchsdp.io.arrays import read_idx_images
    from torchsdp.transport import images

    def random(n: int) -> ts.Graph:
        return ts.erdos_renyi(n, 3 / n)

    def steps(n: int) -> Callable[[], Any]:
        return partial(ts.Trainer(beta=10, max_steps=max(3, 10**5 // n)).fit, ts.MaxCut(random(n)))

    def cut(name: str, **options: Any) -> Callable[[], Any]:
        return partial(ts.solve_maxcut, ts.read_graph(data / f"gset/{name}.txt"), **options)

    def layer(graph: Any, weights: Any, beta: float, **options: Any) -> Callable[[], Any]:
        def run() -> None:
            leaf = weights.clone().requires_grad_()
            inputs = (leaf,) if graph is None else (graph, leaf)
            ts.nn.MaxCutLayer(beta, **options)(*inputs).correlation.square().sum().backward()

        return run

    def dense_layer(beta: float) -> Callable[[], Any]:
        graphs = [ts.erdos_renyi(100, 0.1, seed=seed, dtype=torch.float64).adjacency.to_dense() for seed in range(8)]
        return layer(None, torch.stack(graphs), beta, tol=1e-4)

    def sdp_layer() -> Callable[[], Any]:
        C = torch.randn(32, 20, 20, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
        module = ts.nn.SDPLayer(torch.eye(20).diag_embed(), beta=4.0)
        return lambda: module((C + C.mT).requires_grad_() / 2, torch.ones(20)).solution.square().sum().backward()

    def sparse_layer() -> Callable[[], Any]:
        edges = random(20_000).adjacency.indices()
        return layer(edges, torch.ones(edges.shape[1]), 4.0)

    def digits(**options: Any) -> Callable[[], Any]:
        pictures = torch.tensor(read_idx_images(data / "mnist/t10k-first500-images-idx3-ubyte"))
        cost, masses = images.pixel_cost(28), [images.digit_marginal(each, 28) for each in pictures[:10]]
        return lambda: [ts.solve_transport(cost, *masses[at : at + 2], **options) for at in range(0, 10, 2)]

    def clouds() -> Callable[[], Any]:
        x, y = torch.randn(2, 5000, 3, generator=torch.Generator().manual_seed(0))
        return partial(ts.solve_transport, ts.PointClouds(x, y + 1), beta=2)

    def sync(relaxation: str, *shape: int, **options: Any) -> Callable[[], Any]:
        return partial(ts.synchronize, *ts.sync_instance(*shape, **options)[:2], relaxation=relaxation)

    def program(name: str, **options: Any) -> Callable[[], Any]:
        return partial(ts.solve, ts.read_sdpa(data / f"sdplib/{name}.dat-s", **options))

    def through_cvxpy(build: Callable[[], Any]) -> Callable[[], Any]:
        """With CVXPY's own compilation, as users see it."""
        return lambda: build().solve(solver=ts.CvxpySolver())

    def small_model(build: Callable[..., Any]) -> Callable[[], Any]:
        return through_cvxpy(lambda: build(np.random.default_rng(0), 30))

    def graph_model(build: Callable[..., Any], name: str) -> Callable[[], Any]:
        adjacency = ts.read_graph(data / f"gset/{name}.txt").adjacency.to_dense().numpy()
        return through_cvxpy(partial(build, adjacency, "PSD"))

    def reading() -> Callable[[], Any]:
        folder = tempfile.TemporaryDirectory()
        np.savetxt(Path(folder.name) / "edges.txt", np.random.default_rng(0).integers(10**5, size=(10**6, 2)), "%d")
        return lambda: ts.read_graph(Path(folder.name) / "edges.txt")

    return {
        **{f"Trainer, n = {n:,}": partial(steps, n) for n in (1000, 10_000, 100_000)},
        **{f"bound {name}": partial(cut, name, search_sweeps=0) for name in GSET},
        **{f"bound {name} to 1e-6": partial(cut, name, search_sweeps=0, tol=1e-6) for name in GSET},
        **{f"cut {name}": partial(cut, name) for name in ("G1", "G14", "G55", "G81")},
        "bound, a million nodes": lambda: partial(ts.solve_maxcut, random(10**6), tol=1e-2, search_sweeps=0),
        "200 small graphs": lambda: partial(ts.solve_maxcut, [ts.erdos_renyi(18, 0.13, seed=s) for s in range(200)]),
        **{f"layer, β = {beta}": partial(dense_layer, beta) for beta in (4, 64)},
        "layer, 20,000 nodes": sparse_layer,
        "SDPLayer, 32 of 20 rows": sdp_layer,
        **{f"MNIST, β = {beta}": partial(digits, beta=beta) for beta in (10, 50)},
        "MNIST to 1e-3": partial(digits, accuracy=1e-3),
        "clouds": clouds,
        **{f"sync {name}": partial(sync, name, 50, 20, corruption=0.6) for name in ("strong", "weak")},
        "sync, 30,000 keypoints": partial(sync, "strong", 300, 100, corruption=0.2, neighbours=20),
        **{f"solve {name}": partial(program, name) for name in (*SDPLIB, "qpG11", "thetaG11")},
        **{
            f"solve {name}": partial(program, name, trace_bound=100)
            for name in ("control1", "truss1", "infd1", "infp1")
        },
        **{f"CVXPY {build.__name__}": partial(small_model, build) for build in models.SMALL},
        "CVXPY max_cut of G1": partial(graph_model, models.max_cut, "G1"),
        "CVXPY theta of G14": partial(graph_model, models.theta, "G14"),
        "reading": reading,
    }


def serve(root: str, data: Path, pipe: Connection) -> None:
    sys.path.insert(0, root)
    warnings.simplefilter("ignore")
    builders, held = jobs(data), {}
    assert sys.modules["torchsdp"].__file__.startswith(root)
    pipe.send(list(builders))
    for name in iter(pipe.recv, None):
        held = {name: held.get(name) or builders[name]()}
        began = time.perf_counter()
        held[name]()
        pipe.send(time.perf_counter() - began)


def compare(options: Namespace) -> None:
    import common

    if not options.release:
        raise FileNotFoundError("--release was not given")
    context, pipes = multiprocessing.get_context("spawn"), []
    for root in (Path(options.release), Path(__file__).parents[2]):
        ours, theirs = context.Pipe()
        context.Process(target=serve, args=(str(root.resolve()), common.data_folder(""), theirs), daemon=True).start()
        pipes.append(ours)

    def turn(pipe: Connection, name: str) -> float:
        time.sleep(0.03)  # lets the other side's threads stop spinning
        pipe.send(name)
        return pipe.recv()

    seconds = float(options.seconds or SECONDS_PER_JOB)
    names, ratios = [pipe.recv() for pipe in pipes][-1], []
    common.header("job", "earlier, s", "now, s", "now over earlier")
    for name in names:
        if any(word in name for word in (options.only or "").split(",")):
            turns = [[turn(pipe, name) for pipe in pipes]]
            while len(turns) < LEAST_TURNS or (len(turns) < MOST_TURNS and sum(map(sum, turns[1:])) < seconds):
                turns.append([turn(pipe, name) for pipe in pipes])
            earlier, now = map(min, zip(*turns, strict=True))
            common.row(name, earlier, now, now / earlier)
            ratios.append(now / earlier)
    for pipe in pipes:
        pipe.send(None)
    print(f"\n{len(ratios)} jobs: geometric mean {statistics.geometric_mean(ratios):.2f}, worst {max(ratios):.2f}")


if __name__ == "__main__":
    import common

    common.main(
        __doc__,
        [compare],
        ("--release", "a folder with the earlier release's torchsdp package"),
        ("--seconds", f"to spend on each job, beyond its first turn (default: {SECONDS_PER_JOB:g})"),
        ("--only", "words of the jobs' names, separated by commas"),
    )
