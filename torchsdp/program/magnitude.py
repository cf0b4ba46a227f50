"""Refuses data whose squares would leave the range of float64, since norms and proofs would then be wrong."""

import torch

from .program import Program

# Squares overflow from 1e154 on. The rest is room for sums of them, and for iterates that run far out.
_LARGEST = 1e140


def require_moderate_magnitude(what: str, magnitude: float) -> None:
    """Zero is fine."""
    if magnitude and not 1 / _LARGEST <= magnitude <= _LARGEST:
        raise ValueError(
            f"{what} is of the order {magnitude:.0e}, and its square cannot be held in float64 with room to spare; "
            f"rescale the problem so that it lies between {1 / _LARGEST:.0e} and {_LARGEST:.0e}"
        )


def require_moderate_magnitudes(program: Program) -> None:
    """Only the largest entries count, since a tiny one beside them changes no norm."""
    terms = program.cost.rank_ones
    squares = terms.weights[terms.pattern.rows] * terms.values * terms.values
    entries = torch.cat([program.cost.values.detach().double(), squares, squares.new_zeros(1)])
    cost = float(entries.abs().max())
    require_moderate_magnitude("the cost", cost)
    require_moderate_magnitude("the solution that the constraints ask for", program.typical_trace)
    require_moderate_magnitude("the objective", cost * program.typical_trace)
