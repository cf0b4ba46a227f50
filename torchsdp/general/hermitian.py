"""Reads and checks complex Hermitian data, for a real program of twice the size."""

import dataclasses
from typing import Any

import torch
from torch import Tensor

from ..linalg.hermitian import real_matrix, real_rank_ones, real_vector
from ..linalg.operators import Operator, symmetric_part
from ..program.constraints import Constraints
from ..program.cost import Cost
from ..runtime import checks
from ..runtime.types import ArrayLike, Device
from .constraints import ConstraintsLike, CostLike, RankOne, Senses, read_constraints, read_cost, require_room_for_rows

# A computed trace may leave this many machine epsilons of b in its imaginary part.
_STRAY = 100


def is_complex(value: Any) -> bool:
    if isinstance(value, RankOne):
        return is_complex(value.vector)
    if isinstance(value, list | tuple):
        return any(map(is_complex, value))
    return checks.is_complex(value)


def read_hermitian(C: CostLike, A: ConstraintsLike, sense: Senses, device: Device) -> tuple[Cost, Constraints]:
    if isinstance(C, Operator):
        raise ValueError("a complex problem takes no matrix-free cost")
    cost = read_cost(_embedded("C", C, None, device), device)
    size = cost.size // 2
    device = cost.values.device
    if isinstance(A, list | tuple):
        A = [_embedded(f"A[{number}]", each, (size, size), device) for number, each in enumerate(A)]
    else:
        A = _embedded("A", A, (-1, size, size), device)  # type: ignore[assignment]
    constraints = read_constraints(A, sense, cost.size, device)
    cost = dataclasses.replace(cost, rank_ones=real_rank_ones(cost.rank_ones))
    terms = real_rank_ones(constraints.rank_ones)
    return cost, dataclasses.replace(constraints, rank_ones=terms, owners=constraints.owners.repeat(2))


def real_right_side(b: ArrayLike) -> ArrayLike:
    if not is_complex(b):
        return b
    real, imaginary = checks.real_and_imaginary("b", b, None)
    if imaginary.numel() and imaginary.abs().max() > _STRAY * torch.finfo(real.dtype).eps * real.abs().max().clamp(
        min=1
    ):
        raise ValueError("b must be real, since Tr[A X] is; give an entry's real and imaginary parts a constraint each")
    return real


def _embedded(name: str, value: Any, shape: tuple[int, ...] | None, device: Device) -> Tensor | RankOne:
    """A rank-one matrix gets only the first of its two terms."""
    if isinstance(value, RankOne):
        parts = [each.to_dense() for each in checks.real_and_imaginary(f"the vector of {name}", value.vector, device)]
        if parts[0].ndim != 1 or (shape and len(parts[0]) != shape[0]):
            raise ValueError(
                f"the vector of {name} must have one entry for each row, not shape {tuple(parts[0].shape)}"
            )
        return RankOne(real_vector(*parts), weight=value.weight)
    real, imaginary = checks.real_and_imaginary(name, value, device)
    given = tuple(real.shape)
    if len(given) != len(shape or (0, 0)) or given[-2:] != (shape or given[::-1])[-2:]:
        wanted = "be a square matrix" if shape is None else f"have shape {shape}, as C has".replace("-1", "m")
        raise ValueError(f"{name} must {wanted}, not {given}")
    require_room_for_rows(2 * given[-1], real.device)
    return symmetric_part(name, real_matrix(real, imaginary), "Hermitian")
