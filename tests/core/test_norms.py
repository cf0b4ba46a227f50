import math

import pytest
import torch

from tests.helpers import random_adjacency
from torchsdp.core.norms import BlockSpectralNorm, MaxNorm
from torchsdp.linalg.blocks import Blocks

WEIGHTS = torch.linspace(0.5, 2, 9).double()


@pytest.mark.parametrize("norm", [MaxNorm(), MaxNorm([4, 5]), MaxNorm([2, 0, 3, 4], weights=WEIGHTS)])
@pytest.mark.parametrize("is_bounded", [False, True])
def test_the_step_minimizes_the_papers_model(norm, is_bounded):
    gradient = torch.randn(9).double()
    room = torch.tensor([0, 0.1, 0.5, 1, math.inf, 0.02, 3, math.inf, 0.3]).double() + (0 if is_bounded else math.inf)
    step = norm.steepest_within(gradient, room) if is_bounded else norm.steepest(gradient)
    rivals = torch.minimum(step + torch.randn(20_000, 9) * torch.logspace(-3, 0, 20_000)[:, None], room)
    assert (step <= room + 1e-15).all()
    assert step @ gradient + norm(step) ** 2 / 2 <= (rivals @ gradient + norm(rivals) ** 2 / 2).min() + 1e-12
    assert norm.dual(gradient) == pytest.approx(float(norm(norm.steepest(gradient))))


def test_the_block_step_is_the_nuclear_norm_times_the_matrix_sign():
    blocks, parts = (Blocks(torch.tensor([0, 0, 1, 1, 1])), [random_adjacency(size, 1.0) - 0.1 for size in (2, 3)])
    nuclear = sum(torch.linalg.matrix_norm(part, "nuc") for part in parts)
    signs = torch.block_diag(*(torch.linalg.svd(part).U @ torch.linalg.svd(part).Vh for part in parts))
    norm, flat = BlockSpectralNorm(blocks), blocks.join(parts)
    torch.testing.assert_close(norm.dual(flat), nuclear)
    torch.testing.assert_close(blocks.to_dense(norm.steepest(flat)), -nuclear * signs)
