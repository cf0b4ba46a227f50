"""Sums of products that are rounded only once, however much their terms cancel.

Each product is split into its rounded value and the exact error of that (Dekker, 1971). The leading parts of the
rounded values are then extracted so that they add up without error (Rump, Ogita and Oishi, 2008).
"""

from collections.abc import Callable, Iterable

import torch
from torch import Tensor

from ..runtime.arithmetic import EPSILON

# Multiplying by this and subtracting leaves the upper 26 bits of a float64.
_SPLITTER = 2.0**27 + 1
# This covers the products whose lower halves fall out of float64's range.
_UNDERFLOW = 1e-280

# Some terms of the sums: their two factors, and the number of the sum that each belongs to.
Terms = tuple[Tensor, Tensor, Tensor]


def _halves(values: Tensor) -> tuple[Tensor, Tensor]:
    """Veltkamp's splitting. Each half has at most 26 bits, so products of halves are exact."""
    scaled = values * _SPLITTER
    high = scaled.sub_(scaled - values)
    return high, values - high


def _product_errors(left: Tensor, right: Tensor, products: Tensor) -> Tensor:
    """Exactly left · right − products."""
    left_high, left_low = _halves(left)
    right_high, right_low = _halves(right)
    errors = (left_high * right_high).sub_(products)
    errors += left_high.mul_(right_low)
    errors += right_high.mul_(left_low)
    errors += left_low.mul_(right_low)
    return errors


def summed_products(start: Tensor, terms: Callable[[], Iterable[Terms]]) -> tuple[Tensor, Tensor]:
    """`start` plus the products that belong to each of its entries, and a bound on each sum's error.

    The terms are read twice. They come in pieces, so that the dozen temporaries stay small.
    """
    sizes = start.abs()
    for left, right, slots in terms():
        sizes.scatter_add_(0, slots, (left * right).abs_())
    # Adding and subtracting a power of two above the whole sum rounds each term to a multiple of one unit.
    anchors = torch.exp2(torch.frexp(sizes).exponent.double() + 2)

    leading_sums = (anchors + start).sub_(anchors)
    rest_sums = start - leading_sums
    rest_sizes = rest_sums.abs()
    counts = torch.ones_like(start)
    for left, right, slots in terms():
        products = left * right
        own_anchors = anchors.take(slots)
        leading = (own_anchors + products).sub_(own_anchors)
        rest = _product_errors(left, right, products).add_(products.sub_(leading))
        leading_sums.scatter_add_(0, slots, leading)
        rest_sums.scatter_add_(0, slots, rest)
        rest_sizes.scatter_add_(0, slots, rest.abs())
        counts.scatter_add_(0, slots, torch.ones_like(rest))
    sums = leading_sums + rest_sums
    return sums, EPSILON * (sums.abs() + counts * rest_sizes) + _UNDERFLOW
