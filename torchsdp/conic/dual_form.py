"""x as the multipliers of a program, which suits matrix inequalities in few variables. X is then the model's dual."""

import numpy as np
import torch
from scipy import sparse

from ..general.result import SolveResult
from ..runtime.status import Status
from .cones import Conic
from .standard import Standard, Values

Array = np.ndarray


class DualForm:
    name = "dual"
    infeasible, unbounded = Status.UNBOUNDED, Status.INFEASIBLE  # what the program is when the model is so

    def __init__(self, conic: Conic, device: torch.device) -> None:
        self._conic, count = conic, conic.equalities
        self._repeats = 1.0 + (conic.positions[0] != conic.positions[1])
        rows = sparse.hstack([conic.G, sparse.csr_array(conic.h[:, None])], format="csr")
        table = sparse.vstack([sparse.diags_array(self._repeats) @ rows[count:], rows[:count]]).T.tocsr()
        layout = conic.positions, conic.labels, device
        self.standard = Standard(table, -conic.c, np.zeros(len(conic.c), bool), 0.0, *layout)

    def _multipliers(self, values: Values) -> Array:
        return self._conic.fold.T @ np.concatenate([values.free, self._repeats * values.entries])

    def solution(self, result: SolveResult) -> tuple[Array, Array]:
        """x, and the multipliers of the given rows."""
        return self.standard.multipliers(result.dual), self._multipliers(self.standard.values(result.solution))

    def certificate(self, ray: torch.Tensor) -> Array:
        return self._multipliers(self.standard.values(ray))
