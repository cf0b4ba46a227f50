"""MaxCutLayer in a GCN's training step, against cvxpylayers, and on up to a million nodes."""

import re
import shutil
import tempfile
from argparse import Namespace
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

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


def training(options: Namespace) -> None:
    from torch_geometric.datasets import TUDataset
    from torch_geometric.loader import DataLoader
    from torch_geometric.nn import GCNConv, global_mean_pool

    with tempfile.TemporaryDirectory() as root:
        shutil.copytree(common.data_folder("pyg") / "MUTAG", Path(root) / "MUTAG")
        batches = [batch.to(options.device) for batch in DataLoader(TUDataset(root, "MUTAG"), batch_size=32)]
    torch.manual_seed(0)
    convolutions = torch.nn.ModuleList(GCNConv(width, 64) for width in (7, 64, 64)).to(options.device)
    head = torch.nn.Linear(64, 2).to(options.device)

    def epoch(layer: ts.nn.MaxCutLayer | None) -> None:
        for graphs in batches:
            hidden, (rows, columns) = graphs.x, graphs.edge_index
            for convolution in convolutions:
                hidden = convolution(hidden, graphs.edge_index).relu()
            loss = torch.nn.functional.cross_entropy(head(global_mean_pool(hidden, graphs.batch)), graphs.y)
            if layer is not None:
                weights = (hidden[rows] * hidden[columns]).sum(1).sigmoid()
                output = layer(graphs.edge_index, weights, batch=graphs.batch)
                loss = loss + output.correlation.square().mean() + output.value.mean()
            loss.backward()

    layers = {"none": None} | {f"β = {beta}": ts.nn.MaxCutLayer(beta) for beta in (4, 32)}
    runs = common.race(*(partial(epoch, layer) for layer in layers.values()), rounds=5, repeats=5)
    common.header("layer", "forward and backward, ms a batch", "over the GCN's own")
    for name, (seconds, _) in zip(layers, runs, strict=True):
        common.row(name, 1000 * seconds / len(batches), seconds / runs[0][0])


def tutorial(options: Namespace) -> None:
    """Each head gets the settings that did best on two other seeds."""
    page = Path(__file__).parents[2] / "docs/tutorial-layer.md"
    names: dict[str, Any] = {}
    exec("\n".join(re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL)[:-1]), names)
    passing = names["by_messages"]
    heads = {
        "the layer": {"": names["by_relaxation"]},
        "message passing": {
            f"{rounds} rounds, damping {damping}, ": partial(passing, rounds=rounds, damping=damping)
            for rounds in (16, 32, 64)
            for damping in (0.0, 0.5)
        },
        "the lowest eigenvector": {"": names["by_eigenvector"]},
    }
    common.header("head", "its best settings", "48 points", "lowest", "120 points", "s a run")
    for name, variants in heads.items():
        settings = [(label, head, rate) for label, head in variants.items() for rate in (1e-3, 3e-3, 1e-2, 3e-2)]
        label, head, rate = max(settings, key=lambda each: sum(names["train"](*each[1:], seed)[0] for seed in (8, 9)))
        runs = [common.timed(partial(names["train"], head, rate, seed)) for seed in range(5)]
        small, large = torch.tensor([accuracies for _, accuracies in runs]).T
        shares = (f"{share:.1%}" for share in (small.mean(), small.min(), large.mean()))
        common.row(name, f"{label}rate {rate:g}", *shares, min(seconds for seconds, _ in runs))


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
    layers = {"cvxpylayers with diffcp, SCS at 1e-4": lambda A: theirs(A, solver_args={"eps": 1e-4})[0]}
    for beta in (4, 16, 64):
        layers[f"ours, β = {beta}"] = partial(ours, ts.nn.MaxCutLayer(beta, tol=1e-4), options.device)
    runs = common.race(*(partial(there_and_back, layer, A) for layer in layers.values()), rounds=3)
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


def large_graph(nodes: int, device: torch.device) -> tuple[float, float]:
    def run(nodes: int) -> tuple[float, float]:
        layer, edges = ts.nn.MaxCutLayer(beta=4.0), ts.erdos_renyi(nodes, 3 / nodes, device=device).adjacency.indices()
        edges = edges[:, edges[0] < edges[1]]
        weights = torch.ones(edges.shape[1], device=device)
        return there_and_back(lambda weights: layer(edges, weights, num_nodes=nodes).correlation, weights)[:2]

    run(1000)  # loads the kernels
    return run(nodes)


def scale(options: Namespace) -> None:
    common.header("nodes", "forward, s", "backward, s", "both, over those of the first row", "peak, GB")
    first = None
    for nodes in (100_000, 1_000_000, 100_000):
        (forward, backward), peak = common.isolated(large_graph, nodes, options.device)
        first = first or forward + backward
        common.row(nodes, forward, backward, (forward + backward) / first, peak)


if __name__ == "__main__":
    common.main(__doc__, [training, tutorial, peer, scale])
