"""The action of the matrix exponential, by Chebyshev expansion (Trefethen, 2019).

If the spectrum of H lies in c ± r, then exp(tH) = exp(tc) · (I₀(tr) + 2 Σ_k I_k(tr) T_k((H − c)/r)), with the modified
Bessel functions I_k and the Chebyshev polynomials T_k. The steps are:

1. Estimate the ends of the spectrum by Lanczos, and widen them by a margin.
2. Cut the series off where its tail is below the tolerance.
3. Apply it by Clenshaw's recurrence. If the result grows, an eigenvalue was missed, so widen the interval and repeat.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..kernels import Series
from ..runtime import checks
from ..runtime.arithmetic import full_precision
from ..runtime.types import ArrayLike, MatrixLike
from .chebyshev import apply_series
from .lanczos import Lanczos
from .operators import Operator, as_operator

_DEFAULT_TOL = {torch.float32: 1e-6, torch.float64: 1e-13}
# SciPy's Bessel functions give up beyond this |t|·r, at a degree of some 200,000.
_LARGEST_ARGUMENT = 1e9


@dataclass(frozen=True)
class IntervalSettings:
    """How the interval that holds the spectrum is found."""

    # This many Lanczos steps give a first guess at the degree.
    first_steps: int = 12
    # By this many steps the ends are found, however high the degree is.
    max_steps: int = 2000
    # Ritz values lie inside the spectrum, so each end is moved out by this share of the width. Each retry doubles it.
    margin: float = 0.01
    # Room δ at the end where exp(tx) is largest costs a factor exp(|t|δ) in accuracy. There, |t|δ is at most this many
    # times the margin, which is a quarter at first.
    dominant_end_loss: float = 25
    # Each end also moves by this over |t|, which costs nothing and gives a multiple of I an interval.
    least_room: float = 1e-3
    # After this many tries the interval is five times the spectrum, so the fault lies elsewhere.
    max_tries: int = 8
    # Each retry runs this many more Lanczos steps than the last, from the direction that grew.
    retry_steps: int = 40


SETTINGS = IntervalSettings()

SeriesApplier = Callable[[Operator, Series, Tensor], Tensor]


class ScaledAction(NamedTuple):
    """exp(tH) Z = exp(log_scale) · values. The values are no larger than Z, so neither part overflows."""

    values: Tensor
    log_scale: float


def exponential_series(low: float, high: float, t: float, tol: float) -> tuple[Series, float]:
    """The series within `tol` of exp(t·x − log_scale) on [low, high], whose largest value there is 1."""
    from scipy.special import ive

    centre = (low + high) / 2
    radius = (high - low) / 2
    argument = abs(t) * radius
    if argument > _LARGEST_ARGUMENT:
        raise ValueError(f"|t| times the spectrum's half-width is {argument:.3g}, too large; lower β or rescale")
    # The scaled coefficients fall like exp(−k²/2a) for the argument a, and faster than 1/eᵏ once k exceeds a.
    orders = np.arange(int(math.sqrt(2 * argument * math.log(2 / tol)) + math.log(2 / tol)) + 8)
    sizes = 2 * ive(orders, argument)
    sizes[0] /= 2
    tails = np.cumsum(sizes[::-1])
    count = max(2, int(np.count_nonzero(tails > tol)))
    coefficients = sizes[:count] * (-1.0 if t < 0 else 1.0) ** orders[:count]
    return Series(tuple(coefficients.tolist()), centre, radius), t * centre + argument


class MatrixExponential:
    """exp(tH), with its interval and degree settled once for any number of blocks."""

    def __init__(self, operator: Operator, t: float, tol: float | None = None) -> None:
        self.operator = operator
        self._t = t
        self._tol = min(_DEFAULT_TOL[operator.dtype] if tol is None else tol, 0.1)
        lanczos = Lanczos(operator)
        # With as many steps as the degree, Lanczos finds any eigenvalue that the polynomial could amplify.
        wanted_steps = SETTINGS.first_steps
        while lanczos.steps < wanted_steps:
            self._fit(*lanczos.advance(wanted_steps - lanczos.steps), margin=SETTINGS.margin)
            wanted_steps = min(self.series.degree - 2, SETTINGS.max_steps)

    def _fit(self, low: float, high: float, margin: float) -> None:
        """Set the series for an interval a little wider than these estimates of the spectrum's ends."""
        self._ends = low, high
        rounding = 16 * torch.finfo(self.operator.dtype).eps * max(abs(low), abs(high))
        room = margin * (high - low) + rounding + SETTINGS.least_room / abs(self._t)
        dominant_room = min(room, SETTINGS.dominant_end_loss * margin / abs(self._t)) + rounding
        below, above = (dominant_room, room) if self._t < 0 else (room, dominant_room)
        self.series, self.log_scale = exponential_series(low - below, high + above, self._t, self._tol)

    @full_precision()
    def apply(self, probes: Tensor, applier: SeriesApplier = apply_series) -> ScaledAction:
        """The series is at most 1 on its interval, so growth beyond rounding shows an eigenvalue outside."""
        largest_norm = (1.01 + self._tol) * frobenius(probes)
        for attempt in range(1, SETTINGS.max_tries + 1):
            values = applier(self.operator, self.series, probes)
            if frobenius(values) <= largest_norm:
                return ScaledAction(values, self.log_scale)
            # The columns that grew point along the eigenvector that was missed.
            grown = values.detach().sum(1)
            start = grown / grown.abs().max() if bool(grown.isfinite().all()) else probes.detach().sum(1)
            low, high = Lanczos(self.operator, start).advance(SETTINGS.retry_steps * attempt)
            self._fit(min(low, self._ends[0]), max(high, self._ends[1]), margin=SETTINGS.margin * 2**attempt)
        raise ValueError("the Chebyshev recurrence keeps growing: the operator is not symmetric and finite")


