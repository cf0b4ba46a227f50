import fractions

import numpy as np
import pytest
import torch

from torchsdp.kernels import LowRank, Pattern
from torchsdp.linalg import schur
from torchsdp.linalg.accurate import summed_products
from torchsdp.linalg.blocks import Blocks
from torchsdp.linalg.flat_map import FlatMap
from torchsdp.linalg.schur.settings import SETTINGS

LABELS = {
    "one block": [0] * 30,
    "mixed": [0, 1, 0, 2, 1, 0, 3, 4, 0, 5, 5] + [6] * 20,
    "numbers": list(range(25)),
    "many": [k // 3 for k in range(36)],
}


@pytest.mark.parametrize("labels", LABELS)
@pytest.mark.parametrize("way", ["dense", "compiled", "pairs", "both", "both in chunks"])
def test_the_schur_matrix_and_the_map_equal_their_definitions(labels, way, tune, request, threads):
    threads(2)
    if way != "dense":
        tune(SETTINGS, least_compiled_work=0, dense_part_overhead=0 if "both" in way else 1e30, streamed_work=5)
    if way in ("pairs", "both in chunks"):
        request.getfixturevalue("device_forms")
        tune(SETTINGS, batch_entries=500, most_held_entries=0)
    blocks = Blocks(torch.tensor(LABELS[labels]))
    n, inside = blocks.size, blocks.labels == blocks.labels[:, None]
    density = torch.tensor([0.01, 1, 0, 0.2, 0.003, 1, 0.1, 0.01, 1, 1])[:, None, None]
    stack = (torch.randn(10, n, n).double() * (torch.rand(10, n, n) < density)).triu()
    stack = (stack + stack.mT) * inside
    stack[7] *= (torch.arange(n) == n - 2) | (torch.arange(n) == n - 2)[:, None]
    stack[7, n - 2], stack[7, :, n - 2] = stack[8, n - 2], stack[8, n - 2]  # a star, which one row covers
    A, (X, W) = stack[:8], stack[8:]
    vectors, owners = torch.randn(3, n).double() * inside[[0, -1, -1]], torch.tensor([2, 5, 5])
    terms = LowRank(Pattern(*vectors.nonzero().T, (3, n)), vectors[vectors != 0], torch.tensor([1, -2, 0.5]).double())
    flat_map = FlatMap(A.nonzero().T, A[A != 0], 8, blocks, terms, owners)
    A, at, y = (
        A.index_add(0, owners, torch.einsum("k,ki,kj->kij", terms.weights, vectors, vectors)),
        blocks.coordinates(),
        X[0, :8],
    )
    expected = torch.einsum("iab,bc,jcd,da->ij", A, X, A, W)
    torch.testing.assert_close(schur.Schur(flat_map).upper(X[at], W[at]).triu(), expected.triu())
    torch.testing.assert_close(flat_map((X @ W)[at]), (A * (X @ W)).sum((1, 2)))
    torch.testing.assert_close(flat_map.adjoint(y), torch.tensordot(y, A, 1)[at])


@pytest.mark.parametrize("seed", range(5))
def test_sums_of_products_are_within_their_bounds_of_exact_arithmetic(seed):
    random = np.random.default_rng(seed)
    left, right = random.standard_normal((2, 60)) * 10.0 ** random.integers(-6, 6, (2, 60))
    slots = random.integers(4, size=60)
    left, right = np.append(left, -np.bincount(slots, left * right)), np.append(right, np.ones(4))  # they cancel
    slots = np.append(slots, range(4))
    sums, errors = summed_products(torch.zeros(4).double(), lambda: [map(torch.from_numpy, (left, right, slots))])
    for slot in range(4):
        pairs = list(zip(left[slots == slot], right[slots == slot], strict=True))
        exact = sum(fractions.Fraction(one) * fractions.Fraction(other) for one, other in pairs)
        assert abs(fractions.Fraction(float(sums[slot])) - exact) <= float(errors[slot])
        assert errors[slot] < 1e-26 * sum(abs(one * other) for one, other in pairs)
