"""The cones of a `ConicModel`, a file for each."""

from .base import Cone
from .exponential import Exponential
from .nonnegative import Nonnegative
from .power import Power
from .product import Product
from .second_order import SecondOrder
from .semidefinite import Semidefinite
from .zero import Zero

__all__ = ["Cone", "Exponential", "Nonnegative", "Power", "Product", "SecondOrder", "Semidefinite", "Zero"]
