"""Marginals that are held by penalties: ρ₁ KL(π1 ‖ μ) + ρ₂ KL(πᵀ1 ‖ ν) (Chizat, Peyré, Schmitzer and Vialard, 2018).

Here KL(p ‖ q) = Σ p log(p/q) − p + q, and the entropy is KL(π ‖ μνᵀ)/β. The plan's shape and its mass separate. With
marginals and a plan of mass 1, and φ the rows' soft c-transform of ψ, the optimum is

    U = max over ψ of soft_mean(μ, φ, ρ₁ + 1/β) + soft_mean(ν, ψ, ρ₂).

As in balanced transport, a constant added to ψ changes nothing. So scaling has no slow mode in which mass is found
(Séjourné, Vialard and Peyré, 2022), and the mass follows from U in closed form.
"""

import math
import numbers
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..core.evaluation import inner
from ..runtime import checks
from .costs import safe_log

# Exponents are capped here, which leaves room below the overflow at 709 for sums and products.
_HIGHEST_EXPONENT = 600.0


class Penalties(NamedTuple):
    """ρ for each marginal. An infinite one holds it exactly."""

    rows: float = math.inf
    columns: float = math.inf


BALANCED = Penalties()


def checked_penalties(unbalanced: Any) -> Penalties:
    if unbalanced is None:
        return BALANCED
    if hasattr(unbalanced, "tolist"):
        unbalanced = unbalanced.tolist()
    pair = unbalanced if isinstance(unbalanced, tuple | list) else (unbalanced, unbalanced)
    if len(pair) != 2:
        raise ValueError(f"unbalanced must be one number, or a pair for the rows and the columns, not {unbalanced!r}")

    def checked(rho: Any) -> float:
        return math.inf if isinstance(rho, numbers.Real) and rho == math.inf else checks.positive("unbalanced", rho)

    return Penalties(*map(checked, pair))


def soft_mean(weights: Tensor, values: Tensor, rho: float) -> Tensor:
    """−ρ log Σ w exp(−v/ρ) for weights of sum 1. It tends to their plain mean as ρ grows."""
    if rho == math.inf:
        return inner(weights, values)
    rough = -rho * (safe_log(weights) - values / rho).logsumexp(-1).detach()
    # That has the error ρ times the rounding unit, which one correction removes.
    return rough - rho * inner(weights, _relative_change(values - rough[..., None], rho)).log1p()


def weight_slopes(weights: Tensor, values: Tensor, rho: float) -> Tensor:
    """The gradient of `soft_mean` in the weights, up to a constant."""
    if rho == math.inf:
        return values
    return -rho * _relative_change(values - soft_mean(weights, values, rho)[..., None], rho)


def _relative_change(values: Tensor, rho: float) -> Tensor:
    return (values / -rho).clamp(max=_HIGHEST_EXPONENT).expm1()


def _scalar_divergence(log_ratio: Tensor) -> Tensor:
    """KL(r ‖ 1), without the cancellation near r = 1 that a large ρ would magnify."""
    return log_ratio * log_ratio.exp() - log_ratio.expm1()


@dataclass(frozen=True, eq=False)
class SoftMarginals:
    """`mu`, `nu` and their `masses` are as given. The other two count only points that an allowed pair reaches."""

    penalties: Penalties
    mu: Tensor
    nu: Tensor
    masses: tuple[Tensor, Tensor]
    row_mass: Tensor
    column_mass: Tensor

    def _log_ratios(self, unit_optimum: Tensor, beta: float) -> tuple[Tensor, Tensor]:
        """The logarithms of the best plan's mass over the rows' mass, and over the columns'."""
        rho_rows, rho_columns = self.penalties
        imbalance = (self.column_mass / self.row_mass).log()
        if rho_rows == math.inf:
            return torch.zeros_like(imbalance), -imbalance
        if rho_columns == math.inf:
            return imbalance, torch.zeros_like(imbalance)
        pull = rho_columns * imbalance + self.column_mass.log() / beta - unit_optimum
        to_rows = pull / (rho_rows + rho_columns + 1 / beta)
        return to_rows, to_rows - imbalance

    def plan_mass(self, unit_optimum: Tensor, beta: float) -> Tensor:
        return self.row_mass * self._log_ratios(unit_optimum, beta)[0].exp()

    def optimum(self, unit_optimum: Tensor, beta: float) -> Tensor:
        """The given problem's optimum, from U. It grows with U, so a bound gives a bound. β may be infinite."""
        ratios = self._log_ratios(unit_optimum, beta)
        given = self.masses
        reached = self.row_mass, self.column_mass
        value = self.plan_mass(unit_optimum, beta) * unit_optimum
        for rho, ratio, whole, part in zip(self.penalties, ratios, given, reached, strict=True):
            if rho < math.inf:
                value = value + rho * (part * _scalar_divergence(ratio) + (whole - part))
        product = self.row_mass * self.column_mass
        entropy = product * _scalar_divergence(ratios[0] - self.column_mass.log()) + (given[0] * given[1] - product)
        return value + entropy / beta

    def best_shift(self, row_mean: Tensor, column_mean: Tensor) -> Tensor:
        """What to add to φ and take from ψ, which have these soft means, so that they prove the most."""
        to_rows, to_columns = self._log_ratios(row_mean + column_mean, math.inf)
        if self.penalties.rows < math.inf:
            return -self.penalties.rows * to_rows - row_mean
        return self.penalties.columns * to_columns + column_mean

    def penalty(self, rows: Tensor, columns: Tensor) -> Tensor:
        """ρ₁ KL(rows ‖ μ) + ρ₂ KL(columns ‖ ν), without the sides that are held exactly."""
        total = torch.zeros_like(self.row_mass)
        for rho, sums, wanted in zip(self.penalties, (rows, columns), (self.mu, self.nu), strict=True):
            if rho < math.inf:
                ratios = (safe_log(sums) - safe_log(wanted)).clamp(-_HIGHEST_EXPONENT, _HIGHEST_EXPONENT)
                total += rho * inner(wanted, _scalar_divergence(ratios))
        return total
