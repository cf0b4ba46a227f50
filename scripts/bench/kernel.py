"""The Chebyshev kernel against torch's CSR product and SciPy, its share of a step, and two ranks against one."""

import functools
import json
import math
import os
import subprocess
import sys
from argparse import Namespace
from pathlib import Path
from typing import Any
from unittest import mock

import common
import scipy.sparse
import scipy.sparse.linalg
import torch

import torchsdp as ts
from torchsdp import kernels
from torchsdp.linalg.expm import MatrixExponential

T, TOL = -5.0, 1e-5


def torch_clenshaw(csr: torch.Tensor, series: kernels.Series, Z: torch.Tensor) -> torch.Tensor:
    """torch at its best: the diagonal is part of the matrix, indices are int32, and all is in place."""
    current, previous = Z * series.coefficients[-1], torch.zeros_like(Z)
    for k in range(series.degree - 1, -1, -1):
        torch.addmm(previous, csr, current, beta=-1, alpha=series.step_scale(k), out=previous)
        current, previous = previous.add_(Z, alpha=series.coefficients[k]), current
    return current


def bandwidth(device: torch.device) -> float:
    """Bytes per second of c = a + b on arrays far larger than any cache."""
    a, b, c = torch.ones(3, 2**26, device=device)
    return 3 * a.nbytes / common.race(lambda: torch.add(a, b, out=c), rounds=20)[0][0]


def compare(n: int, probes: int, device: torch.device, memory_rate: float) -> None:
    problem = ts.MaxCut(ts.erdos_renyi(n, 3 / n, device=device))
    operator, normal = problem.hamiltonian(torch.rand(n, device=device)), torch.randn(n, probes, device=device)
    Z = normal.sign()
    exponential, pattern = MatrixExponential(operator, T, TOL), problem.pattern
    series, entries = exponential.series, (problem.values.cpu().double(), tuple(pattern.index.cpu().numpy()))
    H = scipy.sparse.csr_array(entries, pattern.shape) + scipy.sparse.diags_array(
        operator.matrix.diagonal.cpu().double().numpy()
    )
    shifted = (H - series.centre * scipy.sparse.eye_array(n)).tocsr()
    parts = (
        torch.tensor(shifted.indptr).int(),
        torch.tensor(shifted.indices).int(),
        torch.tensor(shifted.data).float(),
    )
    csr = torch.sparse_csr_tensor(*parts, (n, n)).to(device)
    (fused, _), (general, _), (plain, _), (whole, result) = common.race(
        lambda: kernels.apply_series(operator.matrix, series, Z),
        lambda: kernels.apply_series(operator.matrix, series, normal),
        lambda: torch_clenshaw(csr, series, Z),
        lambda: MatrixExponential(operator, T, TOL).apply(Z),
        rounds=4,
        repeats=max(1, 30_000 // n),
    )
    slow = error = reference_error = None
    if n <= 100_000:
        slow, reference = common.timed(lambda: scipy.sparse.linalg.expm_multiply(T * H, Z.cpu().double().numpy()))
        exact = ts.expm_action(H, Z.cpu().double(), t=T, tol=1e-15)
        error = float((result.values.cpu().double() * math.exp(result.log_scale) - exact).norm() / exact.norm())
        reference_error = float((torch.from_numpy(reference) - exact).norm() / exact.norm())
    streams = 3 if device.type == "cpu" else 4  # the CPU holds the probes as bits
    traffic = series.degree * (
        4 * probes * (streams * n + len(pattern)) + -(-probes // 16) * (8 * len(pattern) + 12 * n)
    )
    share = f"{traffic / fused / memory_rate:.0%}"
    common.row(
        f"{n:,} × {probes}",
        series.degree,
        1e3 * fused,
        1e3 * plain,
        plain / fused,
        plain / general,
        share,
        1e3 * whole,
        slow and 1e3 * slow,
        slow and slow / whole,
        error,
        reference_error,
    )


def speed(options: Namespace) -> None:
    memory_rate = bandwidth(options.device)
    print(f"memory bandwidth: {memory_rate / 1e9:.0f} GB/s")
    common.header(
        "n × probes",
        "degree",
        "kernel, ms",
        "torch CSR, ms",
        "ratio",
        "ratio, Gaussian probes",
        "of bandwidth",
        "with bounds, ms",
        "SciPy, ms",
        "ratio",
        "our error",
        "SciPy's",
    )
    for n, probes in ((1000, 192), (10_000, 192), (100_000, 64), (1_000_000, 32)):
        compare(n, probes, options.device, memory_rate)


def step(options: Namespace) -> None:
    spent, kernel = [], kernels.apply_series

    def clocked(*arguments: Any) -> torch.Tensor:
        seconds, result = common.timed(lambda: kernel(*arguments))
        spent.append(seconds)
        return result

    common.header("n", "probes", "step, ms", "in the kernel")
    for n, steps in ((1000, 200), (10_000, 200), (100_000, 20)):
        problem, probes = (ts.MaxCut(ts.erdos_renyi(n, 3 / n, device=options.device)), math.ceil(25 * math.log(n)))
        ts.Trainer(beta=10, max_steps=1, estimator=ts.Sampled(probes)).fit(problem)
        spent.clear()
        with mock.patch.object(kernels, "apply_series", clocked):
            seconds, _ = common.timed(
                functools.partial(ts.Trainer(beta=10, max_steps=steps, estimator=ts.Sampled(probes)).fit, problem)
            )
        common.row(n, probes, 1e3 * seconds / len(spent), f"{sum(spent) / seconds:.0%}")


def ranks(options: Namespace) -> None:
    """Two unconnected processes, each with half of the probes, show the most that the machine allows."""

    def start(count: int, probes: int) -> subprocess.Popen:
        launch = ["-m", "torch.distributed.run", f"--nproc-per-node={count}", "--master-addr=127.0.0.1"]
        script = [Path(__file__).parents[1] / "maxcut_er.py", "--nodes=100000", "--steps=24", f"--probes={probes}"]
        command = [sys.executable, *launch * (count > 1), *script, "--json", f"--device={options.device.type}"]
        return subprocess.Popen(command, env=os.environ | {"OMP_NUM_THREADS": "1"}, stdout=subprocess.PIPE)

    def step_seconds(*processes: subprocess.Popen) -> tuple[float, float]:
        histories = [json.loads(process.communicate()[0])["history"] for process in processes]
        return max(
            (float(torch.tensor(each["seconds"]).diff().median()), each["feasibility"][-1]) for each in histories
        )

    if options.device.type == "cuda" and torch.cuda.device_count() < 2:
        raise FileNotFoundError("two ranks need two GPUs")
    runs = [
        (step_seconds(start(1, 288)), step_seconds(start(2, 288)), step_seconds(start(1, 144), start(1, 144)))
        for _ in range(6)
    ]
    (one, first), (two, second), (apart, _) = (min(each) for each in zip(*runs, strict=True))
    by_turn = ", ".join(f"{single[0] / double[0]:.2f}" for single, double, _ in runs)
    common.header(
        "n", "one rank, s a step", "two ranks", "speed-up", "by turn", "unconnected", "feasibility differs by"
    )
    common.row(100_000, one, two, one / two, by_turn, one / apart, abs(first - second))


if __name__ == "__main__":
    common.main(__doc__, [speed, step, ranks])
