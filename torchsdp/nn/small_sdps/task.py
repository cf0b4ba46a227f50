"""One call of `SDPLayer` on a batch of small problems, differentiable in all of their data."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ...linalg import dense_exponential as dense
from ...linalg.blocks import eigh
from ...runtime import checks
from ...runtime.status import Status
from ..implicit import attached_root
from ..layer import DualTask, warn_of_items
from ..settings import Settings
from . import newton

# Curvature below this counts as none, since the trace's own constraint and repeated ones have only rounding error.
_FLAT = 1e-13


class Traces(NamedTuple):
    """Each item's trace, or its limit where it `has_slack`. Where it `follows` b, it is `weights`·b."""

    totals: Tensor
    has_slack: Tensor
    follows: Tensor
    weights: Tensor


@dataclass(frozen=True, eq=False)
class Form:
    """What is not differentiated. `signs` turn every inequality into ≤, and `traces` takes the matrices and b."""

    settings: Settings
    maximize: bool
    signs: Tensor
    is_inequality: Tensor
    traces: Callable[[Tensor, Tensor], Traces]


class SmallSDPs(DualTask):
    """C is (items, n, n), b is (items, m) and A is (m, n, n)."""

    def __init__(self, C: Tensor, b: Tensor, A: Tensor, form: Form) -> None:
        self._dtype = checks.working_dtype(C)
        self._solver = form.settings.resolved(0, self._dtype, C.device)
        self._form = form
        self._C = checks.as_float("C", C, torch.float64)
        b = checks.as_float("b", b, torch.float64)
        A = checks.as_float("A", A, torch.float64)
        traces = form.traces(A.detach(), b.detach())
        A = (A + A.mT) / 2
        self._has_slack = traces.has_slack
        self._totals = torch.where(traces.follows, b @ _following(A, traces, form), traces.totals)

        norms = torch.linalg.matrix_norm(A.detach())
        scales = form.signs / norms.where(norms > 0, 1)
        self._A = scales[:, None, None] * A
        self._targets = scales * b / self._totals[:, None]
        self._sign = -1.0 if form.maximize else 1.0
        self._costs = self._sign * self._solver.beta * (self._C + self._C.mT) / 2

    def dual(self, start: Tensor | None) -> Tensor:
        solver = self._solver
        start = start.to(self._targets) if start is not None and start.shape == self._targets.shape else None
        found = newton.solve(self._A, self._form.is_inequality, self._items, start, solver.tol, solver.max_steps)
        if any(status is not Status.CONVERGED for status in found.statuses):
            warn_of_items(solver.name, found.statuses, "feasibility error", found.errors, solver.tol)
        return found.dual

    def outputs(self, dual: Tensor) -> list[Tensor]:
        parameters = self._costs, self._targets, self._A
        if torch.is_grad_enabled():
            dual = attached_root(
                self._residual, _Jacobian(self._A.detach(), self._items, dual, self._form), dual, parameters
            )
            state, log_partition = self._state(dual, self._costs, self._A)
        else:
            point = newton.evaluate(self._A, self._items, dual)
            state, log_partition = dense.from_spectrum(point.basis, dense.weights(point.exponents)), point.log_partition
        value = -self._sign * self._totals * (log_partition + (dual * self._targets).sum(1)) / self._solver.beta
        solution = self._totals[:, None, None] * state
        return [each.to(self._dtype) for each in (value, solution, (self._C * solution).sum((1, 2)))]

    @property
    def _items(self) -> newton.Items:
        return newton.Items(self._costs.detach(), self._targets.detach(), self._has_slack)

    def _state(self, dual: Tensor, costs: Tensor, A: Tensor) -> tuple[Tensor, Tensor]:
        """And log Z, in plain products that can be differentiated any number of times."""
        exponents = -costs - (dual @ A.flatten(1)).view_as(costs)
        spectrum = torch.linalg.eigvalsh(exponents.detach())
        top = spectrum[:, -1].where(~self._has_slack, spectrum[:, -1].clamp(min=0))
        shifted = exponents - torch.diag_embed(top[:, None].expand_as(spectrum))
        weights = dense.by_squaring(shifted, float((top - spectrum[:, 0]).max()))
        partition = weights.diagonal(dim1=1, dim2=2).sum(1) + torch.where(self._has_slack, (-top).exp(), 0)
        return weights / partition[:, None, None], partition.log() + top

    def _residual(self, dual: Tensor, costs: Tensor, targets: Tensor, A: Tensor) -> list[Tensor]:
        return [targets - self._state(dual, costs, A)[0].flatten(1) @ A.flatten(1).T]


def _following(A: Tensor, traces: Traces, form: Form) -> Tensor:
    """The weights with Σ w_i A_i = I, which change with the matrices."""
    if not (A.requires_grad and traces.follows.any()):
        return traces.weights
    rows = (A * ~form.is_inequality[:, None, None]).flatten(1)
    identity = torch.eye(A.shape[-1], dtype=A.dtype, device=A.device).flatten()
    fitted = identity @ torch.linalg.pinv(rows, rtol=1e-10)
    return traces.weights + (fitted - fitted.detach())


@dataclass(eq=False)
class _Jacobian:
    """The residual's, which is the Hessian. Inequalities with a zero multiplier take no part."""

    A: Tensor
    items: newton.Items
    dual: Tensor
    form: Form

    @cached_property
    def _spectrum(self) -> tuple[Tensor, Tensor]:
        """The reciprocals of the eigenvalues, and the eigenvectors. An explicit inverse would spread its rounding."""
        is_free = ~self.form.is_inequality | (self.dual > 0)
        hessians = newton.hessians(self.A, self.items, newton.evaluate(self.A, self.items, self.dual.detach()))
        values, vectors = eigh(hessians * is_free[:, :, None] * is_free[:, None])
        return torch.where(values > _FLAT, 1 / values, 0), vectors * is_free[:, :, None]

    @torch.no_grad()
    def solve(self, right: Tensor, transposed: bool) -> Tensor:
        reciprocals, vectors = self._spectrum
        return ((right[:, None] @ vectors * reciprocals[:, None]) @ vectors.mT)[:, 0]

    def release(self) -> None:
        vars(self).pop("_spectrum", None)
