"""Independent references and small instances."""

import csv
import itertools
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import torch

ROOT = Path(__file__).parents[1]


def random_adjacency(n, density=0.5, *, signed=False, seed=0):
    generator = torch.Generator().manual_seed(seed)
    weights = torch.rand(n, n, generator=generator, dtype=torch.float64) - 0.5 * signed
    upper = (weights * (torch.rand(n, n, generator=generator) < density)).triu(1)
    return upper + upper.T


def all_signs(n):
    return torch.tensor(list(itertools.product([-1.0, 1.0], repeat=n)), dtype=torch.float64)


def best_cut(adjacency):
    signs = all_signs(len(adjacency))
    return float((adjacency.sum() - ((signs @ adjacency) * signs).sum(1)).max() / 4)


def cut_of(adjacency, partition):
    return float(adjacency.double()[partition][:, ~partition].sum())


def dense_gibbs(hamiltonian, beta):
    weights = torch.matrix_exp(-beta * hamiltonian)
    return weights / weights.trace()


def cvxpy_optimum(objective, constraints):
    import cvxpy

    return cvxpy.Problem(objective, constraints).solve(solver="CLARABEL")


def maxcut_relaxation(adjacency):
    import cvxpy

    X = cvxpy.Variable(adjacency.shape, PSD=True)
    return cvxpy_optimum(
        cvxpy.Maximize(cvxpy.sum(cvxpy.multiply(np.asarray(adjacency), 1 - X)) / 4), [cvxpy.diag(X) == 1]
    )


def expected_rows(folder):
    with (folder / "expected.tsv").open() as stream:
        return {row[0]: row[1:] for row in list(csv.reader(stream, delimiter="\t"))[1:]}


def run_python(*arguments, env=None, check=True, cwd=ROOT, timeout=300):
    environment = os.environ | {"PYTHONPATH": str(ROOT)} | (env or {})
    command = [sys.executable, *map(str, arguments)]
    result = subprocess.run(command, capture_output=True, text=True, cwd=cwd, env=environment, timeout=timeout)
    assert not check or result.returncode == 0, result.stderr
    return result


def saved_bytes(function):
    """The size of all that autograd saves for backward while `function` runs."""
    sizes = []
    with torch.autograd.graph.saved_tensors_hooks(
        lambda tensor: sizes.append(tensor.numel() * tensor.element_size()) or tensor, lambda tensor: tensor
    ):
        result = function()
    return sum(sizes), result
