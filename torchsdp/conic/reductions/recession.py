"""The directions in which a feasible x can move for ever, as a model whose solution is an improving ray if any is.

It minimizes c·x with −A x in the cone and P x = 0, within a box.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..cones import Nonnegative, Product, Zero
from ..model import ConicModel, ImprovingRay, ModelFarkasRay, Proposal
from ..units import Units
from .base import ModelReduction


@dataclass(frozen=True, eq=False)
class Recession(ModelReduction):
    def restore(self, proposal: Proposal) -> Proposal:
        """This model is feasible, so a Farkas ray of it is a mistake, and becomes a ray that shows nothing."""
        return ImprovingRay(np.zeros_like(self.model.c) if isinstance(proposal, ModelFarkasRay) else proposal.x)


def recession_directions(model: ConicModel, units: Units) -> Recession:
    equalities, inequalities, *others = model.cone.parts
    curvature = model.P[np.flatnonzero(np.diff(model.P.indptr))]
    box = sparse.diags_array(1 / units.variables)
    A = sparse.vstack([curvature, model.A[: equalities.size], box, -box, model.A[equalities.size :]], format="csr")
    equality_count = curvature.shape[0] + equalities.size
    b = np.zeros(A.shape[0])
    b[equality_count : equality_count + 2 * len(model.c)] = 1.0
    cone = Product((Zero(equality_count), Nonnegative(2 * len(model.c) + inequalities.size), *others))
    return Recession(ConicModel(P=sparse.csr_array(model.P.shape), c=model.c, A=A, b=b, cone=cone))
