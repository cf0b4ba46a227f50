"""What all layers share: their options, and the dual that a warm start keeps."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..core.free_energy import Estimator, check_estimator
from ..linalg.autodiff import Function
from ..runtime import checks
from ..runtime.status import Status, warn_short
from . import modes
from .learnable import WithOptionalParameters, checked_beta, present_beta, warn_of_constants
from .opaque import Opaque
from .settings import Settings

# A warning names at most this many items of a batch.
_MOST_NAMED_ITEMS = 20


def checked_pairs(pairs: Tensor, size: int, device: torch.device) -> Tensor:
    pairs = checks.indices("pairs", pairs.to(device), size)
    if pairs.ndim != 2 or len(pairs) != 2:
        raise ValueError(f"pairs must have shape (2, k), not {tuple(pairs.shape)}")
    return pairs


def optional_tensor(name: str, value: Any) -> Tensor | None:
    return None if value is None else checks.as_tensor(name, value)


def name_items(places: Sequence[int], count: int) -> str:
    listed = ", ".join(map(str, places[:_MOST_NAMED_ITEMS]))
    rest = f" and {len(places) - _MOST_NAMED_ITEMS} more" if len(places) > _MOST_NAMED_ITEMS else ""
    return f"item{'s' * (len(places) > 1)} {listed}{rest} of {count}"


def warn_of_items(name: str, statuses: Sequence[Status], measure: str, errors: Sequence[float], tol: float) -> None:
    """One warning for each way in which items of a batch have failed."""
    for status in dict.fromkeys(statuses):
        if status is not Status.CONVERGED:
            places = [place for place, own in enumerate(statuses) if own is status]
            what = f"{name}, on {name_items(places, len(statuses))}," if len(statuses) > 1 else name
            warn_short(what, status, measure, max(errors[place] for place in places), tol)


class Task(ABC):
    """One call of a layer. Whatever reads the input's values happens here, where no transform sees it."""

    @abstractmethod
    def solved(self, start: Tensor | None) -> Sequence[Tensor]:
        """The outputs, and then the optimal dual."""

    @abstractmethod
    def outputs(self, dual: Tensor) -> Sequence[Tensor]:
        """At the optimal dual, and differentiable in the input."""

    @classmethod
    def solve(cls, *arguments: Any) -> Sequence[Tensor]:
        return cls(*arguments[:-1]).solved(arguments[-1])

    @classmethod
    def recorded(cls, *arguments: Any) -> Sequence[Tensor]:
        return cls(*arguments[:-1]).outputs(arguments[-1])

    @classmethod
    def call(cls, *arguments: Any) -> Sequence[Tensor]:
        """For a layer that is no registered operator."""
        return Opaque(modes.isolated(cls.solve), cls.recorded, is_solver=True)(*map(modes.saveable, arguments))


class DualTask(Task):
    """Its forward pass finds the dual, and then takes the outputs as its derivatives do."""

    @abstractmethod
    def dual(self, start: Tensor | None) -> Tensor:
        """The optimal one."""

    def solved(self, start: Tensor | None) -> Sequence[Tensor]:
        dual = self.dual(start)
        return *self.outputs(dual), dual


class SolverLayer(WithOptionalParameters):
    """A module whose output is the solution of a regularized problem.

    Only β times the cost matters to the solution. So a learnable β multiplies the cost and divides the optimum, around
    a solve at β = 1, and autograd does the rest.
    """

    def __init__(
        self,
        beta: float | Tensor,
        *,
        estimator: Estimator | None = None,
        tol: float | None = None,
        max_steps: int = 1000,
        seed: int = 0,
        warm_start: bool = False,
    ) -> None:
        super().__init__()
        self.beta = checked_beta(beta)
        self.estimator = check_estimator(estimator)
        warn_of_constants(type(self).__name__, probes=getattr(estimator, "probes", None), tol=tol)
        self.tol = None if tol is None else checks.positive("tol", tol, or_zero=True)
        self.max_steps = checks.integer("max_steps", max_steps)
        self.seed = checks.integer("seed", seed, minimum=0)
        self.warm_start = warm_start
        # They are only a starting point, and so no part of the state_dict.
        self._last_duals: dict[str, Tensor] = {}

    def extra_repr(self) -> str:
        return f"beta={'learnable' if isinstance(self.beta, Tensor) else self.beta}" + (
            f", estimator={self.estimator}" if self.estimator else ""
        )

    @property
    def _solver_beta(self) -> float:
        return 1.0 if isinstance(self.beta, Tensor) else self.beta

    def _times_beta(self, cost: Tensor) -> Tensor:
        """The cost that the solver sees. An infinite one stays out of β's gradient."""
        if not isinstance(self.beta, Tensor):
            return cost
        cost = cost.to(checks.working_dtype(cost))
        return torch.where(cost.isinf(), cost, present_beta(self.beta, cost) * cost.masked_fill(cost.isinf(), 0))

    def _over_beta(self, optimum: Tensor) -> Tensor:
        return optimum / present_beta(self.beta, optimum) if isinstance(self.beta, Tensor) else optimum

    def _settings(self) -> Settings:
        return Settings(type(self).__name__, self._solver_beta, self.estimator, self.tol, self.max_steps, self.seed)

    def _solve(self, solver: Function, *arguments: Any) -> list[Tensor]:
        *outputs, dual = solver(*arguments, self._last_duals.get("start") if self.warm_start else None)
        if self.warm_start and not modes.is_transformed():
            # A transform's tensors must not outlive it.
            self._last_duals["start"] = dual
        return outputs
