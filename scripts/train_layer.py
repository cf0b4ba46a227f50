"""A graph network learns edge weights through MaxCutLayer, against the same network without the layer.

Each graph has two planted groups. Its edges are random and say nothing by themselves; noisy node and edge
features hint at whether an edge crosses. The task is to tell, for each edge of a held-out graph, whether it
does. The plain network gives its edge scores as the answer. With the layer, the scores are the weights of a
Max-Cut relaxation, and the answer is read from its solution.
"""

import statistics
import sys
from typing import Any

import torch
from torch import Tensor
from torch_geometric.data import Batch, Data
from torch_geometric.loader import DataLoader
from torch_geometric.nn import GINEConv

import torchsdp as ts
from torchsdp import plot
from torchsdp.cli import output, running

NODES, DEGREE, WIDTH = 40, 8, 32
NODE_NOISE, EDGE_NOISE = 3.0, 1.3
MODELS = {"with the layer": True, "without": False}


def planted_graph(generator: torch.Generator) -> Data:
    sides = torch.randint(2, (NODES,), generator=generator) * 2.0 - 1
    pairs = torch.combinations(torch.arange(NODES)).T
    edges = pairs[:, torch.rand(pairs.shape[1], generator=generator) < DEGREE / NODES]
    crosses = -sides[edges].prod(0)
    hints = torch.randn(len(crosses), 3, generator=generator)  # one channel in three carries the signal
    hints[:, 0] += crosses / EDGE_NOISE
    features = sides[:, None] / NODE_NOISE + torch.randn(NODES, 1, generator=generator)
    return Data(x=features, edge_index=edges, edge_attr=hints, y=(crosses > 0).float())


class EdgeClassifier(torch.nn.Module):
    def __init__(self, with_layer: bool) -> None:
        super().__init__()

        def perceptron(inputs: int, outputs: int) -> torch.nn.Module:
            return torch.nn.Sequential(torch.nn.Linear(inputs, WIDTH), torch.nn.ReLU(), torch.nn.Linear(WIDTH, outputs))

        self.embed = torch.nn.Linear(1, WIDTH)
        self.convolutions = torch.nn.ModuleList(
            GINEConv(perceptron(WIDTH, WIDTH), edge_dim=3, aggr="mean") for _ in range(3)
        )
        self.score = perceptron(2 * WIDTH + 3, 1)
        self.relaxation = ts.nn.MaxCutLayer(beta=1.0, tol=1e-5) if with_layer else None

    def forward(self, graphs: Batch) -> Tensor:
        """The logit that each edge crosses."""
        edges, hidden = graphs.edge_index, self.embed(graphs.x)
        for convolution in self.convolutions:
            hidden = hidden + convolution(
                hidden, torch.cat([edges, edges.flip(0)], dim=1), graphs.edge_attr.repeat(2, 1)
            )
        first, second = hidden[edges]
        scores = self.score(torch.cat([first + second, first * second, graphs.edge_attr], dim=1))[:, 0]
        if self.relaxation is None:
            return scores
        correlation = self.relaxation(edges, scores, batch=graphs.batch).correlation
        return -2 * torch.atanh(0.999 * correlation)


def train(with_layer: bool, seed: int, options: Any, device: torch.device) -> list[float]:
    """Held-out accuracy after each epoch."""
    generator = torch.Generator().manual_seed(seed)
    training = [planted_graph(generator) for _ in range(options.graphs)]
    held_out = Batch.from_data_list([planted_graph(generator) for _ in range(64)]).to(device)
    torch.manual_seed(seed)
    model = EdgeClassifier(with_layer).to(device)
    optimizer, accuracies = torch.optim.Adam(model.parameters(), lr=3e-3), []
    for _ in range(options.epochs):
        for graphs in DataLoader(training, batch_size=8, shuffle=True, generator=generator):
            graphs = graphs.to(device)
            optimizer.zero_grad()
            torch.nn.functional.binary_cross_entropy_with_logits(model(graphs), graphs.y).backward()
            optimizer.step()
        with torch.no_grad():
            accuracies.append(float(((model(held_out) > 0) == (held_out.y > 0)).float().mean()))
    return accuracies


def main() -> None:
    parser = running.Parser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5, help="default: %(default)s")
    parser.add_argument("--epochs", type=int, default=10, help="default: %(default)s")
    parser.add_argument("--graphs", type=int, default=128, help="for training (default: %(default)s)")
    running.add_common_options(parser)
    options = parser.parse_args()
    if min(options.seeds, options.epochs, options.graphs) < 1:
        parser.error("--seeds, --epochs and --graphs must be at least 1")
    running.check_outputs(plot=options.plot)
    device, seeds = running.pick_device(options.device), range(options.seed, options.seed + options.seeds)

    curves = {name: [train(with_layer, seed, options, device) for seed in seeds] for name, with_layer in MODELS.items()}
    finals = {name: [curve[-1] for curve in runs] for name, runs in curves.items()}
    lines = {
        name: f"held-out accuracy {statistics.mean(values):.3f} (from {min(values):.3f} to {max(values):.3f})"
        for name, values in finals.items()
    }
    print(
        output.as_json({"device": str(device), "accuracy": finals, "history": curves})
        if options.json
        else output.as_text(lines)
    )
    if options.plot:
        figure, (axes,) = plot.panels(1, 1, (6, 4))
        for colour, (name, runs) in enumerate(curves.items()):
            for number, curve in enumerate(runs):
                axes.plot(
                    range(1, options.epochs + 1),
                    curve,
                    ".-",
                    color=f"C{colour}",
                    alpha=0.7,
                    label=None if number else name,
                )
        axes.set(xlabel="epoch", ylabel="edges classified rightly, held out", title="one line per seed")
        axes.legend()
        plot.save(figure, options.plot)


if __name__ == "__main__":
    sys.exit(running.guarded(main))
