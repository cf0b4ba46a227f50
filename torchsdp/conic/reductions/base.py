"""What a reduction is: another model, and the way back from what is proposed for that one."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..model import ConicModel, ImprovingRay, ModelFarkasRay, ModelPoint, Proposal

Array = np.ndarray


@dataclass(frozen=True, eq=False)
class ModelReduction:
    """The way back is linear, so it is the same for points and for rays."""

    model: ConicModel

    @property
    def objective_unit(self) -> float:
        """The earlier model's objective over this one's."""
        return 1.0

    def restore_x(self, x: Array) -> Array:
        return x

    def restore_y(self, y: Array) -> Array:
        return y

    def reduce(self, point: ModelPoint) -> ModelPoint:
        """The other way, for a warm start. Only the reductions before the splitting method need it."""
        raise NotImplementedError

    def restore(self, proposal: Proposal) -> Proposal:
        if isinstance(proposal, ModelFarkasRay):
            return ModelFarkasRay(self.restore_y(proposal.y))
        if isinstance(proposal, ImprovingRay):
            return ImprovingRay(self.restore_x(proposal.x))
        dual_x = None if proposal.dual_x is None else self.restore_x(proposal.dual_x)
        return ModelPoint(self.restore_x(proposal.x), self.restore_y(proposal.y), dual_x)


@dataclass(frozen=True, eq=False)
class MixedRows(ModelReduction):
    """The model's rows are `mixing` times the earlier ones. It may have further variables, after the earlier ones."""

    mixing: sparse.csr_array
    variables: int  # The earlier model had this many.

    def restore_x(self, x: Array) -> Array:
        return x[: self.variables]

    def restore_y(self, y: Array) -> Array:
        return self.mixing.T @ y

    def reduce(self, point: ModelPoint) -> ModelPoint:
        return ModelPoint(
            np.pad(point.x, (0, len(self.model.c) - self.variables)), forward_multipliers(self.mixing, point.y)
        )


def forward_multipliers(mixing: sparse.csr_array, y: Array) -> Array:
    """The multipliers z of the mixed rows with mixingᵀz = y, if the mixing's own rows are orthogonal."""
    return mixing @ y / mixing.power(2).sum(axis=1)


@dataclass(frozen=True, eq=False)
class Form:
    """A model that stands for the given one, and the reductions that led to it."""

    model: ConicModel
    steps: tuple[ModelReduction, ...] = ()

    @property
    def objective_unit(self) -> float:
        return math.prod(step.objective_unit for step in self.steps)

    def then(self, reduction: ModelReduction | None) -> "Form":
        return self if reduction is None else Form(reduction.model, (*self.steps, reduction))

    def restore(self, proposal: Proposal) -> Proposal:
        for step in reversed(self.steps):
            proposal = step.restore(proposal)
        return proposal

    def reduce(self, point: ModelPoint) -> ModelPoint:
        for step in self.steps:
            point = step.reduce(point)
        return point
