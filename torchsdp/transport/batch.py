"""Batches whose members cannot share one run: telling them, taking them apart, and joining their results."""

import dataclasses
import math
from typing import Any

import torch
from torch import Tensor

from ..runtime.status import Status
from .instance import Inputs
from .result import TransportResult
from .settings import SETTINGS
from .stages import is_too_fine

# A gap between sorted entries of this share of the median's height means that the low entries stand apart.
_SEPARATING_GAP = 0.99


def is_uneven(costs: Tensor, mass: Tensor, accuracy: float | None) -> bool:
    """Whether some member has an offset, outliers or a scale of its own, and so needs stages of its own."""
    entries = costs.flatten(-2).double()
    largest = float(entries.abs().max())
    if accuracy is not None:
        return is_too_fine(largest, mass, accuracy)
    medians = entries.kthvalue(math.ceil(entries.shape[-1] / 2), dim=-1).values
    heights = (medians - entries.amin(-1)) * mass
    if largest * float(mass.max()) > SETTINGS.similar_members * float(heights.min()):
        return True
    gaps = entries.sort(dim=-1).values.diff(dim=-1).amax(-1) if entries.shape[-1] > 1 else heights
    return bool((gaps * mass > _SEPARATING_GAP * heights).any())


def members(inputs: Inputs) -> list[Inputs]:
    costs = _member_costs(inputs.cost, inputs.row_mass.shape)
    marginals = inputs.mu.flatten(0, -2), inputs.nu.flatten(0, -2)
    parts = zip(costs, *marginals, inputs.row_mass.flatten(), inputs.column_mass.flatten(), strict=True)
    return [Inputs(*part, inputs.dtype, inputs.penalties) for part in parts]


def _member_costs(costs: Tensor, shape: torch.Size) -> list[Tensor]:
    """The matrix of each member of a batch of that shape, to which the costs' own batch axes broadcast."""
    own_shape = costs.shape[:-2]
    matrices = [costs]
    for _ in own_shape:
        matrices = [member for matrix in matrices for member in matrix.unbind(0)]
    numbers = torch.arange(len(matrices), device=costs.device).view(own_shape).expand(shape)
    return [matrices[number] for number in numbers.flatten().tolist()]


def joined(results: list[TransportResult], shape: torch.Size) -> TransportResult:
    """It has the worst member's status."""
    device = results[0].residuals.device

    def stacked(values: list[Any]) -> Tensor:
        tensors = [
            value if isinstance(value, Tensor) else torch.tensor(value, dtype=torch.float64, device=device)
            for value in values
        ]
        # Sparse tensors have no reshape, so the axes are stacked one by one.
        for size in reversed(shape):
            tensors = [torch.stack(tensors[start : start + size]) for start in range(0, len(tensors), size)]
        return tensors[0].coalesce() if tensors[0].is_sparse else tensors[0]

    def badness(result: TransportResult) -> tuple[bool, bool, float]:
        return result.status is Status.INFEASIBLE, not result.converged, result.marginal_error

    phi, psi = (stacked([result.potentials[side] for result in results]) for side in (0, 1))
    fields: dict[str, Any] = {
        name: stacked([getattr(result, name) for result in results])
        for name in ("cost", "penalty", "lower_bound", "plan", "multipliers", "residuals")
    }
    steps = sum(result.steps for result in results)
    return dataclasses.replace(max(results, key=badness), potentials=(phi, psi), steps=steps, **fields)
