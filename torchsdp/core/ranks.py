"""The little that crosses between the ranks of the default torch.distributed group."""

from typing import TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

_Value = TypeVar("_Value")


def own_rank() -> int:
    if not (dist.is_available() and dist.is_initialized()):
        raise ValueError("distributed=True needs torch.distributed.init_process_group to have run")
    return dist.get_rank()


def share(count: int) -> range:
    """This rank's part of range(count)."""
    rank = own_rank()
    size = dist.get_world_size()
    return range(count * rank // size, count * (rank + 1) // size)


def is_first() -> bool:
    return not (dist.is_available() and dist.is_initialized()) or dist.get_rank() == 0


def add_up(tensor: Tensor) -> Tensor:
    """The sum over ranks. It raises if another rank has died."""
    if tensor.requires_grad:
        raise ValueError("a distributed estimate is not differentiable; use distributed=False or torch.no_grad()")
    dist.all_reduce(tensor)
    return tensor


def gather(own: _Value) -> list[_Value]:
    """Every rank's value, in order of rank. It raises if another rank has died."""
    values = [own] * dist.get_world_size()
    dist.all_gather_object(values, own)
    return values


def largest(value: int, device: torch.device) -> int:
    shared = torch.tensor(value, device=device)
    dist.all_reduce(shared, dist.ReduceOp.MAX)
    return int(shared)
