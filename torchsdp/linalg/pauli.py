"""A real combination of Pauli strings as an operator, in the real form of `hermitian`.

The product H V and the forms Σ Re lᴴP r are each other's derivatives, so both can be differentiated to any order.
"""

from typing import Any

import torch
from torch import Tensor

from ..kernels import pauli
from ..kernels.pauli_strings import PauliStrings
from .operators import Operator


class _Product(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, strings: PauliStrings, coefficients: Tensor, block: Tensor) -> Tensor:
        ctx.strings = strings
        ctx.save_for_backward(coefficients, block)
        return pauli.product(strings, coefficients, block)

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> tuple[None, Tensor | None, Tensor | None]:
        coefficients, block = ctx.saved_tensors
        _, for_coefficients, for_block = ctx.needs_input_grad
        by_coefficient = summed_forms(ctx.strings, cotangent, block) if for_coefficients else None
        return None, by_coefficient, _Product.apply(ctx.strings, coefficients, cotangent) if for_block else None


class _Forms(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, strings: PauliStrings, left: Tensor, right: Tensor) -> Tensor:
        ctx.strings = strings
        ctx.save_for_backward(left, right)
        return pauli.forms(strings, left, right).sum(1).to(left.dtype)

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> tuple[None, Tensor | None, Tensor | None]:
        left, right = ctx.saved_tensors
        _, for_left, for_right = ctx.needs_input_grad
        by_left = _Product.apply(ctx.strings, cotangent, right) if for_left else None
        return None, by_left, _Product.apply(ctx.strings, cotangent, left) if for_right else None


def summed_forms(strings: PauliStrings, left: Tensor, right: Tensor) -> Tensor:
    """Re Tr[Lᴴ P R] for each string."""
    return _Forms.apply(strings, left, right)


class PauliOperator(Operator):
    def __init__(self, strings: PauliStrings, coefficients: Tensor) -> None:
        self.size = 2 * strings.size
        self.dtype = coefficients.dtype
        self.device = coefficients.device
        self.strings = strings
        self.coefficients = coefficients

    def matmul(self, block: Tensor) -> Tensor:
        return _Product.apply(self.strings, self.coefficients, block)

    def enclosure(self) -> tuple[float, float]:
        norm = float(self.coefficients.detach().abs().sum())
        return -norm, norm
