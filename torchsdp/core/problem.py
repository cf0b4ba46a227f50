"""What the paper's method needs to know about a problem. `abilities` has what faster rules may ask for."""

import hashlib
from collections.abc import Iterable
from functools import cached_property
from typing import Generic, TypeVar

import torch
from torch import Tensor

from ..linalg.blocks import Blocks
from ..linalg.operators import Operator, as_operator
from ..runtime import checks
from ..runtime.types import ArrayLike
from .norms import Norm

# A problem's Gibbs state is held as a `Gibbs`, or as transport's `Coupling`.
StateT = TypeVar("StateT")
RoundedT = TypeVar("RoundedT")


class Problem(Generic[StateT, RoundedT]):
    """Minimize Tr[CX] + Tr[X log X]/β over X ⪰ 0 with Tr X = 1 and Tr[A X] = b.

    A subclass sets two attributes, and defines `hamiltonian` and `constraint_values`. The rest is optional.

    Attributes:
        target: b.
        norm: a `Norm` with ‖λ·A‖₂ ≤ ‖λ‖.
        inequality: optionally, a mask of the constraints that read Tr[A_i X] ≤ b_i. They keep λ_i ≤ 0.

    Example:
        >>> class FixedDiagonal(ts.Problem):
        ...     target, norm = torch.tensor([0.25, 0.75]), ts.MaxNorm()
        ...     def hamiltonian(self, dual):
        ...         return 1 - torch.eye(2) - dual.diag()
        ...     def constraint_values(self, gibbs):
        ...         return gibbs.diagonal()
        >>> ts.Trainer(beta=1, tol=1e-5).fit(FixedDiagonal()).gibbs.diagonal()
        tensor([0.2500, 0.7500])
    """

    target: Tensor
    norm: Norm
    inequality: Tensor | None = None
    # If so, the iterate with the smallest gradient is returned, as the paper does for transport.
    keeps_best_iterate = False

    def hamiltonian(self, dual: Tensor) -> Operator | Tensor:
        """H(λ) = C − λ·A, as a `MatrixFree` or as a symmetric dense or sparse tensor."""
        raise NotImplementedError(f"{type(self).__name__} must define hamiltonian(dual)")

    def constraint_values(self, gibbs: StateT) -> Tensor:
        """Tr[A X], which must be linear in X."""
        raise NotImplementedError(f"{type(self).__name__} must define constraint_values(gibbs)")

    def round(self, gibbs: StateT) -> RoundedT | None:
        """An exactly feasible point near `gibbs`, or None where no rounding is known."""
        return None

    def identity(self) -> Iterable[Tensor]:
        """The tensors that tell this problem from any other. Checkpoints hold their digest."""
        return [value for name, value in sorted(vars(self).items()) if isinstance(value, Tensor) and name[0] != "_"]

    # The rest follows from the above.

    def operator(self, dual: Tensor) -> Operator:
        return as_operator(self.hamiltonian(dual), "H(λ)")

    @cached_property
    def blocks(self) -> Blocks:
        """A partition outside which H(λ) vanishes for every λ. The exact path works block by block."""
        operator = self.operator(torch.zeros_like(self.target))
        return Blocks.single(operator.size, operator.device)

    def fingerprint(self) -> str:
        digest = hashlib.sha256(type(self).__name__.encode())
        for tensor in self.identity():
            digest.update(repr(tuple(tensor.shape)).encode())
            for part in checks.nonzero_entries(tensor.detach()) if tensor.is_sparse else [tensor.detach()]:
                digest.update(part.cpu().contiguous().numpy().tobytes())
        return digest.hexdigest()

    def residual(self, dual: Tensor, gradient: Tensor) -> Tensor:
        """The gradient, without the slack of inequalities whose multiplier is zero."""
        if self.inequality is None:
            return gradient
        return gradient.masked_fill(self.inequality & (dual >= 0) & (gradient < 0), 0)

    def feasibility(self, residual: Tensor) -> Tensor:
        return self.norm.dual(residual)

    def project(self, dual: Tensor) -> Tensor:
        return dual if self.inequality is None else dual.masked_fill(self.inequality & (dual > 0), 0)

    def as_dual(self, dual: ArrayLike) -> Tensor:
        """A user's dual point, checked, on this problem's device and in its dtype."""
        checked = checks.as_float("dual", dual, self.target.dtype, self.target.device)
        if checked.shape != self.target.shape:
            raise ValueError(f"dual must have shape {tuple(self.target.shape)}, not {tuple(checked.shape)}")
        return checked
