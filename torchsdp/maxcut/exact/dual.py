"""The tightened relaxation of one dense graph, in its dual form.

For multipliers y and γ ≥ 0, let Z = Diag y + W/4 − Σ γ_t T_t. For any positive diagonal D, no cut then exceeds

    ΣW/4 + Σy + Σ γ_t (k_t − 1)/2 − Tr D × λ_min(D^-½ Z D^-½).

D holds the norms of W's rows, so that hubs, such as the node that carries a QUBO's fields, do not stretch the spectrum.
"""

import math
from typing import NamedTuple

import numpy as np
import torch

from ...kernels.simd import LINE_BYTES, aligned
from ...linalg.blocks import Blocks
from ...linalg.proofs.dense import eigensolver_bound
from ...runtime.arithmetic import EPSILON
from .compiled_dual import Constraints, Matrices, Plan, minimize, spectral_radius, top_of_spectrum
from .compiled_inequalities import LONGEST, lay_out, subtract_from, total_response
from .compiled_power import TILE_ROWS
from .settings import SETTINGS

Array = np.ndarray
_MOST_PAIRS = LONGEST * (LONGEST - 1) // 2


class Multipliers(NamedTuple):
    """y, the inequalities as `compiled_inequalities` writes them, and their γ."""

    diagonal: Array
    inequalities: Array
    weights: Array


class Round(NamedTuple):
    """Where some steps on the dual have led."""

    multipliers: Multipliers
    estimate: float  # It is near the bound that the multipliers would prove.
    loss: float  # About this much of the estimate is owed to the smoothing.
    slacks: Array  # These are the inequalities' values at X.
    correlations: Array  # This is X, scaled to a unit diagonal, as a padded float32 matrix.
    work: float


