"""CvxpyLayerSolver against cvxpylayers' other back ends, forward and backward, at equal error in the gradient."""

import collections
import math
from argparse import Namespace
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import common
import cvxpy
import known_models
import layer_models
import numpy as np
import torch
from layer_models import Model, there_and_back

import torchsdp as ts

# Each back end gets the loosest tolerance at which the batch's gradient has this relative error.
GOAL = 1e-3
TOLERANCES = 1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8
# A run that takes longer is not tried at a tighter tolerance.
PATIENCE = 30.0
Run = Callable[[], tuple[torch.Tensor, torch.Tensor]]


def cases(options: Namespace) -> Iterable[tuple[str, Model]]:
    table = [(layer_models.max_cut, size, 8) for size in (40, 100)]
    table += [(layer_models.k_means, 40, 8)]
    table += [(layer_models.correlation, 60, 8), (layer_models.matrix_inequality, 60, 8)]
    table += [(layer_models.quadratic, size, 128) for size in (10, 50)]
    for build, size, count in table:
        if any(word in build.__name__ for word in (options.only or "").split(",")):
            yield f"{build.__name__.replace('_', ' ')}, {count} of {size}", build(size, count)


def loosest(runs: Iterable[Run], truth: torch.Tensor, goal: float) -> tuple[float, float, Run]:
    """The error, seconds and run of the first that meets the goal, or else of the one that comes nearest."""
    tried = []
    for run in runs:
        seconds, (_, gradient) = common.timed(run)
        error = float((gradient - truth).norm() / truth.norm())
        tried.append((error if math.isfinite(error) else math.inf, seconds, run))
        if error <= goal or seconds > PATIENCE:
            break
    return min(tried, key=lambda each: each[0])


def checked_gradient(model: Model) -> tuple[torch.Tensor, float]:
    """Ours at 1e-10, and its error against a central difference along one random direction."""
    layer = model.layer(ts.CvxpyLayerSolver(tol=1e-10))
    outputs, gradient = there_and_back(layer, model)
    generator = torch.Generator().manual_seed(1)
    steps = [1e-6 * torch.randn(each.shape, generator=generator, dtype=torch.float64) for each in model.values]
    sides = [[value + sign * step.numpy() for value, step in zip(model.values, steps, strict=True)] for sign in (1, -1)]
    above, below = (there_and_back(layer, model._replace(values=values))[0] for values in sides)
    weights = torch.randn(outputs.shape, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    slopes = (gradient * torch.cat([step.reshape(len(step), -1) for step in steps], dim=1)).sum(1)
    return gradient, float(((weights * (above - below)).sum(1) / 2 - slopes).norm() / slopes.norm())


def race(model: Model, theirs: list[list[Run]], device: torch.device) -> tuple[Any, ...]:
    """`theirs` has a ladder of tolerances for each of the peer's modes."""
    truth, truth_error = checked_gradient(model)
    ladders = [loosest(ladder, truth, GOAL) for ladder in theirs]
    their_error, _, their_run = min(ladders, key=lambda each: (max(each[0], GOAL), each[1]))
    layer = model.layer(ts.CvxpyLayerSolver())

    def on_device(*leaves: torch.Tensor, **options: Any) -> list[torch.Tensor]:
        return [each.cpu() for each in layer(*(leaf.to(device) for leaf in leaves), **options)]

    ladder = (partial(there_and_back, on_device, model, tol=tol) for tol in TOLERANCES)
    error, _, run = loosest(ladder, truth, GOAL)
    (seconds, _), (their_seconds, _) = common.race(run, their_run, rounds=2)
    return seconds, error, their_seconds, their_error, their_seconds / seconds, truth_error


def outcome(seed: int) -> tuple[str, str]:
    """The family of a model of known answer, and whether its layer is right, wrong, or says that it stopped short."""
    model = known_models.model(seed)
    # A layer needs a parameter.
    spare, parameter = cvxpy.Variable(), cvxpy.Parameter()
    problem = cvxpy.Problem(model.problem.objective, [*model.problem.constraints, spare == parameter])
    variables = model.problem.variables()
    solver = ts.CvxpyLayerSolver(max_steps=3000)
    try:
        layer = Model(problem, [parameter], variables, []).layer(solver)
    except NotImplementedError:
        return model.family, "refused by cvxpylayers"
    outputs = layer(torch.zeros((), dtype=torch.float64))
    (status,) = solver.statuses
    if status not in ("converged", "infeasible", "unbounded"):
        return model.family, "short"
    if status != {math.inf: "infeasible", -math.inf: "unbounded"}.get(model.known.value, "converged"):
        return model.family, "wrong"
    if status != "converged":
        return model.family, "right"
    for variable, output in zip(variables, outputs, strict=True):
        variable.save_value(output.numpy())
    error = abs(model.known.objective.value - model.known.value) / max(abs(model.known.value), 1)
    violation = max((float(np.max(rule.plain.violation())) for rule in model.writer.rules), default=0.0)
    return model.family, "right" if max(error, violation) <= 1e-3 else "wrong"


def statuses(options: Namespace) -> None:
    """Models of known answer, in units of up to 1e6 either way, with repeated rows and idle limits."""
    counts = collections.Counter(outcome(seed)[1] for seed in range(1000))
    common.header(*counts)
    common.row(*counts.values())


def diffcp(options: Namespace) -> None:
    """diffcp solves by SCS, on as many threads as we have. Its dense mode is tried where it fits."""
    common.header("model", "ours, s", "error", "diffcp, s", "its error", "ratio", "the reference's error")
    jobs = {"n_jobs_forward": torch.get_num_threads(), "n_jobs_backward": torch.get_num_threads()}
    for name, model in cases(options):
        layer = model.layer("DIFFCP")
        modes = ("lsqr", "dense") if "quadratic" in name else ("lsqr",)
        ladders = [
            [partial(there_and_back, layer, model, eps=tol, mode=mode, **jobs) for tol in TOLERANCES] for mode in modes
        ]
        common.row(name, *race(model, ladders, options.device))


def moreau(options: Namespace) -> None:
    import moreau  # noqa: F401

    common.header("model", "ours, s", "error", "Moreau, s", "its error", "ratio", "the reference's error")
    for name, model in cases(options):
        try:
            common.row(name, *race(model, [[partial(there_and_back, model.layer("MOREAU"), model)]], options.device))
        except Exception as error:
            common.row(name, None, None, None, f"fails with {type(error).__name__}", None, None)


if __name__ == "__main__":
    common.main(__doc__, [diffcp, moreau, statuses], ("--only", "models, separated by commas"))
