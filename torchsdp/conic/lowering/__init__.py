"""Lowers a model with a linear cost and only linear and semidefinite cones to a `Program`, in one of two ways."""

from .base import Lowering
from .dual_form import DualForm
from .primal_form import PrimalForm

__all__ = ["DualForm", "Lowering", "PrimalForm"]
