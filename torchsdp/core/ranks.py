"""The little that crosses between the ranks of the default torch.distributed group."""

import torch
import torch.distributed as dist
from torch import Tensor


def share(count: int) -> range:
    """This rank's part of range(count)."""
    if not (dist.is_available() and dist.is_initialized()):
        raise ValueError("distributed=True needs torch.distributed.init_process_group to have run")
    rank = dist.get_rank()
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


def largest(value: int, device: torch.device) -> int:
    shared = torch.tensor(value, device=device)
    dist.all_reduce(shared, dist.ReduceOp.MAX)
    return int(shared)
