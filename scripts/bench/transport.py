"""solve_transport against POT on MNIST, and on two clouds of 20,000 points."""

import statistics
from argparse import Namespace
from functools import partial

import common
import numpy as np
import torch

import torchsdp as ts
from torchsdp.io.arrays import read_idx_images
from torchsdp.transport import images

PAIRS, TOL = 5, 1e-6
METHODS = ("sinkhorn", "sinkhorn_stabilized", "sinkhorn_epsilon_scaling", "sinkhorn_log", "greenkhorn")


def marginal_error(plan: np.ndarray, mu: np.ndarray, nu: np.ndarray) -> float:
    return float(np.abs(plan.sum(1) - mu).sum() + np.abs(plan.sum(0) - nu).sum())


def pot_run(mu: np.ndarray, nu: np.ndarray, cost: np.ndarray, beta: float, method: str) -> partial | None:
    """POT with the loosest of its own thresholds that gives an ℓ1 error of TOL, or None if none does."""
    import ot

    for threshold in (4e-7, 2.5e-7, 1.6e-7, 1e-7, 6e-8, 3e-8, 1e-8) if method == "sinkhorn" else (1e-7, 1e-8, 1e-14):
        steps = 100 if method == "sinkhorn_epsilon_scaling" else 100_000
        run = partial(
            ot.sinkhorn, mu, nu, cost, 1 / beta, method=method, stopThr=threshold, numItermax=steps, warn=False
        )
        if marginal_error(run(), mu, nu) <= TOL:
            return run
    return None


def mnist(options: Namespace) -> None:
    import ot

    digits = torch.tensor(read_idx_images(common.data_folder("mnist") / "t10k-first500-images-idx3-ubyte"))
    cost, marginals = (
        images.pixel_cost(28).numpy(),
        [images.digit_marginal(digit, 28).numpy() for digit in digits[: 2 * PAIRS]],
    )
    pairs = list(zip(marginals[::2], marginals[1::2], strict=True))
    common.header("POT's method, first pair, β = 10", "ms")
    for method in METHODS:
        run = pot_run(*pairs[0], cost, 10, method)
        common.row(method, 1e3 * common.timed(run)[0] if run else "does not converge")

    common.header("β", "ours, ms", "steps", "POT's sinkhorn, ms", "ratio of totals", "ratio by pair", "ot.emd, ms")
    exact = statistics.mean(common.race(partial(ot.emd, *pair, cost))[0][0] for pair in pairs)
    for beta in (10, 20, 50):
        solve = partial(ts.solve_transport, cost, beta=beta, tol=TOL, device=options.device)
        races = [
            common.race(partial(solve, *pair), pot_run(*pair, cost, beta, "sinkhorn"), rounds=3, repeats=3)
            for pair in pairs
        ]
        assert all(ours[1].converged for ours, _ in races)
        ours, theirs = (statistics.mean(race[side][0] for race in races) for side in (0, 1))
        by_pair = ", ".join(f"{slow / fast:.1f}" for (fast, _), (slow, _) in races)
        common.row(
            beta,
            1e3 * ours,
            statistics.mean(race[0][1].steps for race in races),
            1e3 * theirs,
            theirs / ours,
            by_pair,
            1e3 * exact,
        )

    common.header("accuracy, first pair", "ours, ms", "ot.emd, ms")
    for accuracy in (1e-2, 1e-3, 1e-4):
        runs = common.race(
            partial(ts.solve_transport, cost, *pairs[0], accuracy=accuracy, device=options.device),
            partial(ot.emd, *pairs[0], cost),
        )
        common.row(accuracy, *(1e3 * seconds for seconds, _ in runs))


def solve_clouds(device: torch.device) -> tuple[float, int, str]:
    x, y = torch.randn(2, 20_000, 3, generator=torch.Generator().manual_seed(0))
    result = ts.solve_transport(ts.PointClouds(x, y + 1), beta=2, device=device)
    return result.seconds, result.steps, result.status


def clouds(options: Namespace) -> None:
    figures, peak = common.isolated(solve_clouds, options.device)
    common.header("points", "s", "steps", "status", "peak, GB")
    common.row("20,000 × 20,000", *figures, peak)


if __name__ == "__main__":
    common.main(__doc__, [mnist, clouds])
