"""Euclidean projections onto cones, a file for each kind."""

from .base import Projector
from .exponential import ExponentialProjector
from .linear import NonnegativeProjector, ZeroProjector
from .power import PowerProjector
from .second_order import SecondOrderProjector
from .semidefinite import SemidefiniteProjector

__all__ = [
    "ExponentialProjector",
    "NonnegativeProjector",
    "PowerProjector",
    "Projector",
    "SecondOrderProjector",
    "SemidefiniteProjector",
    "ZeroProjector",
]
