"""Costs, and the few reductions over them that every transport method is made of. Vectors are float64.

Throughout, g is a log-scaling of the columns, and row i of a plan is mass_i · softmax_j(g_j − β c_ij).
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from ..core.evaluation import Context

# This stands for log 0, but survives subtraction from itself.
LOG_ZERO = -1e200
# Exponents are raised to this, since exp is slow where its result is subnormal.
LOWEST_EXPONENT = -500.0
# On the CPU a tile has this many entries, which stay in a core's cache.
_CPU_TILE_ENTRIES = 2**18
# On a device it has this many, so that launches are few.
_DEVICE_TILE_ENTRIES = 2**25


def safe_log(mass: Tensor) -> Tensor:
    """log, with LOG_ZERO and a zero gradient at 0."""
    return torch.where(mass > 0, mass, 1).log().masked_fill(mass <= 0, LOG_ZERO)


def softened(mass: Tensor, log_factors: Tensor, softness: float) -> Tensor:
    """mass · exp(softness · log_factors), scaled to sum to 1. Its gradient at a mass of 0 is the one-sided one."""
    if not isinstance(softness, Tensor) and not softness:
        return mass
    exponents = softness * log_factors
    total = (safe_log(mass) + exponents).logsumexp(-1, keepdim=True).detach()
    weights = mass * (exponents - total).clamp(max=-LOWEST_EXPONENT).exp()
    return weights / weights.sum(-1, keepdim=True)


def tile_height(row_length: int, device: torch.device) -> int:
    return max(1, (_CPU_TILE_ENTRIES if device.type == "cpu" else _DEVICE_TILE_ENTRIES) // row_length)


class FormedPlan(NamedTuple):
    """A plan on a stored cost's entries, with its sums and its cost."""

    entries: Tensor
    rows: Tensor
    columns: Tensor
    cost: Tensor


class TransportCost(ABC):
    shape: tuple[int, int]
    device: torch.device
    # Exponentials are held in this.
    precision: torch.dtype = torch.float64

    @abstractmethod
    def balance(
        self, g: Tensor, beta: float, mass: Tensor, context: Context, softness: float = 0.0
    ) -> tuple[Tensor, Tensor]:
        """L_i = log Σ_j exp(g_j − β c_ij), and the column sums of the plan whose rows sum to `mass`.

        With a softness, the rows sum to `softened(mass, L, softness)`.
        """

    def in_single_precision(self, beta: float) -> "TransportCost | None":
        """A twin whose passes at this β are quicker and err by about 1e-7, if there is one."""
        return None

    @property
    def is_recomputed(self) -> bool:
        """Whether each pass takes its exponentials anew, for lack of room."""
        return False

    @property
    def rounding(self) -> float:
        """A pass may see an entry off by this much."""
        return 0.0

    @abstractmethod
    def transposed(self) -> "TransportCost": ...

    def log_sums(self, g: Tensor, beta: float, context: Context) -> Tensor:
        return self.balance(g, beta, g.new_zeros(*g.shape[:-1], self.shape[0]), context)[0]

    @abstractmethod
    def round_trip(self, g: Tensor, beta: float, mass: Tensor, context: Context) -> Callable[[Tensor], Tensor]:
        """Products with Pᵀ diag(mass) P, for the rows' softmax P."""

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


class StoredCost(TransportCost):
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

    @abstractmethod
    def plan(self, f: Tensor, g: Tensor, beta: float, context: Context) -> FormedPlan:
        """exp(f_i + g_j − β c_ij)."""

    @abstractmethod
    def total(self, entries: Tensor) -> Tensor:
        """Their sum, for each member of a batch."""

    def measured(self, entries: Tensor) -> FormedPlan:
        return FormedPlan(entries, *self.marginals(entries), self.total(entries * self.values))

    @property
    def extent(self) -> tuple[float, float]:
        if self._extent is None:
            low, high = torch.stack(self.values.detach().aminmax()).tolist() if self.values.numel() else (0.0, 0.0)
            self._extent = low, high
        return self._extent
