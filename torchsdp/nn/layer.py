"""What all layers share: their options, and the dual that a warm start keeps."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..core.free_energy import Estimator, check_estimator
from ..linalg.autodiff import Function
from ..runtime import checks
from . import modes
from .opaque import Opaque
from .settings import Settings


def checked_pairs(pairs: Tensor, size: int, device: torch.device) -> Tensor:
    pairs = checks.indices("pairs", pairs.to(device), size)
    if pairs.ndim != 2 or len(pairs) != 2:
        raise ValueError(f"pairs must have shape (2, k), not {tuple(pairs.shape)}")
    return pairs


def optional_tensor(name: str, value: Any) -> Tensor | None:
    return None if value is None else checks.as_tensor(name, value)


class Task(ABC):
    """One call of a layer. Whatever reads the input's values happens here, where no transform sees it."""

    @abstractmethod
    def dual(self, start: Tensor | None) -> Tensor:
        """The optimal one."""

    @abstractmethod
    def outputs(self, dual: Tensor) -> Sequence[Tensor]:
        """At the optimal dual, and differentiable in the input."""

    @classmethod
    def solve(cls, *arguments: Any) -> Sequence[Tensor]:
        task = cls(*arguments[:-1])
        dual = task.dual(arguments[-1])
        return *task.outputs(dual), dual

    @classmethod
    def recorded(cls, *arguments: Any) -> Sequence[Tensor]:
        return cls(*arguments[:-1]).outputs(arguments[-1])

    @classmethod
    def call(cls, *arguments: Any) -> Sequence[Tensor]:
        """For a layer that is no registered operator."""
        return Opaque(modes.isolated(cls.solve), cls.recorded, is_solver=True)(*map(modes.saveable, arguments))


class SolverLayer(torch.nn.Module):
    """A module with no parameters, whose output is the solution of a regularized problem."""

    def __init__(
        self,
        beta: float,
        *,
        estimator: Estimator | None = None,
        tol: float | None = None,
        max_steps: int = 1000,
        seed: int = 0,
        warm_start: bool = False,
    ) -> None:
        super().__init__()
        self.beta = checks.positive("beta", beta)
        self.estimator = check_estimator(estimator)
        self.tol = None if tol is None else checks.positive("tol", tol, or_zero=True)
        self.max_steps = checks.integer("max_steps", max_steps)
        self.seed = checks.integer("seed", seed, minimum=0)
        self.warm_start = warm_start
        # They are only a starting point, and so no part of the state_dict.
        self._last_duals: dict[str, Tensor] = {}

    def extra_repr(self) -> str:
        return f"beta={self.beta}" + (f", estimator={self.estimator}" if self.estimator else "")

    def _settings(self) -> Settings:
        return Settings(type(self).__name__, self.beta, self.estimator, self.tol, self.max_steps, self.seed)

    def _solve(self, solver: Function, *arguments: Any) -> list[Tensor]:
        *outputs, dual = solver(*arguments, self._last_duals.get("start") if self.warm_start else None)
        if self.warm_start and not modes.is_transformed():
            # A transform's tensors must not outlive it.
            self._last_duals["start"] = dual
        return outputs
