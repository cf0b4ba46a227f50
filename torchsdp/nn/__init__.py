"""Solvers as differentiable layers."""

from .gibbs import GibbsLayer
from .maxcut import MaxCutLayer
from .sdp import SDPLayer
from .sync import SyncLayer
from .transport import TransportLayer

__all__ = ["GibbsLayer", "MaxCutLayer", "SDPLayer", "SyncLayer", "TransportLayer"]
