"""A candidate in the terms of the program that the user gave."""

from dataclasses import dataclass

from torch import Tensor

from ..linalg.psd import Gibbs


@dataclass(frozen=True, eq=False, kw_only=True)
class Answer:
    matrix: Gibbs
    trace: float
    dual: Tensor
    residual: Tensor  # This is A(X) − b.
    price: float  # This is y·(A(X) − b): to first order, what infeasibility has moved the objective by.
    beta: float
