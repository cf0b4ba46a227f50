"""A layer's options, and the forward solve that they describe."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ..core.evaluation import Evaluation
from ..core.exact import Exact
from ..core.free_energy import LARGEST_DEFAULT_EXACT, Estimator
from ..core.problem import Problem
from ..core.rules.anderson import Anderson
from ..core.rules.base import Rule
from ..core.rules.newton import Newton
from ..core.sampled import Sampled
from ..core.schedule import Annealing
from ..core.state import Fit
from ..core.trainer import Trainer
from ..kernels import Pattern
from ..runtime.memory import total_memory
from ..runtime.status import Status, warn_short
from .implicit import OptimalityCondition

# With this many probes the noise in X is near a tenth, which training tolerates.
DEFAULT_PROBES = 128
# The default tolerance in float64 is fine enough for gradcheck.
_DOUBLE_TOL = 1e-11
# In float32 it is at that type's rounding.
_SINGLE_TOL = 1e-7
# With probes in float32 it is at the kernel's rounding.
_SAMPLED_TOL = 1e-4
# The polynomial's error is this share of the tolerance, so that it does not look like a residual.
_EXPANSION_SHARE = 1e-3
# That error stays between these two.
_FINEST_EXPANSION = 1e-14
_ROUGHEST_EXPANSION = 1e-7
# A gradient rougher than this is not worth its solve.
_ROUGHEST_BACKWARD = 1e-3
# The probes get this share of the memory. Backward holds them all, so smaller chunks would only be computed again.
_MEMORY_SHARE = 0.3
# Anderson's acceleration mixes this many steps, which pays at the layers' tight tolerances.
_DEPTH = 20
# Each stage multiplies β by this. Newton's method recovers from long jumps.
_EXACT_GROWTH = 4
# Scaling does not, so with probes the factor is this.
_SAMPLED_GROWTH = 2
# Bolder steps that need more than this many are no faster than plain ones.
_BOLD_STEPS = 150
# A stage ends after these steps or at this error. It is rough, since it only gives the next one its start.
_STAGE_STEPS = 20
_STAGE_TOL = 0.3


@dataclass(frozen=True)
class Settings:
    name: str
    beta: float
    estimator: Estimator | None
    tol: float | None
    max_steps: int
    seed: int = 0

    def resolved(self, size: int, dtype: torch.dtype, device: torch.device, probes: int = DEFAULT_PROBES) -> "Solver":
        """For blocks of `size` rows and the user's `dtype`. The expansion is far more accurate than the solve."""
        estimator = self.estimator or (Exact() if size <= LARGEST_DEFAULT_EXACT else Sampled(probes))
        is_double = dtype == torch.float64
        is_exact = isinstance(estimator, Exact)
        default = _DOUBLE_TOL if is_double else _SINGLE_TOL if is_exact else _SAMPLED_TOL
        tol = default if self.tol is None else self.tol
        if isinstance(estimator, Sampled):
            expansion = 0.0 if is_double else min(_EXPANSION_SHARE * tol, _ROUGHEST_EXPANSION)
            memory = estimator.memory or total_memory(device) * _MEMORY_SHARE
            estimator = dataclasses.replace(estimator, fixed=True, tol=max(expansion, _FINEST_EXPANSION), memory=memory)
        return Solver(self.name, self.beta, estimator, tol, self.max_steps, self.seed)


@dataclass(frozen=True)
class Solver(Settings):
    estimator: Estimator
    tol: float

    @property
    def is_exact(self) -> bool:
        return isinstance(self.estimator, Exact)

    def backward_tol(self, dtype: torch.dtype) -> float:
        return min(max(self.tol, 10 * torch.finfo(dtype).eps), _ROUGHEST_BACKWARD)

    def in_working_dtype(self, pattern: Pattern, values: Tensor) -> Tensor:
        """The cost's values, widened on the exact path, and where βH's rounding error would exceed the tolerance."""
        error = torch.finfo(values.dtype).eps * self.beta * float(pattern.row_sums(values.detach().abs()).max())
        return values if not self.is_exact and 2 * error <= self.tol else values.double()

    def warn_short(self, status: Status, error: float) -> None:
        warn_short(self.name, status, "feasibility error", error, self.tol)

    def fit(
        self,
        problem: Problem,
        start: Tensor | None,
        scale: float,
        rule: Rule | None = None,
        *,
        bolder: Problem | None = None,
    ) -> Fit:
        """`scale` is the cost's size, which sets where annealing starts.

        A `start` that fits is tried first, and then a `bolder` form of the problem, whose steps may fail.
        """
        rule = rule or (Newton() if self.is_exact else Anderson(depth=_DEPTH))
        factor = _EXACT_GROWTH if self.is_exact else _SAMPLED_GROWTH
        stages = round(math.log(max(self.beta * scale / factor, 1), factor))
        steps = max(1, min(_STAGE_STEPS, self.max_steps // _STAGE_STEPS))
        schedule = Annealing(start=self.beta / factor**stages, factor=factor, steps=steps, tol=_STAGE_TOL)
        trainer = functools.partial(
            Trainer, beta=self.beta, estimator=self.estimator, rule=rule, tol=self.tol, seed=self.seed
        )
        quick_steps = self.max_steps if bolder is None else min(self.max_steps, _BOLD_STEPS)
        attempts: list[tuple[Problem, Tensor | None, Trainer]]
        attempts = [] if bolder is None else [(bolder, None, trainer(max_steps=quick_steps, schedule=schedule))]
        if start is not None and start.shape == problem.target.shape:
            attempts.insert(0, (bolder or problem, start, trainer(max_steps=quick_steps)))
        fit = None
        for form, init, each in attempts:
            with contextlib.suppress(ValueError):
                # λ ran off. An error of the input itself comes again below.
                fit = each.fit(form, init=init, warn=False)
                if fit.status in (Status.CONVERGED, Status.INTERRUPTED):
                    break
        if fit is None or fit.status not in (Status.CONVERGED, Status.INTERRUPTED):
            fit = trainer(max_steps=self.max_steps, schedule=schedule).fit(problem, warn=False)
        if fit.status is Status.INTERRUPTED:
            # A training loop must stop, not carry on with half a solve.
            raise KeyboardInterrupt
        if not fit.converged:
            self.warn_short(fit.status, fit.feasibility)
        return fit

    def _condition(self, build: Callable[..., Problem], dtype: torch.dtype) -> OptimalityCondition:
        return OptimalityCondition(build, self.beta, self.estimator, self.seed, self.backward_tol(dtype), self.name)

    def attach(self, build: Callable[..., Problem], dual: Tensor, *parameters: Tensor) -> Tensor:
        """The optimal dual of `build(*parameters)`, differentiable in the parameters."""
        return self._condition(build, dual.dtype).attach(dual, *parameters)

    def attached(self, build: Callable[..., Problem], dual: Tensor, *parameters: Tensor) -> tuple[Tensor, Evaluation]:
        """As `attach`, with the evaluation there."""
        dual = self.attach(build, dual, *parameters)
        return dual, self._condition(build, dual.dtype).at(dual, *parameters)[1]
