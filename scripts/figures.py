"""Regenerates the paper's figures."""

import math
import subprocess
import sys
from pathlib import Path

import torchsdp as ts
from torchsdp import plot
from torchsdp.cli import running

PAPER_LEVELS = {25: 0.10, 100: 0.055}


def maxcut_figure(path: Path, device: str) -> None:
    figure, axes = plot.panels(2, 2)
    for panel, (beta, factor) in zip(axes, [(10, 25), (10, 100), (20, 25), (20, 100)], strict=True):
        curves = {}
        for n in (200, 400, 600, 800, 1000):
            trainer = ts.Trainer(beta=beta, max_steps=20 * beta, estimator=ts.Sampled(math.ceil(factor * math.log(n))))
            errors = curves[f"n = {n}"] = trainer.fit(
                ts.MaxCut(ts.erdos_renyi(n, 3 / n, device=device))
            ).history.feasibility
            passes = next((step for step, error in enumerate(errors, 1) if error < 0.25), None)
            setting = f"Max-Cut  β = {beta}  S = {factor} ln n  n = {n:<4}"
            print(f"{setting}  settles at {sum(errors[-50:]) / 50:.3f}, passes 0.25 at step {passes}")
        plot.draw_curves(panel, curves, f"β = {beta}, S = {factor} ln n", level=PAPER_LEVELS[factor])
    plot.save(figure, path)


def main() -> int:
    parser = running.Parser(description=__doc__)
    parser.add_argument("--folder", type=Path, default=Path("docs/figures"), help="default: %(default)s")
    parser.add_argument("--mnist", metavar="FILE", help="an IDX file of MNIST images, for the transport figure")
    parser.add_argument("--full", action="store_true", help="the paper's 20 pairs and 50,000 steps for transport")
    parser.add_argument("--device", default="cpu")
    options = parser.parse_args()
    options.folder.mkdir(parents=True, exist_ok=True)
    device = str(running.pick_device(options.device))

    maxcut_figure(options.folder / "maxcut.png", device)
    sys.stdout.flush()
    transport = (["--mnist", options.mnist] if options.mnist else []) + (["--full"] if options.full else [])
    for name, extra in (("permsync", []), ("transport", transport)):
        command = [sys.executable, Path(__file__).with_name(f"{name}.py"), "--plot", options.folder / f"{name}.png"]
        if code := subprocess.call([*command, "--device", device, *extra]):
            return code
    return 0


if __name__ == "__main__":
    sys.exit(running.guarded(main))
