"""How far given numbers may lie from the ones that were meant."""

import math

import torch
from torch import Tensor

# A sum or a normalization in the data's own dtype errs by up to this many machine epsilons.
ROUNDINGS = 8
# Comparisons allow even exact data this relative error, for our own float64 arithmetic.
LEAST_PRECISION = 1e-11


def _is_short(values: Tensor, epsilon: float) -> Tensor:
    """Whether half of the mantissa holds a value. Rounding hardly ever gives 3 or 0.25 by chance."""
    scaled = torch.frexp(values).mantissa * 2.0 ** math.ceil(-math.log2(epsilon) / 2)
    return scaled == scaled.round()


def relative_errors(values: Tensor, dtype: torch.dtype) -> Tensor:
    """For float64 `values` that were given as `dtype`: its epsilon, or 0 where a value looks exact."""
    values = values.detach()
    epsilon = torch.finfo(dtype if dtype.is_floating_point else torch.float64).eps
    return (~_is_short(values, epsilon)).double() * epsilon
