"""solve_transport against POT: the default call beside its network simplex, and a given β beside its Sinkhorn."""

import statistics
from argparse import Namespace
from collections.abc import Iterator
from functools import partial
from typing import Any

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


def mnist_pairs() -> list[tuple[np.ndarray, np.ndarray]]:
    digits = torch.tensor(read_idx_images(common.data_folder("mnist") / "t10k-first500-images-idx3-ubyte"))
    marginals = [images.digit_marginal(digit, 28).numpy() for digit in digits[: 2 * PAIRS]]
    return list(zip(marginals[::2], marginals[1::2], strict=True))


def mnist(options: Namespace) -> None:
    cost = images.pixel_cost(28).numpy()
    pairs = mnist_pairs()
    common.header("POT's method, first pair, β = 10", "ms")
    for method in METHODS:
        run = pot_run(*pairs[0], cost, 10, method)
        common.row(method, 1e3 * common.timed(run)[0] if run else "does not converge")

    common.header("β", "ours, ms", "steps", "POT's sinkhorn, ms", "ratio of totals", "ratio by pair")
    for beta in (10, 20, 50):
        solve = partial(ts.solve_transport, cost, beta=beta, tol=TOL, device=options.device)
        races = [
            common.race(partial(solve, *pair), pot_run(*pair, cost, beta, "sinkhorn"), rounds=5, repeats=3)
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
        )


def gaussian_clouds(count: int, dimension: int) -> tuple[np.ndarray, np.ndarray]:
    x, y = np.random.default_rng(0).normal(size=(2, count, dimension))
    return x, y + 1


def exact_cost(cost: np.ndarray, mu: Any = (), nu: Any = ()) -> float:
    import ot

    return float(np.vdot(ot.emd(list(mu), list(nu), cost, numItermax=10**9), cost))


def default(options: Namespace) -> None:
    """POT is given the stored cost, and our clouds' time includes their distances."""
    import ot

    solve = partial(ts.solve_transport, device=options.device)
    common.header("points", "dimensions", "ot.emd, s", "stored, s", "ratio", "clouds, s", "ratio", "passes")
    for count in (1000, 3000, 10_000):
        for dimension in (2, 3, 50):
            x, y = gaussian_clouds(count, dimension)
            cost = ot.dist(x, y)
            runs = partial(exact_cost, cost), partial(solve, cost), partial(solve, ts.PointClouds(x, y))
            (theirs, optimum), *ours = common.race(*runs, rounds=3 if count < 10_000 else 1)
            assert all(result.converged and abs(result.cost / optimum - 1) < 1e-9 for _, result in ours)
            cells = [cell for seconds, _ in ours for cell in (seconds, theirs / seconds)]
            common.row(count, dimension, theirs, *cells, ours[0][1].steps)


def other_costs() -> Iterator[tuple[str, np.ndarray, Any, Any]]:
    import ot

    random = np.random.default_rng(1)
    x, y = random.random((2, 2000, 2))
    centres = 10 * random.normal(size=(10, 3))
    yield "uniform entries, 2,000²", random.random((2000, 2000)), (), ()
    yield "entries 0, 1 and 2, 2,000²", random.integers(0, 3, (2000, 2000)).astype(float), (), ()
    yield "one square against itself, 2,000²", ot.dist(x, y), (), ()
    yield "distances, not squared, 2,000²", ot.dist(x, y + 0.5, metric="euclidean"), (), ()
    yield "a line, 2,000²", ot.dist(x[:, :1], y[:, :1]), (), ()
    clusters = centres[random.integers(10, size=(2, 2000))] + 0.1 * random.normal(size=(2, 2000, 3))
    yield "ten clusters, 2,000²", ot.dist(*clusters), (), ()
    yield "the plane, 100 × 40,000", ot.dist(x[:100], random.normal(size=(40_000, 2))), (), ()
    yield "the plane, 100²", ot.dist(x[:100], y[:100]), (), ()
    forbidding = np.where(random.random((2000, 2000)) < 0.1, np.inf, ot.dist(x, y))
    yield "the plane with a tenth of the pairs forbidden, 2,000²", forbidding, (), ()
    yield "MNIST, 784²", images.pixel_cost(28).numpy(), *mnist_pairs()[0]


def others(options: Namespace) -> None:
    import ot

    solve = partial(ts.solve_transport, device=options.device)
    common.header("cost", "ot.emd, ms", "ours, ms", "ratio")
    for name, cost, mu, nu in other_costs():
        marginals = (mu, nu) if len(mu) else ()
        finite = np.nan_to_num(cost, posinf=1e3)
        (theirs, optimum), (ours, result) = common.race(
            partial(exact_cost, finite, mu, nu), partial(solve, cost, *marginals), rounds=2
        )
        assert result.converged and abs(result.cost - optimum) <= 1e-8 * optimum
        common.row(name, 1e3 * theirs, 1e3 * ours, theirs / ours)
    for members, side in ((1, 10), (50, 10), (1000, 30)):
        costs = np.random.default_rng(0).random((members, side, side))
        masses = ot.unif(side)
        (theirs, _), (ours, _) = common.race(
            lambda costs=costs, masses=masses: [ot.emd(masses, masses, cost) for cost in costs],
            partial(solve, costs),
            repeats=3,
        )
        common.row(f"a batch of {members:,}, {side}²", 1e3 * theirs, 1e3 * ours, theirs / ours)


def solve_clouds(device: torch.device, beta: float | None) -> tuple[float, int, str]:
    x, y = torch.randn(2, 20_000, 3, generator=torch.Generator().manual_seed(0))
    result = ts.solve_transport(ts.PointClouds(x, y + 1), beta=beta, device=device)
    return result.seconds, result.steps, result.status


def clouds(options: Namespace) -> None:
    common.header("20,000 × 20,000", "s", "steps", "status", "peak, GB")
    for name, beta in (("the default", None), ("β = 2", 2)):
        figures, peak = common.isolated(solve_clouds, options.device, beta)
        common.row(name, *figures, peak)


if __name__ == "__main__":
    common.main(__doc__, [default, others, mnist, clouds])
