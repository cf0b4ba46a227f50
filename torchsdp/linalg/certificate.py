"""Proved lower bounds on the smallest eigenvalue, rounding error included. Operators are float64."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..kernels import Pattern, Series
from .blocks import Blocks
from .chebyshev import apply_series
from .expm import frobenius
from .lanczos import Lanczos
from .operators import Operator, SparseOperator

EPSILON = torch.finfo(torch.float64).eps
FAILURE_PROBABILITY = 1e-9
_CHEAP_FACTORIZATION = 2500**3  # Σ size³ over the blocks
_MOST_DENSE_ENTRIES = 6000**2
_CUBES_PER_ENTRY = 100  # Cholesky gets through this much of Σ size³ while the kernel handles one entry
_SMALL_BLOCK = 128  # up to here, all eigenvalues cost less than searching for a shift
_CHEAPER_THAN_LANCZOS = 500**3
_COLUMNS = 16
HIGHEST_DEGREE = 50_000


class EigenvalueBound(NamedTuple):
    value: float
    failure_probability: float  # 0 for a deterministic proof


class Certifier:
    """Bounds λ_min any number of times, with FAILURE_PROBABILITY shared among all the tries."""

    def __init__(self, blocks: Blocks, seed: int = 0) -> None:
        self._blocks = blocks
        self._generator = np.random.default_rng([seed, 0xB0D])  # a stream that nothing else draws from
        self._tries = 0
        self.deterministic = blocks.cubes <= _CHEAP_FACTORIZATION
        self.needs_estimate = not (self.deterministic and blocks.largest <= _SMALL_BLOCK)

    @classmethod
    def for_pattern(cls, pattern: Pattern, seed: int = 0) -> "Certifier":
        """For operators on this pattern. Its components can be factored one by one."""
        size = pattern.shape[0]
        return cls(
            Blocks.single(size, pattern.rows.device) if size <= _SMALL_BLOCK else Blocks.components(pattern), seed
        )

    def _factoring_is_faster(
        self, operator: Operator, enclosure: tuple[float, float] | None, slack: float, highest_degree: int
    ) -> bool:
        """True for dense graphs and for very small slack, where the polynomial's work exceeds Cholesky's."""
        if self._blocks.length > _MOST_DENSE_ENTRIES:
            return False
        if enclosure is None:
            return True
        entries = (
            len(operator.matrix.pattern) + 4 * operator.size
            if isinstance(operator, SparseOperator)
            else operator.size**2
        )
        degree = min(4 * math.sqrt((enclosure[1] - enclosure[0]) / max(slack, 1e-300)), highest_degree)
        return self._blocks.cubes < _CUBES_PER_ENTRY * degree * entries

    @torch.no_grad()
    def bound(
        self, operator: Operator, slack: float, estimate: float | None = None, highest_degree: int = HIGHEST_DEGREE
    ) -> EigenvalueBound:
        """A lower bound on λ_min, about `slack` below it if `estimate` is good. It holds for any estimate."""
        if not self.needs_estimate or (estimate is None and self._blocks.cubes <= _CHEAPER_THAN_LANCZOS):
            return EigenvalueBound(_dense_bound(operator.to_blocks(self._blocks), self._blocks, slack), 0.0)
        enclosure = operator.enclosure()
        if estimate is None:
            width = enclosure[1] - enclosure[0] if enclosure else 1e4 * slack
            steps = min(math.sqrt(width / max(slack, 1e-300)) + 20, 1000, highest_degree)
            estimate = Lanczos(operator).advance(int(steps)).lowest
        if self.deterministic or self._factoring_is_faster(operator, enclosure, slack, highest_degree):
            flat = operator.to_blocks(self._blocks)
            value = _factorization_bound(flat, self._blocks, estimate, slack)
            return EigenvalueBound(value if value > -math.inf else _dense_bound(flat, self._blocks, slack), 0.0)
        if enclosure is None:
            return EigenvalueBound(-math.inf, 0.0)
        self._tries += 1
        probability = FAILURE_PROBABILITY / (self._tries * (self._tries + 1))
        rounding = _rounding(operator) * max(map(abs, enclosure))
        low, high = enclosure[0] - rounding, enclosure[1] + rounding
        if not low < estimate < high:
            return EigenvalueBound(low, 0.0)
        probes = torch.from_numpy(self._generator.standard_normal((operator.size, _COLUMNS))).to(operator.device)
        value = growth_bound(operator, probes, (low, estimate, high), slack, probability, highest_degree) - rounding
        return EigenvalueBound(value, FAILURE_PROBABILITY) if value > low else EigenvalueBound(low, 0.0)


def _rounding(operator: Operator) -> float:
    """A bound on the relative rounding error of one product: machine epsilon per term of the longest sum."""
    terms = operator.size
    if isinstance(operator, SparseOperator) and operator.matrix.low_rank is None:
        terms = int(operator.matrix.pattern.offsets.diff().max())
    return (terms + 8) * EPSILON


def _dense_bound(flat: Tensor, blocks: Blocks, slack: float) -> float:
    """λ_min from a dense eigensolver, less a generous allowance for its backward error.

    Where that allowance exceeds `slack`, Cholesky's smaller one may prove more.
    """
    lowest, highest = torch.stack(blocks.eigenvalues(flat).aminmax()).tolist()
    allowance = 8 * (blocks.largest + 4) * EPSILON * max(abs(lowest), abs(highest))
    if allowance <= slack:
        return lowest - allowance
    return max(lowest - allowance, _factorization_bound(flat, blocks, lowest, allowance / 256))


def _factorization_bound(flat: Tensor, blocks: Blocks, estimate: float, slack: float) -> float:
    """A shift at which Cholesky succeeds, or −∞. It then factors a matrix within (n + 1)·ε/2·trace of the true one."""
    for widening in (1, 4, 32):
        shift = estimate - widening * slack
        shifted = blocks.split(flat.index_add(0, blocks.diagonal_position, flat.new_full((blocks.size,), -shift)))
        if not any(bool(torch.linalg.cholesky_ex(batch).info.any()) for batch in shifted):
            trace = max(float(batch.diagonal(dim1=1, dim2=2).sum(1).max()) for batch in shifted)
            return shift - (blocks.largest + 4) * EPSILON * (trace + abs(shift))
    return -math.inf


def growth_bound(
    operator: Operator,
    probes: Tensor,
    interval: tuple[float, float, float],
    slack: float,
    probability: float,
    highest_degree: int,
) -> float:
    """Bound λ_min by how much a Chebyshev polynomial on [estimate, high] grows fresh Gaussian probes Z.

    `interval` is (low, estimate, high), with the spectrum inside [low, high]. For the lowest eigenvector u,
    ‖T_k(H) Z‖ ≥ |T_k(λ_min)| ‖Zᵀu‖, and ‖Zᵀu‖² is χ², so it exceeds its `probability` quantile.
    """
    from scipy.special import gammaincinv

    low, estimate, high = interval
    centre, radius = (estimate + high) / 2, (high - estimate) / 2
    overlap, norm = math.sqrt(2 * gammaincinv(probes.shape[1] / 2, probability)), frobenius(probes)
    # Each step errs by at most this share of its input, and the errors add up over degree²/2 paths.
    step_error = _rounding(operator) * (4 * max(abs(low), abs(high)) / radius + 4)
    wanted = math.log(2 * norm / overlap) / math.sqrt(2 * max(slack / radius, 1e-16))
    degree = int(min(wanted + 2, highest_degree, math.sqrt(overlap / (4 * step_error * norm))))
    while degree >= 2:
        grown = frobenius(apply_series(operator, Series((0.0,) * degree + (1.0,), centre, radius), probes))
        if math.isfinite(grown):
            growth = grown * (1 + 1e-6) / (overlap - 2 * step_error * degree**2 * norm)
            return centre - radius * math.cosh(math.acosh(max(growth, 1.0)) / degree)
        degree //= 8  # overflow: the estimate was far off. The same event on ‖Zᵀu‖ covers every degree.
    return low
