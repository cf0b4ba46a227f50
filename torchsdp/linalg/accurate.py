"""Sums of products that are rounded only once, however much their terms cancel."""

import torch
from torch import Tensor

from .certificate import EPSILON

_SPLITTER = 2.0**27 + 1
_UNDERFLOW = 1e-280  # covers products whose low halves fall out of range


def _halves(values: Tensor) -> tuple[Tensor, Tensor]:
    """Veltkamp's: each has at most 26 bits, so their products are exact."""
    scaled = values * _SPLITTER
    high = scaled.sub_(scaled - values)
    return high, values - high


def _lost(left: Tensor, right: Tensor, products: Tensor) -> Tensor:
    """Dekker's: exactly what the products' rounding took."""
    (a, b), (c, d) = _halves(left), _halves(right)
    return (a * c).sub_(products).add_(a.mul_(d)).add_(c.mul_(b)).add_(b.mul_(d))


def summed_products(left: Tensor, right: Tensor, slots: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Σ left · right within each of `count` slots, and a bound on each sum's error.

    The terms' leading parts are multiples of one unit for each slot, and add up exactly in any order.
    """

    def total(values: Tensor) -> Tensor:
        return values.new_zeros(count).scatter_add_(0, slots, values)

    products = left * right
    anchors = torch.exp2(torch.frexp(total(products.abs())).exponent.double() + 2).take(slots)
    leading = (anchors + products).sub_(anchors)
    rest = _lost(left, right, products).add_(products.sub_(leading))
    sums = total(leading) + total(rest)
    return sums, EPSILON * (sums.abs() + total(torch.ones_like(rest)) * total(rest.abs())) + _UNDERFLOW


def plain_products(left: Tensor, right: Tensor, slots: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """As `summed_products`, with a rounding for each term."""
    products = left * right
    sums, sizes = (products.new_zeros(count).index_add_(0, slots, each) for each in (products, products.abs()))
    return sums, sizes.mul_(torch.bincount(slots, minlength=count)).mul_(EPSILON).add_(_UNDERFLOW)
