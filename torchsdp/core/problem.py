"""What the Trainer needs to know about a problem, and what one evaluation of it gives."""

import hashlib
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .. import _checks
from ..linalg.blocks import Blocks
from ..linalg.operators import Operator, as_operator
from .norms import Norm

Memory = dict[str, Any]  # tensors and plain numbers only, so that a checkpoint can hold it


def inner(left: Tensor, right: Tensor) -> Tensor:
    """The dot product over the last axis."""
    return torch.dot(left, right) if left.ndim == 1 else torch.linalg.vecdot(left, right)


@dataclass
class Context:
    """Where in a run an evaluation happens."""

    seed: int = 0
    step: int = 0
    wants_noise: bool = False
    memory: Memory = field(default_factory=dict)  # carried between evaluations, and checkpointed
    cache: dict[str, Any] = field(default_factory=dict)  # only what can be computed again


class Evaluation(NamedTuple):
    gibbs: Any
    values: Tensor  # Tr[A X]
    free_energy: Tensor
    exact: bool = True  # whether `values` is the true gradient of `free_energy`
    noise: Tensor | None = None  # a sample of the error in `values`


@dataclass(frozen=True, eq=False)
class Iterate:
    """A dual point, with all that a rule may use to choose the next."""

    dual: Tensor
    beta: float
    evaluation: Evaluation
    gradient: Tensor  # Tr[A X] − b
    objective: Tensor  # f = Ω − b·λ
    feasibility: float


class Problem:
    """Minimize Tr[CX] + S(X)/β over X ⪰ 0 with Tr X = 1 and Tr[A X] = b.

    A subclass sets `target` (b) and `norm`, and defines `hamiltonian` and `constraint_values`. The rest
    is optional. Constraints marked in `inequality` read Tr[A_i X] ≤ b_i, and keep λ_i ≤ 0.
    """

    target: Tensor
    norm: Norm
    inequality: Tensor | None = None
    keeps_best_iterate = False  # return the iterate with the smallest gradient, not the last
    has_closed_form = False  # `closed_form` stands in for any estimator
    has_own_hessian = False  # `hessian` needs no autograd graph
    probe_rows: Tensor | None = None  # which row of the random probes each row of X takes

    def hamiltonian(self, dual: Tensor) -> Any:
        """H(λ) = C − λ·A, as an `Operator` or as a symmetric dense or sparse tensor."""
        raise NotImplementedError(f"{type(self).__name__} must define hamiltonian(dual)")

    def constraint_values(self, gibbs: Any) -> Tensor:
        """Tr[A X], which must be linear in X."""
        raise NotImplementedError(f"{type(self).__name__} must define constraint_values(gibbs)")

    def round(self, gibbs: Any) -> Any:
        """An exactly feasible point near `gibbs`, or None where no rounding is known."""
        return None

    def scaling_step(self, point: Iterate) -> Tensor:
        """The change in λ that would make the point feasible if C commuted with the constraints."""
        raise ValueError(f"{type(self).__name__} has no scaling step; use PaperStep, LBFGS or Newton")

    def curvature(self, point: Iterate) -> Tensor | None:
        """A positive estimate of the Hessian's diagonal over β, for preconditioning. Too low a one stalls Newton."""
        return None

    def hessian(self, point: Iterate) -> Callable[[Tensor], Tensor] | Tensor:
        """The transposed Jacobian of Tr[A X], or products with it. It is ∇²f when gradients are exact."""
        values = point.evaluation.values
        return lambda vector: torch.autograd.grad(values, point.dual, vector, retain_graph=True)[0]

    def gauge(self) -> Tensor | None:
        """A direction of λ that doesn't change X, if one is known."""
        return None

    def centre(self, dual: Tensor) -> Tensor:
        """An equivalent dual point, chosen to stay small."""
        return dual

    def closed_form(self, dual: Tensor, beta: float, context: Context) -> Evaluation:
        raise NotImplementedError

    @cached_property
    def blocks(self) -> Blocks:
        """A partition outside which H(λ) vanishes for every λ. The exact path works block by block."""
        operator = self.operator(torch.zeros_like(self.target))
        return Blocks.single(operator.size, operator.device)

    def identity(self) -> Iterable[Tensor]:
        """The tensors that tell this problem from any other. Checkpoints hold their digest."""
        return [value for name, value in sorted(vars(self).items()) if isinstance(value, Tensor) and name[0] != "_"]

    def fingerprint(self) -> str:
        digest = hashlib.sha256(type(self).__name__.encode())
        for tensor in self.identity():
            digest.update(repr(tuple(tensor.shape)).encode())
            for part in _checks.nonzero_entries(tensor.detach()) if tensor.is_sparse else [tensor.detach()]:
                digest.update(part.cpu().contiguous().numpy().tobytes())
        return digest.hexdigest()

    def operator(self, dual: Tensor) -> Operator:
        return as_operator(self.hamiltonian(dual), "H(λ)")

    def residual(self, dual: Tensor, gradient: Tensor) -> Tensor:
        """The gradient, without the slack of inequalities whose multiplier is zero."""
        if self.inequality is None:
            return gradient
        return gradient.masked_fill(self.inequality & (dual >= 0) & (gradient < 0), 0)

    def feasibility(self, residual: Tensor) -> Tensor:
        return self.norm.dual(residual)

    def project(self, dual: Tensor) -> Tensor:
        return dual if self.inequality is None else dual.masked_fill(self.inequality & (dual > 0), 0)

    def as_dual(self, dual: Any) -> Tensor:
        """A user's dual point, checked, on this problem's device and in its dtype."""
        dual = _checks.as_float("dual", dual, self.target.dtype, self.target.device)
        if dual.shape != self.target.shape:
            raise ValueError(f"dual must have shape {tuple(self.target.shape)}, not {tuple(dual.shape)}")
        return dual
