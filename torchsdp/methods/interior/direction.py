"""The HKM search direction (Helmberg, Rendl, Vanderbei and Wolkowicz, 1996; Kojima, Shindoh and Hara, 1997).

For a target T and residuals r, R and f, it solves

    A(ΔX) + B Δz = r,    Δy·A + ΔS = R,    Bᵀ Δy = f,    ΔX + X ΔS S⁻¹ = T,

and then makes ΔX symmetric. Eliminating ΔX and ΔS leaves the Schur matrix M_ij = A_i • X A_j S⁻¹.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from . import cone
from .iterate import PathPoint
from .settings import SETTINGS
from .system import NewtonSystem


class Direction(NamedTuple):
    pair: Tensor  # These are ΔX and ΔS.
    dual: Tensor
    free: Tensor
    relative_slack: Tensor  # This is ΔS S⁻¹, from which a corrector gets its second-order term.


class _Correction(NamedTuple):
    """A change of a direction that keeps its last three equations, and the `image` that it adds to the first."""

    image: Tensor
    primal: Tensor
    slack: Tensor
    dual: Tensor
    free: Tensor


class Linearization:
    """The equations at one point, factored once for all of a step's directions.

    The Schur matrix is built in `workspace`. A residual below `accuracy` is not worth refining.
    """

    def __init__(self, point: PathPoint, workspace: Tensor, accuracy: float) -> None:
        form = point.data.form
        self._point = point
        self._form = form
        self._X = point.pair[0]
        self.slack_inverse = cone.slack_inverse(form.blocks, point.factors)
        self.system = NewtonSystem(lambda: form.schur(self._X, self.slack_inverse, workspace), point.data.free_columns)
        self._allowed_miss = SETTINGS.refinement_share * max(point.primal_error, accuracy)
        self._has_slack_residual = not point.has_dual_error_below(SETTINGS.negligible_dual_error)
        self._right_side = point.residual
        if self._has_slack_residual:
            self._right_side = self._right_side + form.measure(self._scaled(point.slack_residual)[0])

    def direction(self, target: Tensor, share: float, is_refined: bool) -> Direction:
        """A full step along it would take this `share` off the residuals."""
        point = self._point
        form = self._form
        dual, free = self.system.solve(share * self._right_side - form.measure(target), share * point.free_residual)
        slack = form.adjoint(-dual)
        if self._has_slack_residual:
            slack.add_(point.slack_residual, alpha=share)
        scaled, relative_slack = self._scaled(slack)
        primal = target - scaled
        if is_refined:
            self._refine(share * point.residual, primal, slack, dual, free)
        return Direction(torch.stack([cone.symmetric_part(form.blocks, primal), slack]), dual, free, relative_slack)

    def _scaled(self, change: Tensor) -> tuple[Tensor, Tensor]:
        """X Δ S⁻¹, and Δ S⁻¹."""
        relative = cone.product(self._form.blocks, change, self.slack_inverse)
        return cone.product(self._form.blocks, self._X, relative), relative

    def _refine(self, wanted: Tensor, primal: Tensor, slack: Tensor, dual: Tensor, free: Tensor) -> None:
        """Bring A(ΔX) + B Δz nearer to `wanted`, in place, by conjugate residuals.

        This works because M is far worse conditioned than the products that it stands for.
        """
        miss = wanted - self._form.measure(primal) - self._point.data.free_columns @ free
        earlier: list[_Correction] = []
        for _ in range(SETTINGS.max_refinements):
            if not float(miss.norm()) > self._allowed_miss:
                return
            correction = self._correction(miss, earlier)
            if correction is None:
                return
            earlier.append(correction)
            length = float(correction.image @ miss)
            miss.sub_(correction.image, alpha=length)
            primal.add_(correction.primal, alpha=length)
            slack.add_(correction.slack, alpha=length)
            dual.add_(correction.dual, alpha=length)
            free.add_(correction.free, alpha=length)

    def _correction(self, miss: Tensor, earlier: list[_Correction]) -> _Correction | None:
        """One whose image has length 1, and is orthogonal to those of the `earlier` ones."""
        dual, free = self.system.solve(miss, torch.zeros_like(self._point.free))
        combination = self._form.adjoint(dual)
        primal, _ = self._scaled(combination)
        image = self._form.measure(primal) + self._point.data.free_columns @ free
        correction = _Correction(image, primal, -combination, dual, free)
        for other in earlier:
            overlap = float(correction.image @ other.image)
            correction = _Correction(*(own.sub(its, alpha=overlap) for own, its in zip(correction, other, strict=True)))
        norm = float(correction.image.norm())
        return _Correction(*(part / norm for part in correction)) if norm > 0 else None
