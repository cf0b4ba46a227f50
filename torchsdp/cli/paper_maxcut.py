"""The paper's Max-Cut experiment on one graph and then the refined solve, as the two Max-Cut scripts run them."""

import argparse
import math
from pathlib import Path
from typing import Any

from ..core.gradient_check import check_gradient
from ..core.sampled import Sampled
from ..core.state import Fit
from ..core.trainer import Trainer
from ..graphs.edges import Graph
from ..io.stored.checkpoint import Checkpoint, load_checkpoint
from ..maxcut.problem import MaxCut
from ..maxcut.solve import solve_maxcut
from ..runtime import clock
from ..runtime.status import Status
from .output import kind_of_proof
from .running import INTERRUPTED, add_common_options, is_first_rank, shows_progress

_REFINED = ("status", "cut", "relaxation_value", "upper_bound", "gap", "failure_probability", "partition")


def add_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--beta", type=float, default=10.0, help="default: %(default)g")
    parser.add_argument("--probes", type=int, help="default: ceil(25 ln n)")
    parser.add_argument("--steps", type=int, default=200, help="default: %(default)s")
    parser.add_argument("--check-gradient", action="store_true", help="compare autograd with the trace estimator")
    parser.add_argument("--paper-only", action="store_true", help="stop after the paper's method, without refining")
    add_common_options(parser)


def run(
    problem: MaxCut, options: argparse.Namespace, distributed: bool, checkpoint: str | None = None
) -> tuple[Fit, dict[str, Any]]:
    """Ascend, and on the first rank round, bound and refine. The fields are the report."""
    began = clock.now()
    probes = max(2, math.ceil(25 * math.log(problem.size))) if options.probes is None else options.probes
    fit = Trainer(
        beta=options.beta,
        max_steps=options.steps,
        estimator=Sampled(probes, distributed=distributed),
        callbacks=[Checkpoint(checkpoint, every=20)] if checkpoint else [],
        progress=shows_progress(),
        seed=options.seed,
    ).fit(problem, resume=load_checkpoint(checkpoint) if checkpoint and Path(checkpoint).exists() else None)
    if not is_first_rank():
        return fit, {}
    best = fit.rounded.best_cut(seed=options.seed)
    bound = problem.upper_bound(fit.dual, seed=options.seed)
    value = fit.rounded.relaxation_value
    fields = {
        "device": str(problem.cost.device),
        "nodes": problem.size,
        "edges": len(problem.pattern) // 2,
        "beta": options.beta,
        "probes": probes,
        "steps": fit.steps,
        "status": fit.status,
        "feasibility": fit.feasibility,
        "cut": best.cut,
        "relaxation_value": value,
        "upper_bound": bound.value,
        "gap": (bound.value - value) / bound.value if bound.value else 0.0,
        "failure_probability": bound.failure_probability,
        "seconds": clock.now() - began,
        "partition": best.partition,
        "history": vars(fit.history),
    }
    if options.check_gradient:
        check = check_gradient(problem, fit.dual, options.beta, probes=probes, seed=options.seed)
        fields["gradient_check"] = {"distance": check.distance, "tolerance": check.tolerance, "ok": check.ok}
    if not options.paper_only and fit.status is not Status.INTERRUPTED:
        began = clock.now()
        result = solve_maxcut(Graph(problem.cost, problem.nodes), seed=options.seed, progress=shows_progress())
        fields["refined"] = {name: getattr(result, name) for name in _REFINED} | {"seconds": clock.now() - began}
    return fit, fields


def summary(fields: dict[str, Any]) -> dict[str, Any]:
    lines = {
        "device": fields["device"],
        "graph": "{nodes:,} nodes, {edges:,} edges".format(**fields),
        "ascent": "{steps} steps at beta {beta:g} with {probes} probes".format(**fields),
        "feasibility": f"{fields['feasibility']:.4f}",
        **_outcome(fields, ""),
    }
    if check := fields.get("gradient_check"):
        lines["gradient check"] = "{verdict}: distance {distance:.3g}, tolerance {tolerance:.3g}".format(
            verdict="ok" if check["ok"] else "FAILED", **check
        )
    return lines | (_outcome(fields["refined"], "refined ") if "refined" in fields else {})


def _outcome(fields: dict[str, Any], prefix: str) -> dict[str, Any]:
    lines = {
        "cut": fields["cut"],
        "relaxation value": f"{fields['relaxation_value']:.7g}",
        "upper bound": f"{fields['upper_bound']:.7g} ({kind_of_proof(fields['failure_probability'])})",
        "gap": f"{100 * fields['gap']:.2g}%",
        "time": f"{fields['seconds']:.2f} s",
    }
    return {prefix + name: value for name, value in lines.items()}


def is_interrupted(fit: Fit, fields: dict[str, Any]) -> bool:
    return Status.INTERRUPTED in (fit.status, fields.get("refined", {}).get("status"))


def exit_code(fit: Fit, fields: dict[str, Any]) -> int:
    if is_interrupted(fit, fields):
        return INTERRUPTED
    return int(fit.status is Status.DIVERGED or not fields.get("gradient_check", {"ok": True})["ok"])


def _totals(reports: list[dict[str, Any]], sums: tuple[str, ...], largest: tuple[str, ...]) -> dict[str, Any]:
    sums += ("cut", "relaxation_value", "upper_bound", "failure_probability", "seconds")
    total = {name: sum(report[name] for report in reports) for name in sums}
    return total | {name: max(report[name] for report in reports) for name in (*largest, "gap")}


def combined(reports: list[dict[str, Any]]) -> dict[str, Any]:
    """Sums or worst cases over a dataset, with each graph's own report under "graphs"."""
    if len(reports) == 1:
        return reports[0] | {"graphs": reports}
    total = _totals(reports, ("nodes", "edges"), ("device", "beta", "probes", "steps", "feasibility"))
    if all("refined" in report for report in reports):
        total["refined"] = _totals([report["refined"] for report in reports], (), ())
    if checks := [report["gradient_check"] for report in reports if "gradient_check" in report]:
        total["gradient_check"] = max(checks, key=lambda check: check["distance"] / check["tolerance"])
    return total | {"graphs": reports}
