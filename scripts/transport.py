"""The paper's transport experiments: its step against Sinkhorn's method, as β and then n vary.

They run on synthetic images, and on MNIST if --mnist names an IDX file of images.
"""

import sys
from collections.abc import Callable
from typing import Any

import numpy as np
import torch

import torchsdp as ts
from torchsdp import plot
from torchsdp.cli import output, running
from torchsdp.io.arrays import read_idx_images
from torchsdp.transport import images

SWEEPS = {"beta": [(28, 5.0), (28, 10.0), (28, 20.0)], "n": [(10, 10.0), (20, 10.0), (30, 10.0)]}
METHODS = {"paper": ts.PaperStep(), "sinkhorn": ts.Scaling()}
ROUNDING = 1e-13  # a run that gets here has nothing more to show


def errors(problem: ts.Transport, beta: float, steps: int) -> dict[str, np.ndarray]:
    """For each method, the dual objective's error and the ℓ1 marginal error at every step."""
    best = ts.Trainer(beta=beta, rule=ts.Anderson(depth=20), tol=1e-12, max_steps=3000).fit(problem, warn=False)
    curves = {}
    for name, rule in METHODS.items():
        marginal: list[float] = []
        record = [lambda progress, marginal=marginal: marginal.append(float(progress.gradient.abs().sum()))]
        fit = ts.Trainer(beta=beta, rule=rule, max_steps=steps, tol=ROUNDING, callbacks=record).fit(problem, warn=False)
        if fit.status is ts.Status.INTERRUPTED:
            raise KeyboardInterrupt
        both = np.array([np.subtract(fit.history.objective, best.objective), marginal]).clip(ROUNDING)
        curves[name] = np.pad(both, ((0, 0), (0, steps - fit.steps)), "edge")
    return curves


def experiment(
    draw: Callable[[int], torch.Tensor], side: int, beta: float, options: Any, device: torch.device
) -> dict[str, np.ndarray]:
    cost = images.pixel_cost(side)
    runs = [
        errors(ts.Transport(cost, draw(side), draw(side), device=device), beta, options.steps)
        for _ in range(options.pairs)
    ]
    return {name: np.mean([run[name] for run in runs], axis=0) for name in METHODS}


def figure_of(results: dict[tuple[str, int, float], dict[str, np.ndarray]], datasets: list[str]) -> Any:
    figure, axes = plot.panels(len(datasets), 4, (4.0, 3.4))
    panels = [(dataset, sweep, row) for dataset in datasets for sweep in SWEEPS for row in (0, 1)]
    for panel, (dataset, sweep, row) in zip(axes, panels, strict=True):
        for colour, (side, beta) in enumerate(SWEEPS[sweep]):
            for (name, curves), style in zip(results[dataset, side, beta].items(), "-:", strict=True):
                label = f"{name}, " + (f"β = {beta:g}" if sweep == "beta" else f"n = {side**2}")
                panel.loglog(np.arange(1, curves.shape[1] + 1), curves[row], style, color=f"C{colour}", label=label)
        title = f"{dataset}, " + ("n = 784" if sweep == "beta" else "β = 10")
        panel.set(title=title, xlabel="step", ylabel=("objective error", "marginal error")[row], ylim=(1e-8, 5))
        panel.legend(fontsize="x-small", loc="lower left")
        panel.grid(alpha=0.3)
    return figure


def main() -> None:
    parser = running.Parser(description=__doc__)
    parser.add_argument("--mnist", metavar="FILE", help="for example t10k-images-idx3-ubyte, gzipped or not")
    parser.add_argument("--full", action="store_true", help="the paper's 20 pairs and 50,000 steps; it takes hours")
    parser.add_argument("--pairs", type=int, help="default: 2")
    parser.add_argument("--steps", type=int, help="default: 1,000")
    running.add_common_options(parser)
    options = parser.parse_args()
    options.pairs = (20 if options.full else 2) if options.pairs is None else options.pairs
    options.steps = (50_000 if options.full else 1000) if options.steps is None else options.steps
    if min(options.pairs, options.steps) < 1:
        parser.error("--pairs and --steps must be at least 1")
    running.check_outputs(plot=options.plot)
    device, generator = running.pick_device(options.device), torch.Generator().manual_seed(options.seed)

    sources = {"synthetic": lambda side: images.synthetic_marginal(side, generator)}
    if options.mnist:
        digits = torch.tensor(read_idx_images(options.mnist))
        sources["MNIST"] = lambda side: images.digit_marginal(
            digits[torch.randint(len(digits), (), generator=generator)], side
        )
    else:
        running.note("no --mnist file was given, so only the synthetic experiments run")
    settings = [(dataset, *setting) for dataset in sources for sweep in SWEEPS.values() for setting in sweep]
    results, rows = {}, []
    for dataset, side, beta in settings:
        results[dataset, side, beta] = curves = experiment(sources[dataset], side, beta, options, device)
        last = {
            name: {"objective_error": curve[0, -1], "marginal_error": curve[1, -1]} for name, curve in curves.items()
        }
        rows.append({"dataset": dataset, "n": side**2, "beta": beta, **last})
        if not options.json:
            figures = "   ".join(
                "{}: objective {objective_error:.1e}, marginals {marginal_error:.1e}".format(name, **row)
                for name, row in last.items()
            )
            print(f"{dataset:<9}  n = {side**2}  β = {beta:<2g}   {figures}", flush=True)
    if options.json:
        print(
            output.as_json({"device": str(device), "pairs": options.pairs, "steps": options.steps, "experiments": rows})
        )
    if options.plot:
        plot.save(figure_of(results, list(sources)), options.plot)


if __name__ == "__main__":
    sys.exit(running.guarded(main))
