"""The model's dual as the program: minimize b·y with Aᵀy = −c and y in the dual cone.

The program has a constraint for each variable of the model, and its multipliers are x. That suits matrix inequalities
in few variables.
"""

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from ...linalg.psd import Gibbs
from ..model import ConicModel, ImprovingRay, ModelFarkasRay, ModelPoint
from .base import Entries, LinearSystem, Lowering


class DualForm(Lowering):
    name = "dual"

    def __init__(self, model: ConicModel, device: torch.device) -> None:
        equalities, inequalities = (part.size for part in model.cone.parts[:2])
        entries = Entries.of(model.cone, inequalities)
        # The dual cone holds each entry off the diagonal twice over.
        self._repeats = 1.0 + (entries.positions[0] != entries.positions[1])
        system = LinearSystem(
            entry_rows=(sparse.diags_array(self._repeats) @ model.A[equalities:]).T.tocsr(),
            free_rows=model.A[:equalities].T.tocsr(),
            b=-model.c,
            entry_cost=self._repeats * model.b[equalities:],
            free_cost=model.b[:equalities],
        )
        super().__init__(system, np.zeros(len(model.c), bool), entries, device)

    def restore(self, matrix: Gibbs, dual: Tensor) -> ModelPoint:
        return ModelPoint(self._multipliers(dual), self._y(matrix))

    def restore_farkas_ray(self, dual: Tensor) -> ImprovingRay:
        return ImprovingRay(self._multipliers(dual))

    def restore_improving_ray(self, matrix: Gibbs) -> ModelFarkasRay:
        return ModelFarkasRay(self._y(matrix))

    def _y(self, matrix: Gibbs) -> np.ndarray:
        entries, free = self._variables(matrix)
        return np.concatenate([free, self._repeats * entries])
