"""How long each solver takes when it is given one second for a problem that needs far more, and dense data's memory."""

import os
import signal
import threading
import time
from argparse import Namespace
from collections.abc import Callable
from functools import partial
from typing import Any

import common
import instances
import torch

import torchsdp as ts

NODES, DEGREE = 200_000, 10
CONSTRAINTS, ROWS = 1500, 60
BOUNDS = "lower_bound", "upper_bound", "bound"  # A result that has two has proved the first.


def dense_data(constraints: int, rows: int) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor]:
    """C, A and b, with the identity feasible and the cost definite."""
    generator = torch.Generator().manual_seed(0)
    A = torch.randn(constraints, rows, rows, dtype=torch.float64, generator=generator)
    A = A + A.mT
    return A[0] @ A[0] + torch.eye(rows), A, A.diagonal(dim1=1, dim2=2).sum(1)


def calls(nodes: int, constraints: int, rows: int) -> dict[str, Callable[[], Callable[..., Any]]]:
    """Each builds its input, and returns a call that takes `time_limit`."""

    def graph() -> ts.Graph:
        return ts.erdos_renyi(nodes, DEGREE / nodes, dtype=torch.float64)

    def rotations() -> Callable[..., Any]:
        index = graph().adjacency.indices()
        index = index[:, index[0] < index[1]]
        skew = 0.1 * torch.randn(index.shape[1], 3, 3, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
        return partial(ts.synchronize_rotations, index, torch.matrix_exp(skew - skew.mT))

    def sync(relaxation: str) -> Callable[..., Any]:
        given = ts.sync_instance(nodes // 100, 100, corruption=0.2, neighbours=DEGREE)[:2]
        return partial(ts.synchronize, *given, relaxation=relaxation)

    def clouds() -> Callable[..., Any]:
        x, y = torch.randn(2, nodes // 2, 3, generator=torch.Generator().manual_seed(0))
        return partial(ts.solve_transport, ts.PointClouds(x, y + 1))

    def ascent() -> Callable[..., Any]:
        problem = ts.MaxCut(graph())
        return lambda time_limit: ts.Trainer(beta=10, time_limit=time_limit).fit(problem)

    def dense(method: str | None) -> Callable[..., Any]:
        return partial(ts.solve, ts.SDP(*dense_data(constraints, rows)), method=method)

    return {
        "solve_maxcut": lambda: partial(ts.solve_maxcut, graph()),
        "solve_qubo": lambda: partial(ts.solve_qubo, graph().adjacency, -torch.ones(nodes)),
        "solve_max_k_cut": lambda: partial(ts.solve_max_k_cut, graph()),
        "solve_bisection": lambda: partial(ts.solve_bisection, graph()),
        "synchronize_rotations": rotations,
        **{f"synchronize, {name}": partial(sync, name) for name in ("strong", "weak")},
        "solve_transport, point clouds": clouds,
        "Trainer": ascent,
        "solve, θ": lambda: partial(ts.solve, ts.lovasz_theta(graph())),
        "solve, bisection, entropic": lambda: partial(ts.solve, ts.min_bisection(graph()), method="entropic"),
        **{f"solve, dense, {name or 'default'}": partial(dense, name) for name in (None, "low_rank", "entropic")},
    }


def _until_interrupted(call: Callable[..., Any], seconds: float) -> Any:
    timer = threading.Timer(seconds, os.kill, (os.getpid(), signal.SIGINT))
    timer.start()
    try:
        return call(time_limit=None)
    finally:
        timer.cancel()


def overrun(options: Namespace) -> None:
    """Each call gets a new input, so nothing is left from an earlier one. A small run first loads compiled code."""
    limit = float(options.limit or 1)
    small, large = calls(3000, 30, 10), calls(NODES, CONSTRAINTS, ROWS)
    common.header("call", "with the limit, s", "status", "bound", "with Ctrl-C instead, s")
    for name, build in large.items():
        if any(word in name for word in (options.only or "").split(",")):
            small[name]()(time_limit=2)
            seconds, result = common.timed(partial(build(), time_limit=limit))
            bound = next((getattr(result, each) for each in BOUNDS if hasattr(result, each)), None)
            status = result.status
            del result
            call = build()
            began = time.perf_counter()
            _until_interrupted(call, limit)
            common.row(name, seconds, status, bound, time.perf_counter() - began)


def _dense_solve(constraints: int) -> tuple[str, float]:
    result = ts.solve(ts.SDP(*dense_data(constraints, ROWS)))
    return result.status, result.seconds


def _large_images(keypoints: int) -> tuple[str, float]:
    result = ts.synchronize(*ts.sync_instance(20, keypoints, corruption=0.2)[:2])
    return f"{result.status}, {result.relaxation}", result.seconds


def _kmeans(count: int) -> tuple[str, float]:
    """The time includes building the problem."""
    seconds, result = common.timed(lambda: ts.solve(instances.kmeans(count), tol=1e-3))
    return result.status, seconds


def memory(options: Namespace) -> None:
    """Each in a process of its own, beside a tiny problem of the same kind."""
    common.header("problem", "status", "s", "peak, GB", "of a tiny one, GB")
    for name, function, sizes in (
        (f"{CONSTRAINTS:,} dense constraints on {ROWS} rows", _dense_solve, (CONSTRAINTS, 5)),
        ("20 images of 1,000 keypoints", _large_images, (1000, 30)),
        ("k-means of 1,000 points, to 1e-3", _kmeans, (1000, 30)),
    ):
        if any(word in name for word in (options.only or "").split(",")):
            (found, peak), (_, least) = (common.isolated(function, size) for size in sizes)
            common.row(name, *found, peak, least)


if __name__ == "__main__":
    common.main(
        __doc__,
        [overrun, memory],
        ("--limit", "seconds (default: 1)"),
        ("--only", "words of the calls' names, separated by commas"),
    )
