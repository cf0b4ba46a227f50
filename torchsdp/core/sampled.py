"""The paper's trace estimator: W = exp(−βH/2) Z and X ≈ W Wᵀ/‖W‖²."""

import functools
import math
from collections.abc import Iterator
from dataclasses import KW_ONLY, dataclass

import torch
from torch import Tensor

from ..linalg.expm import MatrixExponential
from ..linalg.operators import Operator
from ..linalg.probes import rademacher
from ..linalg.psd import FactorGibbs, Piece
from ..runtime import checks
from ..runtime.memory import total_memory
from . import ranks
from .abilities import SharedProbes, offers
from .evaluation import Context, Evaluation
from .problem import Problem

# A chunk holds the probes, the result, and the recurrence's two terms.
_ARRAYS_PER_CHUNK = 4
# Chunks of more bytes are no faster, unless the result is read again.
_CPU_BUDGET = 2**30
# The CPU kernel takes this many probes together, which fill a cache line in float32.
_PANEL = 16


@dataclass(frozen=True, eq=False)
class Sampled:
    """The paper's trace estimator: W = exp(−βH/2) Z for random probes Z, and X ≈ W Wᵀ/‖W‖².

    Args:
        probes: how many ±1 vectors to draw, or an (n, S) tensor of given ones.
        fixed: use the same probes at every step, which makes the estimate a smooth deterministic map.
        tol: accuracy of the Chebyshev expansion.
        memory: bytes for the probe arrays; more probes than fit go in chunks. By default 1 GiB on a CPU,
            and a quarter of a GPU.
        distributed: split the probes across the ranks of the default torch.distributed group.

    Example:
        >>> fit = ts.Trainer(beta=2, estimator=ts.Sampled(32)).fit(ts.MaxCut(ts.erdos_renyi(100, 0.03)))
        >>> fit.gibbs.factor.shape
        torch.Size([100, 32])
    """

    probes: int | Tensor
    _: KW_ONLY
    fixed: bool = False
    tol: float = 1e-5
    memory: float | None = None
    distributed: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.probes, Tensor):
            checks.integer("probes", self.probes)
        elif self.probes.ndim != 2 or not checks.finite("probes", self.probes).any():
            raise ValueError(f"probes must be a count or a nonzero (n, S) tensor, not {tuple(self.probes.shape)}")
        checks.positive("tol", self.tol)
        if self.memory is not None:
            checks.positive("memory", self.memory)

    @property
    def count(self) -> int:
        return self.probes.shape[1] if isinstance(self.probes, Tensor) else int(self.probes)

    @property
    def is_deterministic(self) -> bool:
        return self.fixed or isinstance(self.probes, Tensor)

    def draw(self, problem: Problem | None, operator: Operator, context: Context, columns: range) -> Tensor:
        if isinstance(self.probes, Tensor):
            if len(self.probes) != operator.size:
                raise ValueError(f"probes must have {operator.size} rows, not {len(self.probes)}")
            return self.probes[:, columns.start : columns.stop].to(operator.device, operator.dtype)
        if context.cache.probes is not None and context.cache.probes[0] == columns:
            return context.cache.probes[1]
        rows = (
            problem.probe_rows()
            if offers(problem, SharedProbes)
            else torch.arange(operator.size, device=operator.device)
        )
        probes = rademacher(context.seed, 0 if self.fixed else context.step, rows, columns, operator.dtype)
        if self.fixed:
            context.cache.probes = columns, probes
        return probes

    def _chunks(self, operator: Operator, columns: range) -> list[range]:
        on_gpu = operator.device.type == "cuda"
        budget = self.memory or (total_memory(operator.device) / 4 if on_gpu else _CPU_BUDGET)
        width = max(1, int(budget / (_ARRAYS_PER_CHUNK * operator.size * operator.dtype.itemsize)))
        width -= width % _PANEL if width > _PANEL else 0
        return [columns[start : start + width] for start in range(0, len(columns), width)]

    def factors(
        self,
        problem: Problem | None,
        exponential: MatrixExponential,
        log_scale: float,
        context: Context,
        columns: range,
    ) -> Iterator[tuple[range, Tensor, float]]:
        """W chunk by chunk: the columns, their values, and the weight of their squares in units of e^(2·log_scale)."""
        for chunk in self._chunks(exponential.operator, columns):
            action = exponential.apply(self.draw(problem, exponential.operator, context, chunk))
            yield chunk, action.values, math.exp(2 * (action.log_scale - log_scale))

    def own_columns(self) -> range:
        """Those that this rank works on."""
        return ranks.share(self.count) if self.distributed else range(self.count)

    def evaluate(self, problem: Problem, dual: Tensor, beta: float, context: Context) -> Evaluation:
        operator = problem.operator(dual)
        exponential = MatrixExponential(operator, -beta / 2, self.tol)
        log_scale = exponential.log_scale
        everything = range(self.count)
        # The caller's context moves on.
        moment = Context(context.seed, context.step, cache=context.cache)
        pieces = functools.partial(self.factors, problem, exponential, log_scale, moment)

        # Row 0 sums the first half of the probes and row 1 the second, when noise is wanted.
        sums = [dual.new_zeros(len(dual) + 1), dual.new_zeros(len(dual) + 1)]
        half = self.count // 2 if context.wants_noise else 0
        held: Piece | None = None
        for chunk, piece, weight in pieces(self.own_columns()):
            cut = min(max(half - chunk.start, 0), len(chunk))
            for row, part in enumerate((piece[:, :cut], piece[:, cut:] if cut else piece)):
                if part.shape[1]:
                    gibbs = FactorGibbs.of(part, weight)
                    sums[row] = sums[row] + torch.cat([problem.constraint_values(gibbs), gibbs.diagonal().sum()[None]])
            held = (piece, weight) if chunk == everything else None
        if self.distributed:
            sums = list(ranks.add_up(torch.stack(sums))) if half else [sums[0], ranks.add_up(sums[1])]

        total = sums[0] + sums[1]
        trace = total[-1]
        noise = (sums[0][:-1] / sums[0][-1] - sums[1][:-1] / sums[1][-1]) / 2 if half else None

        def normalized() -> list[Piece] | Iterator[Piece]:
            if held is not None:
                return [(held[0], held[1] / trace)]
            return ((piece, weight / trace) for _, piece, weight in pieces(everything))

        free_energy = ((trace / self._mean_square(operator.size)).log() + 2 * log_scale) / beta
        return Evaluation(
            FactorGibbs(normalized, operator, (operator.size, self.count)),
            total[:-1] / trace,
            free_energy,
            False,
            noise,
        )

    def _mean_square(self, size: int) -> float:
        """‖Z‖²/n, by which ‖W‖² exceeds Tr exp(−βH) in expectation."""
        return float(self.probes.square().sum()) / size if isinstance(self.probes, Tensor) else self.count
