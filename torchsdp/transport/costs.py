"""Costs, and the few reductions over them that every transport method is made of. All are float64.

Throughout, g is a log-scaling of the columns, and row i of a plan is mass_i · softmax_j(g_j − β c_ij).
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from .. import _checks
from ..core.problem import Context
from ..kernels import Pattern

LOG_ZERO = -1e200  # stands for log 0, but survives subtraction from itself
LOWEST_EXPONENT = -500.0  # exp is slow where its result is subnormal
_LARGEST_DRIFT = 80.0  # of g from the point where the kernel was last absorbed


def safe_log(mass: Tensor) -> Tensor:
    """log, with LOG_ZERO and a zero gradient at 0."""
    return torch.where(mass > 0, mass, 1).log().masked_fill(mass <= 0, LOG_ZERO)


class Cost(ABC):
    shape: tuple[int, int]
    device: torch.device

    @abstractmethod
    def balance(self, g: Tensor, beta: float, mass: Tensor, context: Context) -> tuple[Tensor, Tensor]:
        """log Σ_j exp(g_j − β c_ij), and the column sums of the plan whose rows sum to `mass`."""

    def log_sums(self, g: Tensor, beta: float, context: Context) -> Tensor:
        return self.balance(g, beta, g.new_zeros(*g.shape[:-1], self.shape[0]), context)[0]

    @abstractmethod
    def row_minima(self, psi: Tensor) -> Tensor:
        """min_j c_ij − ψ_j."""

    @abstractmethod
    def column_minima(self, phi: Tensor) -> Tensor:
        """min_i c_ij − φ_i."""

    @property
    @abstractmethod
    def extent(self) -> tuple[float, float]:
        """An interval that holds every allowed cost."""

    @abstractmethod
    def identity(self) -> Iterable[Tensor]: ...


class StoredCost(Cost):
    """A cost held entry by entry in `values`. Plans are tensors of the same shape, and autograd works."""

    values: Tensor
    _extent: tuple[float, float] | None = None

    @abstractmethod
    def with_values(self, values: Tensor) -> "StoredCost": ...

    @abstractmethod
    def from_rows(self, vector: Tensor) -> Tensor:
        """One number per row, spread over (or broadcastable to) the entries."""

    @abstractmethod
    def from_columns(self, vector: Tensor) -> Tensor: ...

    @abstractmethod
    def marginals(self, plan: Tensor) -> tuple[Tensor, Tensor]: ...

    @abstractmethod
    def conditional(self, g: Tensor, beta: float) -> tuple[Tensor, Tensor]:
        """log Σ_j exp(g_j − β c_ij), and the softmax of each row."""

    @abstractmethod
    def as_matrix(self, plan: Tensor) -> Tensor: ...

    def balance(self, g: Tensor, beta: float, mass: Tensor, context: Context) -> tuple[Tensor, Tensor]:
        log_sums, shares = self.conditional(g, beta)
        return log_sums, self.marginals(shares * self.from_rows(mass))[1]

    def plan(self, f: Tensor, g: Tensor, beta: float) -> Tensor:
        """exp(f_i + g_j − β c_ij)."""
        return (self.from_rows(f) + self.from_columns(g)).sub_(self.values, alpha=beta).exp_()

    @property
    def extent(self) -> tuple[float, float]:
        if self._extent is None:
            low, high = torch.stack(self.values.detach().aminmax()).tolist() if self.values.numel() else (0.0, 0.0)
            self._extent = low, high
        return self._extent


class DenseCost(StoredCost):
    """(..., m, n) costs. Outside autograd the kernel exp(−βc) is absorbed, so a step is two products."""

    def __init__(self, values: Tensor) -> None:
        self.values, self.shape, self.device = values, (values.shape[-2], values.shape[-1]), values.device

    def with_values(self, values: Tensor) -> "DenseCost":
        return DenseCost(values)

    def from_rows(self, vector: Tensor) -> Tensor:
        return vector[..., :, None]

    def from_columns(self, vector: Tensor) -> Tensor:
        return vector[..., None, :]

    def marginals(self, plan: Tensor) -> tuple[Tensor, Tensor]:
        return plan.sum(-1), plan.sum(-2)

    def conditional(self, g: Tensor, beta: float) -> tuple[Tensor, Tensor]:
        exponents = torch.sub(g[..., None, :], self.values, alpha=beta)
        peaks = exponents.detach().amax(-1, keepdim=True)
        weights = (exponents - peaks).clamp(min=LOWEST_EXPONENT).exp()
        sums = weights.sum(-1, keepdim=True)
        return (peaks + sums.log()).squeeze(-1), weights / sums

    def as_matrix(self, plan: Tensor) -> Tensor:
        return plan

    def _absorbed(self, g: Tensor, beta: float, context: Context) -> tuple[Tensor, Tensor, Tensor]:
        """K, p and v with exp(g_j − β c_ij) = exp(p_i) K_ij v_j, where no factor under- or overflows."""
        memory, cache = context.memory, context.cache
        drift = g - memory["anchor"] if memory.get("anchor_beta") == beta else None
        if drift is None or not torch.linalg.vector_norm(drift, math.inf) <= _LARGEST_DRIFT:
            memory.update(anchor=g, anchor_beta=beta)
            drift = torch.zeros_like(g)
        if cache.get("anchor") is not memory["anchor"]:
            kernel = torch.sub(memory["anchor"][..., None, :], self.values, alpha=beta, out=cache.get("kernel"))
            peaks = kernel.amax(-1)
            kernel.sub_(peaks[..., None]).clamp_(min=LOWEST_EXPONENT).exp_()
            cache.update(anchor=memory["anchor"], kernel=kernel, peaks=peaks)
        return cache["kernel"], cache["peaks"], drift.exp_()

    def log_sums(self, g: Tensor, beta: float, context: Context) -> Tensor:
        kernel, peaks, scaling = self._absorbed(g, beta, context)
        return _product(kernel, scaling).log_().add_(peaks)

    def balance(self, g: Tensor, beta: float, mass: Tensor, context: Context) -> tuple[Tensor, Tensor]:
        kernel, peaks, scaling = self._absorbed(g, beta, context)
        sums = _product(kernel, scaling)
        columns = _product(kernel.mT, mass / sums).mul_(scaling)
        return sums.log_().add_(peaks), columns

    def row_minima(self, psi: Tensor) -> Tensor:
        return (self.values - psi[..., None, :]).amin(-1)

    def column_minima(self, phi: Tensor) -> Tensor:
        return (self.values - phi[..., None]).amin(-2)

    def identity(self) -> Iterable[Tensor]:
        return [self.values]


def _product(matrix: Tensor, vector: Tensor) -> Tensor:
    return torch.mv(matrix, vector) if matrix.ndim == 2 else (matrix @ vector[..., None]).squeeze(-1)


class SparseCost(StoredCost):
    """Only the stored pairs are allowed."""

    def __init__(self, pattern: Pattern, values: Tensor) -> None:
        self.pattern, self.values, self.shape, self.device = pattern, values, pattern.shape, values.device

    def with_values(self, values: Tensor) -> "SparseCost":
        return SparseCost(self.pattern, values)

    def from_rows(self, vector: Tensor) -> Tensor:
        return vector[self.pattern.rows]

    def from_columns(self, vector: Tensor) -> Tensor:
        return vector[self.pattern.columns]

    def marginals(self, plan: Tensor) -> tuple[Tensor, Tensor]:
        return self.pattern.row_sums(plan), self.pattern.column_sums(plan)

    def _minima(self, axis: int, entries: Tensor) -> Tensor:
        index = self.pattern.columns if axis else self.pattern.rows
        return entries.new_zeros(self.shape[axis]).scatter_reduce(0, index, entries, "amin", include_self=False)

    def conditional(self, g: Tensor, beta: float) -> tuple[Tensor, Tensor]:
        exponents = self.from_columns(g) - beta * self.values
        peaks = -self._minima(0, -exponents.detach())
        weights = (exponents - self.from_rows(peaks)).clamp(min=LOWEST_EXPONENT).exp()
        sums = self.pattern.row_sums(weights)
        sums = sums + (sums == 0)  # a row with no allowed pair carries no mass
        return peaks + sums.log(), weights / self.from_rows(sums)

    def as_matrix(self, plan: Tensor) -> Tensor:
        return _checks.sparse_coo(self.pattern.index, plan, self.shape, coalesced=True)

    def row_minima(self, psi: Tensor) -> Tensor:
        return self._minima(0, self.values - self.from_columns(psi))

    def column_minima(self, phi: Tensor) -> Tensor:
        return self._minima(1, self.values - self.from_rows(phi))

    def identity(self) -> Iterable[Tensor]:
        return [self.pattern.index, self.values]


def stored_cost(matrix: Tensor) -> StoredCost:
    """From a checked tensor. Infinite entries of a dense matrix are forbidden pairs, as absent ones are."""
    if matrix.is_sparse:
        matrix = matrix.coalesce()
        cost: StoredCost = SparseCost(Pattern.of(matrix), matrix.values().double())
    else:
        cost = DenseCost(matrix.double().contiguous())
    low, high = cost.extent
    if math.isnan(low) or low == -math.inf:
        raise ValueError("the cost holds NaN or −infinity; only +infinity, which forbids a pair, is allowed")
    if high < math.inf:
        return cost
    if matrix.ndim != 2:
        raise ValueError("infinite costs need a single (m, n) matrix here; solve_transport takes batches of them")
    allowed = cost.values < math.inf
    rows, columns = matrix.indices()[:, allowed] if matrix.is_sparse else allowed.nonzero().T
    return SparseCost(Pattern(rows, columns, cost.shape), cost.values[allowed])


def as_cost_tensor(cost: Any, device: _checks.Device) -> Tensor:
    matrix = _checks.as_tensor("the cost", cost, device)
    if matrix.ndim < 2 or 0 in matrix.shape:
        raise ValueError(f"the cost must have shape (..., m, n) with no empty axis, not {tuple(matrix.shape)}")
    return matrix
