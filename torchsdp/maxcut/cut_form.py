"""An Ising or QUBO problem as a Max-Cut problem, with one extra node for the fields."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..graphs.edges import EdgeList, Graph
from ..runtime.arithmetic import EPSILON
from .coefficients import Coefficients
from .optimality import Objective, common_divisor

# Unless it is exact, the change of variables errs by this many machine epsilons of the coefficients' total.
_ROUNDINGS = 256


@dataclass(frozen=True, eq=False)
class CutForm:
    """With the last spin fixed at +1, the energy to minimize is the sum of all coefficients less twice the cut."""

    given: Coefficients
    is_binary: bool
    graph: Graph
    objective: Objective

    @classmethod
    def of(cls, given: Coefficients, is_binary: bool, maximize: bool) -> "CutForm":
        sign = -1.0 if maximize else 1.0
        size = len(given.variables)
        couplings = sign * given.values
        fields = sign * given.linear
        constant = sign * given.offset
        if is_binary:
            # Substitute x = (1 + s)/2.
            constant += float(couplings.sum() / 4 + fields.sum() / 2)
            fields = (fields / 2).index_add(0, given.pairs.flatten(), couplings.repeat(2) / 4)
            couplings = couplings / 4
        nodes = torch.arange(size, device=fields.device)
        edges = torch.cat([given.pairs.sort(dim=0).values, torch.stack([nodes, torch.full_like(nodes, size)])], dim=1)
        weights = torch.cat([couplings, fields])

        sizes = torch.cat([given.values, given.linear]).abs()
        sizes = sizes[sizes > 0]
        objective = Objective(
            scale=-2 * sign,
            origin=(constant + float(weights.sum())) / 2,
            error=0.0 if common_divisor(sizes) else _ROUNDINGS * EPSILON * float(sizes.sum()),
            floor=float(sizes.min()) / 2 if len(sizes) else 0.0,
        )
        return cls(given, is_binary, EdgeList(edges, weights, size + 1).to_graph(), objective)

    def point(self, sides: Tensor) -> Tensor:
        """The bits or spins of a cut, or of each row of cuts."""
        up = (sides[..., :-1] == sides[..., -1:]).double()
        return up if self.is_binary else 2 * up - 1

    def energy(self, point: Tensor) -> float:
        given = self.given
        return float(given.values @ point[given.pairs].prod(0) + given.linear @ point) + given.offset

    def energy_bound(self, cut_bound: float) -> float:
        """It allows for the rounding of the change of variables, and of an offset that float64 cannot add exactly."""
        objective = self.objective
        terms = torch.tensor([cut_bound, objective.origin, self.given.offset], dtype=torch.float64, device="cpu")
        rounding = 0.0 if common_divisor(terms) else 4 * EPSILON * float(terms.abs().sum())
        return objective.at(cut_bound + objective.error + rounding)
