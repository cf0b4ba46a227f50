"""sinkhorn_divergence with its gradient against POT and geomloss in float32, and the layer against POT."""

import importlib.util
import itertools
import math
from argparse import Namespace
from collections.abc import Callable, Iterator
from functools import partial

import common
import numpy as np
import torch
from torch import Tensor

import torchsdp as ts

Answer = tuple[float, Tensor]
Run = Callable[[], Answer]
Ladder = list[tuple[str, Run]]
# Each is a name, the dimension and β. In the unit cube, β = 200 is geomloss's default blur of 0.05.
CASES = [("cube", 3, 10.0), ("cube", 2, 200.0), ("cube", 3, 200.0), ("Gaussian", 50, 0.5), ("Gaussian", 512, 0.05)]
SIZES = (1000, 3000, 10_000)
# With more, one try of geomloss takes many minutes.
MOST_COORDINATES = 2 * 10**6
POT_STEPS = (2, 3, 5, 8, 12, 20, 30, 50, 80, 130, 200, 300, 500)
# This is the largest relative error of the value, and of the gradient in the ℓ2 norm.
ERROR = 1e-2
# A peer's search ends when it is this many times slower than the best so far.
HOPELESS = 1.5


def two_clouds(name: str, count: int, dimension: int) -> tuple[Tensor, Tensor]:
    draw = torch.rand if name == "cube" else torch.randn
    x, y = draw(2, count, dimension, generator=torch.Generator().manual_seed(0))
    return x, 0.8 * y + 0.3


def with_gradient(loss: Callable[..., Tensor], x: Tensor, y: Tensor) -> Answer:
    x = x.detach().requires_grad_()
    value = loss(x, y)
    value.backward()
    return value.item(), x.grad.cpu()


def error(answer: Answer, truth: Answer) -> float:
    errors = abs(answer[0] / truth[0] - 1), float((answer[1] - truth[1]).norm() / truth[1].norm())
    return max(errors) if math.isfinite(sum(errors)) else math.inf


def by_pot(x: Tensor, y: Tensor, beta: float, steps: int) -> Answer:
    """POT's plain Sinkhorn, with the gradient from its plans. Its own `solve_sample(debias=True)` is slower."""
    import ot

    def solve(first: np.ndarray, second: np.ndarray) -> tuple[float, np.ndarray]:
        masses = np.full(len(first), 1 / len(first), first.dtype)
        cost = ot.dist(first, second)
        # Without the rows' minima, the kernel of far clouds would underflow.
        minima = cost.min(1)
        cost -= minima[:, None]
        plan, log = ot.sinkhorn(masses, masses, cost, 1 / beta, numItermax=steps, stopThr=0, log=True, warn=False)
        value = minima.mean() + (np.log(log["u"] / masses).mean() + np.log(log["v"] / masses).mean()) / beta
        return float(value), plan

    first, second = x.numpy(), y.numpy()
    value, plan = solve(first, second)
    gradient = 2 * (plan.sum(1)[:, None] * first - plan @ second)
    own_value, plan = solve(first, first)
    gradient -= (plan.sum(1) + plan.sum(0))[:, None] * first - plan @ first - plan.T @ first
    return value - (own_value + solve(second, second)[0]) / 2, torch.from_numpy(gradient)


def by_geomloss(x: Tensor, y: Tensor, beta: float, backend: str, scaling: float) -> Answer:
    from geomloss import SamplesLoss

    # Its cost is half of ours.
    loss = SamplesLoss("sinkhorn", blur=(2 * beta) ** -0.5, scaling=scaling, backend=backend)
    return with_gradient(lambda x, y: 2 * loss(x, y), x, y)


def peer_ladders(x: Tensor, y: Tensor, beta: float) -> Iterator[Ladder]:
    """Each peer's settings, from the quickest to the most accurate."""

    def geomloss(backend: str) -> Ladder:
        by_geomloss(x[:200], y[:200], beta, backend, 0.5)  # KeOps compiles.
        scalings = 0.3, 0.5, 0.7, 0.8, 0.9, 0.95, 0.97, 0.99
        return [(f"geomloss, {backend}, {each}", partial(by_geomloss, x, y, beta, backend, each)) for each in scalings]

    has_keops = importlib.util.find_spec("pykeops") is not None
    if has_keops and x.shape[1] <= 3:
        yield geomloss("multiscale")
    yield [(f"POT, {steps} steps", partial(by_pot, x, y, beta, steps)) for steps in POT_STEPS]
    yield geomloss("tensorized")
    if has_keops:
        yield geomloss("online")