def padded_matrix(size: int, dtype: type) -> Array:
    """Zeros. A row is an odd number of vectors, so that a column's entries do not compete for one set of the cache."""
    lanes = LINE_BYTES // np.dtype(dtype).itemsize
    stride = (-(-size // lanes) | 1) * lanes
    rows = -(-size // TILE_ROWS) * TILE_ROWS
    return aligned(rows * stride, dtype, np.zeros).reshape(rows, stride)


class Dual:
    """Every bound has `offset` added. `scale` is Tr D, which is about twice the best cut's lead on the mean one."""

    def __init__(self, weights: Array, offset: float, random: np.random.Generator) -> None:
        self.size = len(weights)
        self._weights = weights
        self._random = random
        norms = np.sqrt(np.square(weights).sum(1))
        norms = np.maximum(norms, SETTINGS.least_row_norm * norms.mean())
        self.scale = float(norms.sum())
        self._scales = norms**-0.5
        self._constant = offset + float(weights.sum()) / 4
        self._matrices: Matrices | None = None

    def first_multipliers(self) -> Multipliers:
        """They make Z semidefinite, with no inequalities."""
        lowest = float(torch.linalg.eigvalsh(torch.from_numpy(self._scaled(self._weights / 4)))[0])
        return Multipliers(-lowest / self._scales**2, np.empty((0, LONGEST), np.int16), np.empty(0))

    def value(self, multipliers: Multipliers) -> float:
        """The bound, if the least eigenvalue of Z is 0."""
        sides = (multipliers.inequalities >= 0).sum(1) // 2
        return self._constant + float(multipliers.diagonal.sum() + (sides * multipliers.weights).sum())

    def improved(self, start: Multipliers, guess: Array, smoothing: float, goal: float, evaluations: int) -> Round:
        """Steps of L-BFGS at β = Tr D / `smoothing`. They end early if the bound is sure to be below `goal`.

        `guess` is an X near the solution, by which the steps are preconditioned. Zeros do no harm.
        """
        size = self.size
        beta = self.scale / smoothing
        dtype = np.float32 if beta <= SETTINGS.largest_float32_beta else np.float64
        matrices = self._workspace(dtype)
        rows = _empty_constraints(size, len(start.weights), dtype)
        responses = np.empty(start.inequalities.shape)
        norms = lay_out(start.inequalities, self._scales, guess, matrices.base.shape[1], rows, responses)
        rows.sides[:] /= self.scale
        own_diagonal = start.diagonal - total_response(size, start.inequalities, responses, start.weights)
        point = (np.concatenate([own_diagonal, start.weights]) * norms).astype(dtype)
        gradient = np.zeros_like(point)

        vectors = self._random.standard_normal((2, matrices.base.shape[1]), dtype)
        least_width = SETTINGS.width_margin * spectral_radius(size, rows, matrices, point, vectors)
        value = math.inf
        while value == math.inf:
            squarings = max(SETTINGS.least_squarings, math.ceil(math.log2(beta * least_width + 1)))
            width = 2**squarings / beta
            plan = Plan(
                squarings=squarings,
                width=width,
                first_scale=SETTINGS.first_step * size / beta,
                noise=SETTINGS.noise * float(np.finfo(dtype).eps) * width,
                goal=(goal - self._constant) / self.scale,
                evaluations=evaluations,
                memory=SETTINGS.memory,
            )
            value, spent = minimize(size, rows, matrices, plan, point, gradient)
            least_width = 2 * width

        top, mean = top_of_spectrum(size, matrices, vectors)
        # The power method errs low, and the largest eigenvalue is at least the mean one.
        top = max(top, mean)
        diagonal, weights = np.split(point / norms, [size])
        diagonal += total_response(size, start.inequalities, responses, weights)
        # This moves the top of M's spectrum to 0, where the next round expects it.
        diagonal += width * (top - 1) / self._scales**2
        multipliers = Multipliers(diagonal, start.inequalities, weights)
        products = squarings * size**3 * np.dtype(dtype).itemsize / 4
        return Round(
            multipliers=multipliers,
            estimate=self.value(multipliers),
            loss=self.scale * width * (top - mean),
            slacks=self.scale * (gradient * norms)[size:],
            correlations=_with_unit_diagonal(matrices.state[:size, :size]),
            work=spent * (products + SETTINGS.entry_work * int(rows.starts[-1])),
        )

    def proved_bound(self, multipliers: Multipliers) -> float:
        """It holds for any y and any γ ≥ 0, and allows for every rounding on the way from them."""
        diagonal, inequalities, weights = multipliers
        weights = np.maximum(weights, 0, dtype=np.float64)
        slack = self._weights / 4 + np.diag(diagonal)
        sides = subtract_from(slack, inequalities, weights)
        sizes = float(np.abs(self._weights).sum() / 2 + np.abs(diagonal).sum() + 2 * _MOST_PAIRS * weights.sum())
        if not math.isfinite(sizes):
            return math.inf
        blocks = Blocks(torch.zeros(self.size, dtype=torch.int64, device="cpu"))
        lowest = eigensolver_bound(torch.from_numpy(self._scaled(slack)).flatten(), blocks, math.inf)
        shift = -lowest * float((self._scales**-2).sum())
        # No sum here has more terms than this. An error in Z changes xᵀZx by at most the sum of its entries.
        terms = _MOST_PAIRS * len(weights) + self.size**2 + 16
        rounding = EPSILON * (terms * (sizes + abs(shift)) + 4 * abs(self._constant))
        return self._constant + float(diagonal.sum()) + sides + shift + rounding

    def _scaled(self, matrix: Array) -> Array:
        return matrix * np.outer(self._scales, self._scales)

    def _workspace(self, dtype: type) -> Matrices:
        if self._matrices is None or self._matrices.cost.dtype != dtype:
            self._matrices = Matrices(*(padded_matrix(self.size, dtype) for _ in range(4)))
            self._matrices.cost[: self.size, : self.size] = self._scaled(-self._weights / 4)
        return self._matrices


def _empty_constraints(size: int, inequalities: int, dtype: type) -> Constraints:
    entries = size + (_MOST_PAIRS + LONGEST) * inequalities
    count = size + inequalities
    return Constraints(
        np.empty(count + 1, np.uint32), np.empty(entries, np.uint32), np.empty(entries, dtype), np.empty(count, dtype)
    )


def _with_unit_diagonal(state: Array) -> Array:
    size = len(state)
    scales = np.maximum(state.diagonal(), 1e-30) ** -0.5
    result = padded_matrix(size, np.float32)
    np.multiply(state * scales, scales[:, None], out=result[:size, :size])
    return result