def frobenius(block: Tensor) -> float:
    """Summed by rows and then in float64, since one long float32 sum loses digits."""
    return float(torch.linalg.vector_norm(torch.linalg.vector_norm(block.detach(), dim=1).double()))


@full_precision()
def scaled_expm_action(
    H: MatrixLike | Operator, Z: ArrayLike, *, t: float = 1.0, tol: float | None = None
) -> ScaledAction:
    """exp(tH) Z with its size split off as a logarithm, for any t.

    Args:
        H, Z, t, tol: as for `expm_action`.

    Example:
        >>> values, log_scale = ts.scaled_expm_action(torch.eye(2).double(), torch.ones(2), t=5000)
        >>> (values.log() + log_scale).round().tolist()
        [5000.0, 5000.0]
    """
    operator = as_operator(H, "H")
    block = checks.as_float("Z", Z, operator.dtype, None if isinstance(Z, Tensor) else operator.device)
    if block.is_sparse or block.ndim not in (1, 2) or len(block) != operator.size:
        raise ValueError(f"Z must be a dense vector or matrix of {operator.size} rows, not {tuple(block.shape)}")
    if block.device != operator.device:
        raise ValueError(f"H is on {operator.device} but Z is on {block.device}")
    if not math.isfinite(t):
        raise ValueError(f"t must be finite, not {t}")
    tol = None if tol is None else checks.positive("tol", tol)
    largest = float(block.detach().abs().max()) if block.numel() else 0.0
    if t == 0 or block.numel() == 0:
        return ScaledAction(block.clone(), 0.0)
    # A very large or small Z is scaled, so that its squared norm stays in range.
    unit = largest if largest and not 1e-6 < largest < 1e6 else 1.0
    probes = block.reshape(len(block), -1)
    action = MatrixExponential(operator, float(t), tol).apply(probes if unit == 1 else probes / unit)
    return ScaledAction(action.values.view(block.shape), action.log_scale + math.log(unit))


def expm_action(H: MatrixLike | Operator, Z: ArrayLike, *, t: float = 1.0, tol: float | None = None) -> Tensor:
    """exp(tH) Z for a symmetric H, differentiable in H's values and in Z.

    Args:
        H: a dense, COO or CSR tensor, a SciPy matrix or a `MatrixFree`.
        Z: a vector or a block of them.
        t: a real number.
        tol: the error is about tol · ‖exp(tH)‖₂ · ‖Z‖. By default 1e-6 in float32 and 1e-13 in float64.

    Example:
        >>> ts.expm_action(1 - torch.eye(2), torch.tensor([1.0, 0.0]))  # cosh 1 and sinh 1
        tensor([1.5431, 1.1752])
    """
    values, log_scale = scaled_expm_action(H, Z, t=t, tol=tol)
    largest = float(values.detach().abs().max()) if values.numel() else 0.0
    limit = math.log(torch.finfo(values.dtype).max)
    if log_scale < limit - 1 and (largest == 0 or log_scale + math.log(largest) < limit):
        return values * math.exp(log_scale)
    if largest and log_scale + math.log(largest) >= limit:
        raise ValueError(
            f"exp(tH) Z reaches e^{log_scale + math.log(largest):.0f}, beyond {values.dtype}; "
            "scaled_expm_action returns it with the size split off"
        )
    # The result is in range though its scale is not, so the scale is applied in two halves.
    half = math.exp(min(log_scale / 2, limit - 1))
    return values * half * half
