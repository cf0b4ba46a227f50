"""Solvers as differentiable layers."""

from .maxcut import MaxCutLayer
from .sdp import SDPLayer
from .sync import SyncLayer
from .transport import TransportLayer

__all__ = ["MaxCutLayer", "SDPLayer", "SyncLayer", "TransportLayer"]
