"""The paper's synchronization experiments: the strong relaxation as N grows, and the weak one as K grows.

Under torchrun, the probes are split across the ranks.
"""

import math
import sys
from typing import Any

import torch

import torchsdp as ts
from torchsdp import plot
from torchsdp.cli import output, running
from torchsdp.permsync.recovery import labels_from_gibbs, pair_scores

SIZES = {"strong": (20, 40, 60, 80, 100), "weak": (10, 20, 30, 40, 50)}
PAPER_LEVELS = {("strong", 8): 0.21, ("strong", 32): 0.105, ("weak", 8): 0.16, ("weak", 32): 0.08}  # mid-range


def experiment(
    relaxation: str, size: int, factor: int, options: Any, device: torch.device, distributed: bool
) -> dict[str, Any]:
    if relaxation == "strong":
        images, keypoints, probes = size, 10, math.ceil(factor * 10 * math.log(size))
        instance = ts.sync_instance(size, 10, registry=max(10, math.ceil(size / 2)), corruption=0.15, seed=options.seed)
        problem = ts.StrongSync(instance.matches, instance.sizes, device=device)
    else:
        images, keypoints, probes = 100, size, math.ceil(factor * math.log(100 * size))
        instance = ts.sync_instance(100, size, corruption=0.1, seed=options.seed)
        problem = ts.WeakSync(instance.matches, instance.sizes, device=device)
    estimator = ts.Sampled(probes, distributed=distributed)
    trainer = ts.Trainer(
        beta=10 * math.log(images) / images,
        max_steps=options.steps,
        estimator=estimator,
        seed=options.seed,
        progress=running.shows_progress(),
    )
    fit = trainer.fit(problem)
    if fit.status is ts.Status.INTERRUPTED:
        raise KeyboardInterrupt
    labels = labels_from_gibbs(problem, fit.gibbs).cpu()
    # The paper plots √2 times the dual norm for the weak problem.
    errors = [error * (1 if relaxation == "strong" else math.sqrt(2)) for error in fit.history.feasibility]
    precision, recall = pair_scores(labels, instance.labels)
    report = {"relaxation": relaxation, "images": images, "keypoints": keypoints, "probes": probes, "factor": factor}
    report |= {
        "feasibility": sum(errors[-10:]) / len(errors[-10:]),
        "precision": precision,
        "recall": recall,
        "history": errors,
    }
    return report | {"pictured": (instance.matches, labels)}


def figure_of(runs: list[dict[str, Any]], relaxations: list[str]) -> Any:
    figure, axes = plot.panels(len(relaxations), 4, (4.0, 3.5))
    for row, relaxation in zip(axes.reshape(-1, 4), relaxations, strict=True):
        mine = [run for run in runs if run["relaxation"] == relaxation]
        for panel, factor in zip(row, (8, 32), strict=False):
            curves = {
                "N = {images}, K = {keypoints}".format(**run): run["history"] for run in mine if run["factor"] == factor
            }
            title = f"{relaxation}, S = {factor} " + ("K ln N" if relaxation == "strong" else "ln n")
            plot.draw_curves(panel, curves, title, level=PAPER_LEVELS[relaxation, factor])
        plot.draw_matches(row[2], row[3], *mine[0]["pictured"])
    return figure


def main() -> None:
    parser = running.Parser(description=__doc__)
    parser.add_argument("--relaxation", choices=(*SIZES, "both"), default="both")
    parser.add_argument("--sizes", type=int, nargs="+", help="N for strong and K for weak (default: the paper's five)")
    parser.add_argument("--steps", type=int, default=60, help="default: %(default)s")
    running.add_common_options(parser)
    options = parser.parse_args()
    if options.steps < 1 or min(options.sizes or [2]) < 2:
        parser.error("--steps must be at least 1, and --sizes at least 2")
    running.check_outputs(plot=options.plot)
    device = running.pick_device(options.device)
    relaxations = list(SIZES) if options.relaxation == "both" else [options.relaxation]

    runs = []
    with running.joined_ranks(device) as distributed:
        for relaxation, factor in ((relaxation, factor) for relaxation in relaxations for factor in (8, 32)):
            for size in options.sizes or SIZES[relaxation]:
                runs.append(run := experiment(relaxation, size, factor, options, device, distributed))
                if running.is_first_rank() and not options.json:
                    line = (
                        "{relaxation:<6}  N = {images:<3}  K = {keypoints:<2}  S = {probes:<4}  error {feasibility:.3f}"
                    )
                    print((line + "  precision {precision:.3f}  recall {recall:.3f}").format(**run), flush=True)
    if running.is_first_rank() and options.json:
        reports = [{name: value for name, value in run.items() if name != "pictured"} for run in runs]
        print(output.as_json({"device": str(device), "experiments": reports}))
    if running.is_first_rank() and options.plot:
        plot.save(figure_of(runs, relaxations), options.plot)


if __name__ == "__main__":
    sys.exit(running.guarded(main))