def cheapest(ladder: Ladder, truth: Answer, limit: float) -> tuple[float, str, Run] | None:
    """The time of the first setting that is accurate enough. The search ends at one that passes the limit."""
    for name, run in ladder:
        seconds, answer = common.timed(run)
        if error(answer, truth) <= ERROR:
            return seconds, name, run
        if seconds > limit:
            break
    return None


def divergence(options: Namespace) -> None:
    names = "the faster peer", "its time, s", "ours at that error, s", "ratio", "ours by default, s", "its error"
    common.header("clouds", "β", "points", *names)
    for (name, dimension, beta), count in itertools.product(CASES, SIZES):
        if count * dimension > MOST_COORDINATES:
            continue
        x, y = two_clouds(name, count, dimension)
        truth = with_gradient(partial(ts.sinkhorn_divergence, beta=beta, tol=1e-6), x.double(), y.double())
        points = x.to(options.device), y.to(options.device)
        losses = [partial(ts.sinkhorn_divergence, beta=beta, tol=tol) for tol in (3e-2, 1e-2, 3e-3, 1e-3, None)]
        ladder = [("ours", partial(with_gradient, loss, *points)) for loss in losses]
        _, _, ours = cheapest(ladder, truth, math.inf)
        peers = []
        for peer_ladder in peer_ladders(x, y, beta):
            limit = HOPELESS * min((seconds for seconds, *_ in peers), default=math.inf)
            peers += filter(None, [cheapest(peer_ladder, truth, limit)])
        close = [peer for peer in peers if peer[0] <= HOPELESS * min(peers)[0]]
        runs = ours, ladder[-1][1], *(run for *_, run in close)
        (equal, _), (default, answer), *timed = common.race(*runs, repeats=3 if count < 10_000 else 1)
        theirs, peer = min((seconds, peer[1]) for (seconds, _), peer in zip(timed, close, strict=True))
        cells = peer, theirs, equal, theirs / equal, default, error(answer, truth)
        common.row(f"{name}, d = {dimension}", f"{beta:g}", count, *cells)


def large_loss(device: torch.device) -> float:
    x, y = (points.to(device) for points in two_clouds("cube", 50_000, 3))
    return common.timed(partial(with_gradient, partial(ts.sinkhorn_divergence, beta=200), x, y))[0]


def memory(options: Namespace) -> None:
    common.header("points", "s", "peak, GB")
    common.row(50_000, *common.isolated(large_loss, options.device))


def layer(options: Namespace) -> None:
    """On a stored cost in float64, to a marginal error of 1e-6."""
    import ot

    x, y = two_clouds("cube", 1024, 3)
    cost = torch.cdist(x.double(), y.double()).square()
    masses = torch.full((1024,), 1 / 1024, dtype=torch.float64)
    common.header(
        "β", "solve_transport, ms", "loss of", "the layer with backward, ms", "POT with backward, ms", "ratio"
    )

    def backward(loss: Callable[[Tensor], Tensor]) -> None:
        loss(cost.clone().requires_grad_()).backward()

    for beta in (10, 100):
        ours = ts.nn.TransportLayer(beta, tol=1e-6)
        # POT stops by the ℓ2 norm, which is about this at that error.
        pot = partial(ot.sinkhorn, masses, masses, reg=1 / beta, stopThr=4e-8)
        losses = {
            "the value": (lambda c, f=ours: f(c).value, lambda c, f=pot: (f(c.detach()) * c).sum()),
            "the plan": (lambda c, f=ours: f(c).plan.square().sum(), lambda c, f=pot: f(c).square().sum()),
        }
        for name, pair in losses.items():
            runs = partial(ts.solve_transport, cost, beta=beta), *(partial(backward, loss) for loss in pair)
            solver, mine, theirs = (1e3 * seconds for seconds, _ in common.race(*runs, repeats=2))
            common.row(beta, solver, name, mine, theirs, theirs / mine)


if __name__ == "__main__":
    common.main(__doc__, [divergence, memory, layer])
