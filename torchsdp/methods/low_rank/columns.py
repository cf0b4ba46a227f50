"""Finds which of the factor's columns are spare, and changes their number."""

import torch
from torch import Tensor

from ...kernels.factor import padded_width
from ...linalg.blocks import Blocks, eigh
from .settings import SETTINGS


def principal(block: Tensor, sizes: Tensor, blocks: Blocks) -> tuple[Tensor, int]:
    """A factor of the same X whose weight is in its first columns, block by block, and how many columns matter."""
    if blocks.largest == blocks.size:
        rotated = block @ _principal_axes(block[None], sizes[None])[0]
    else:
        rotated = torch.zeros_like(block)
        for rows, batch in zip(blocks.members, blocks.gather(block), strict=True):
            height = rows.shape[1]
            if height == 1:
                rotated[rows[:, 0], 0] = torch.linalg.vector_norm(batch[:, 0], dim=1)
            elif 2 * height <= block.shape[1]:
                # A triangular factor is as good for so few rows, and far cheaper.
                rotated[rows, :height] = torch.linalg.qr(batch.mT, mode="r")[1].mT
            else:
                rotated[rows] = batch @ _principal_axes(batch, sizes[rows])
    weights = sizes @ rotated.square()
    return rotated, int((weights > SETTINGS.used_column * weights.mean()).sum())


def _principal_axes(batch: Tensor, sizes: Tensor) -> Tensor:
    """The eigenvectors of each Vᵀ diag(sizes) V, by falling eigenvalue."""
    _, axes = eigh((batch.mT @ (batch * sizes[..., None])).double())
    return axes.flip(2).to(batch.dtype)


def resized(block: Tensor, columns: int) -> Tensor:
    """Cut or padded with zeros to at least that many columns, in whole vectors of the kernel."""
    width = padded_width(columns, block.dtype)
    return torch.nn.functional.pad(block, (0, width - block.shape[1])).contiguous()
