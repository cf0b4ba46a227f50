"""Sums of products that are rounded only once, however much their terms cancel."""

import torch
from torch import Tensor

from .certificate import EPSILON

_SPLITTER = 2.0**27 + 1
_UNDERFLOW = 1e-280  # covers products whose low halves fall out of range


def _halves(values: Tensor) -> tuple[Tensor, Tensor]:
    """Veltkamp's: each has at most 26 bits, so their products are exact."""
    scaled = values * _SPLITTER
    high = scaled - (scaled - values)
    return high, values - high


def summed_products(left: Tensor, right: Tensor, slots: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Σ left · right within each of `count` slots, and a bound on each sum's error.

    The terms' leading parts are multiples of one unit for each slot, and add up exactly in any order.
    """

    def total(values: Tensor) -> Tensor:
        return values.new_zeros(count).scatter_add_(0, slots, values)

    (a, b), (c, d), products = _halves(left), _halves(right), left * right
    lost = ((a * c - products) + a * d + b * c) + b * d
    anchors = torch.exp2(torch.frexp(total(products.abs())).exponent.double() + 2).take(slots)
    leading = (anchors + products) - anchors
    rest = (products - leading) + lost
    sums = total(leading) + total(rest)
    return sums, EPSILON * (sums.abs() + total(torch.ones_like(rest)) * total(rest.abs())) + _UNDERFLOW
