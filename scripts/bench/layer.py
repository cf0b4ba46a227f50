"""MaxCutLayer against cvxpylayers, and on 100,000 nodes."""

from argparse import Namespace
from collections.abc import Callable
from functools import partial

import common
import torch

import torchsdp as ts


def there_and_back(
    layer: Callable[[torch.Tensor], torch.Tensor], weights: torch.Tensor
) -> tuple[float, float, torch.Tensor]:
    forward, output = common.timed(lambda: layer(weights.clone().requires_grad_()))
    direction = torch.randn(output.shape, generator=torch.Generator().manual_seed(0)).to(output)
    return forward, common.timed((output * direction).sum().backward)[0], output.detach().cpu()


def ours(layer: ts.nn.MaxCutLayer, device: torch.device, A: torch.Tensor) -> torch.Tensor:
    return layer(A.to(device)).correlation


def peer(options: Namespace) -> None:
    import cvxpy
    from cvxpylayers.torch import CvxpyLayer

    A = torch.stack(
        [ts.erdos_renyi(100, 0.1, seed=seed, dtype=torch.float64).adjacency.to_dense() for seed in range(8)]
    )
    X, C = cvxpy.Variable((100, 100), symmetric=True), cvxpy.Parameter((100, 100))
    theirs = CvxpyLayer(
        cvxpy.Problem(cvxpy.Minimize(cvxpy.sum(cvxpy.multiply(C, X))), [X >> 0, cvxpy.diag(X) == 1]), [C], [X]
    )
    layers = {"cvxpylayers, SCS at 1e-4": lambda A: theirs(A, solver_args={"eps": 1e-4})[0]}
    for beta in (4, 16, 64):
        layers[f"ours, β = {beta}"] = partial(ours, ts.nn.MaxCutLayer(beta, tol=1e-4), options.device)
    runs = common.race(*(partial(there_and_back, layer, A) for layer in layers.values()), rounds=2)
    slow, (*_, reference) = runs[0]
    common.header("layer", "forward, s", "backward, s", "ratio", "cut value differs by", "X differs by (Frobenius)")
    for name, (total, (forward, backward, solution)) in zip(layers, runs, strict=True):
        value = float((A * (1 - solution)).sum() / (A * (1 - reference)).sum())
        common.row(
            name,
            forward,
            backward,
            slow / total,
            f"{abs(value - 1):.2%}",
            f"{(solution - reference).norm() / reference.norm():.0%}",
        )


def large_graph(device: torch.device) -> tuple[float, float]:
    layer, edges = (ts.nn.MaxCutLayer(beta=4.0), ts.erdos_renyi(100_000, 3e-5, device=device).adjacency.indices())
    edges = edges[:, edges[0] < edges[1]]
    return there_and_back(
        lambda weights: layer(edges, weights, num_nodes=100_000).correlation, torch.ones(edges.shape[1], device=device)
    )[:2]


def scale(options: Namespace) -> None:
    (forward, backward), peak = common.isolated(large_graph, options.device)
    common.header("nodes", "forward, s", "backward, s", "backward over forward", "peak, GB")
    common.row(100_000, forward, backward, backward / forward, peak)


if __name__ == "__main__":
    common.main(__doc__, [peer, scale])
