"""Solves models of known answer in random units with every method that accepts them, and counts how each ends."""

import multiprocessing
import os
import warnings
from argparse import Namespace
from collections import Counter
from functools import partial
from typing import NamedTuple

import common
import cvxpy
import known_models
import torch

import torchsdp as ts

ENDS = "right", "inaccurate", "limit", "unsolved", "crashed", "wrong"
# The first-order methods are not meant for such small models, and a run that is cut short is judged all the same.
MOST_STEPS = {"low_rank": 60, "entropic": 150, "splitting": 2000}
# In plain units the terms of a row add up to about 10, so an error of ten times the tolerance is within it.
SLACK = 30


class Run(NamedTuple):
    seed: int
    family: str
    method: str | None
    end: str
    errors: known_models.Errors


def run(solved: known_models.Model, method: str | None, solver: ts.CvxpySolver) -> tuple[str, known_models.Errors]:
    """Multipliers are in general determined only to the root of the gap."""
    problem = solved.problem
    options = {} if method is None else {"method": method, "max_steps": MOST_STEPS.get(method, 10_000)}
    try:
        with warnings.catch_warnings(action="ignore"):
            problem.solve(solver=solver, warm_start=False, **options)
    except cvxpy.SolverError:
        return "unsolved", known_models.Errors()
    except (
        ArithmeticError,
        AssertionError,
        RuntimeError,
        ValueError,
    ):  # One fault must not cost a long run its counts.
        return "crashed", known_models.Errors()
    if problem.status == "user_limit":
        return "limit", known_models.Errors()
    is_inaccurate = problem.status == "optimal_inaccurate"
    tol = 1e-3 if is_inaccurate else 1e-6 if method in (None, "clarabel", "interior") else 1e-4
    errors = known_models.errors_of(solved)
    is_right = max(errors.value, errors.violation, errors.multipliers**2) <= SLACK * tol
    return "wrong" if not is_right else "inaccurate" if is_inaccurate else "right", errors


def runs_of(methods: list[str] | None, seed: int) -> list[Run]:
    torch.set_num_threads(1)
    solved, solver = known_models.model(seed), ts.CvxpySolver()
    chosen = [method for method in solved.methods if methods is None or (method or "default") in methods]
    return [Run(seed, solved.family, method, *run(solved, method, solver)) for method in chosen]


def counts(options: Namespace) -> None:
    first = int(options.first or 0)
    seeds = range(first, first + int(options.models or 20_000))
    os.environ["OMP_NUM_THREADS"] = "1"
    with multiprocessing.get_context("spawn").Pool(int(options.processes or os.cpu_count() or 1)) as pool:
        each_model = pool.imap_unordered(partial(runs_of, options.methods and options.methods.split(",")), seeds, 20)
        runs = [each for own in each_model for each in own]
    common.header("method", "runs", *ENDS, "worst value", "worst violation", "worst multiplier")
    for method in dict.fromkeys(each.method for each in runs):
        own = [each for each in runs if each.method == method]
        ends = Counter(each.end for each in own)
        worst = map(max, zip(known_models.Errors(), *(each.errors for each in own if each.end == "right"), strict=True))
        common.row(method or "default", len(own), *(ends[end] for end in ENDS), *map(float, worst))
    common.header("family", "method", "end", "runs", "first seeds")
    failures = [each for each in sorted(runs, key=lambda each: each.seed) if each.end not in ("right", "limit")]
    for key in sorted({(each.family, each.method or "default", each.end) for each in failures}):
        own = [each.seed for each in failures if (each.family, each.method or "default", each.end) == key]
        common.row(*key, len(own), " ".join(map(str, own[:4])))


if __name__ == "__main__":
    common.main(
        __doc__,
        [counts],
        ("--models", "how many (default: 20,000)"),
        ("--first", "the first seed (default: 0)"),
        ("--methods", "separated by commas, with `default` for the choice left to the solver (default: all)"),
        ("--processes", "default: one for each core"),
    )
