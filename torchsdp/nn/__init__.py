"""Solvers as differentiable layers."""

from .maxcut import MaxCutLayer
from .transport import TransportLayer

__all__ = ["MaxCutLayer", "TransportLayer"]
