"""Proper rotations from a factor of the relaxation."""

import torch
from torch import Tensor

from ..linalg.blocks import Blocks, eigh


def round_to_rotations(factor: Tensor, components: Tensor, dimension: int) -> Tensor:
    """Each component's leading columns, reflected if most blocks are improper, and then the nearest rotations."""
    blocks = Blocks(components.repeat_interleave(dimension))
    leading = factor.new_empty(len(factor), dimension)
    factor = torch.nn.functional.pad(factor, (0, max(dimension - factor.shape[1], 0)))
    for rows, batch in zip(blocks.members, blocks.gather(factor), strict=True):
        if batch.shape[1] < batch.shape[2]:
            values, vectors = eigh(batch @ batch.mT)
            leading[rows] = (vectors * values[:, None].clamp(min=0).sqrt())[..., -dimension:]
        else:
            leading[rows] = batch @ eigh(batch.mT @ batch)[1][..., -dimension:]
    stack = leading.view(-1, dimension, dimension).mT
    votes = torch.zeros_like(stack[:, 0, 0]).index_add_(0, components, torch.linalg.det(stack))
    stack[:, 0] *= torch.where(votes < 0, -1, 1)[components, None]
    return nearest_rotations(stack)


def nearest_rotations(stack: Tensor) -> Tensor:
    left, _, right = torch.linalg.svd(stack)
    left[..., -1] *= torch.linalg.det(left @ right).sign()[:, None]
    return left @ right


def anchored(rotations: Tensor, components: Tensor) -> Tensor:
    """With the first node of each component at the identity, which changes no cost."""
    nodes = torch.arange(len(components), device=components.device)
    firsts = torch.zeros_like(nodes).scatter_reduce_(0, components, nodes, "amin", include_self=False)[components]
    identity = torch.eye(rotations.shape[1], dtype=rotations.dtype, device=rotations.device)
    return torch.where((firsts == nodes)[:, None, None], identity, rotations[firsts].mT @ rotations)
