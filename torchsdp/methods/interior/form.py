"""The interior method's working view of a `Program`: equalities of unit norm, over blocks in flat storage."""

import math
from functools import cached_property

import torch
from torch import Tensor

from ...linalg.blocks import Blocks
from ...linalg.psd import DenseGibbs
from ...linalg.schur import Schur
from ...program.cones import Point
from ...program.maps import Slack, flat_map
from ...program.program import Program
from .face import FaceProjector
from .settings import SETTINGS


def _merged(labels: Tensor) -> Blocks:
    """With the rarest sizes in one block. Every step keeps the zeros between its parts."""
    sizes = torch.bincount(labels)[labels]
    rows, order = torch.bincount(sizes).sort()
    fits = rows.cumsum(0) <= SETTINGS.max_merged_rows
    is_merged = torch.zeros_like(fits).index_copy_(0, order, fits)
    return Blocks((labels + 1).masked_fill(is_merged[sizes], 0))


class FlatProgram:
    """Minimize C•X + c·z with A(X) + B z = b. A given trace, or a `limit` on it, is the last constraint.

    Each inequality has a slack, which is a further row of X.
    """

    def __init__(self, program: Program, limit: float | None = None) -> None:
        constraints = program.constraints
        size = program.size
        self.program = program
        self.trace = program.trace or limit
        self._norms = constraints.frobenius
        rows = torch.arange(size, device=program.b.device)
        inequalities = constraints.is_inequality.nonzero()[:, 0]
        signs = constraints.signs
        b = program.b

        # These are the entries that the program's own constraints lack.
        indices = []
        values = []
        if self.trace is not None:
            indices.append(torch.stack([torch.full_like(rows, len(b)), rows, rows]))
            values.append(b.new_full((size,), size**-0.5))
            if not program.trace:
                inequalities = torch.cat([inequalities, rows.new_tensor([len(b)])])
            signs = torch.cat([signs, b.new_ones(1)])
            b = torch.cat([b, b.new_tensor([self.trace])])
            self._norms = torch.cat([self._norms, b.new_tensor([math.sqrt(size)])])
        slack_rows = size + torch.arange(len(inequalities), device=rows.device)
        indices.append(torch.stack([inequalities, slack_rows, slack_rows]))
        values.append(signs[inequalities])
        further_entries = torch.cat(indices, dim=1), torch.cat(values)

        self.blocks = _merged(program.cones.rearranged(rows, size + len(slack_rows)).labels)
        self.b = b / self._norms
        self._map = flat_map(constraints.scaled(1 / constraints.frobenius), self.blocks, len(b), further_entries)
        self._face = FaceProjector.of(self._map, self.b) if program.free is None else None
        self._schur = Schur(self._map)
        self.schur_work = self._schur.work

    @cached_property
    def _cost(self) -> Tensor:
        program = self.program
        none = program.constraints.selected(torch.zeros_like(program.b, dtype=torch.bool))
        return Slack(program.cost, none, self.blocks.size)(program.cost.values, program.b[:0]).to_blocks(self.blocks)

    def _on_face(self, flat: Tensor) -> Tensor:
        return flat if self._face is None else self._face.project(flat)

    def cost(self) -> Tensor:
        return self._cost if self._face is None else self._face.padded(self._cost)

    def measure(self, flat: Tensor) -> Tensor:
        """A(X)."""
        return self._map(self._on_face(flat))

    def adjoint(self, dual: Tensor) -> Tensor:
        """y·A."""
        return self._on_face(self._map.adjoint(dual))

    def schur(self, X: Tensor, inverse: Tensor, out: Tensor) -> Tensor:
        """The upper triangle of M_ij = A_i • X A_j S⁻¹."""
        return self._schur.upper(self._on_face(X), self._on_face(inverse), out)

    def natural_units(self) -> tuple[Tensor, Tensor]:
        """The d and e of Ruiz (2001): each row of X has a coefficient near 1 in some e_k D A_k D, and none larger."""
        flat_map = self._map
        # A rank-one term counts by its diagonal, which holds its largest entries.
        places, terms = flat_map.vectors.nonzero().T
        term_index = torch.stack([flat_map.term_owners[terms], places, places])
        term_sizes = flat_map.weights.abs()[terms] * flat_map.vectors[places, terms].square()
        owners, rows, columns = (torch.cat(pair) for pair in zip(flat_map.index, term_index, strict=True))
        sizes = torch.cat([flat_map.values.abs(), term_sizes])

        units = self.b.new_ones(self.blocks.size)
        factors = torch.ones_like(self.b)

        def largest_by(groups: Tensor, like: Tensor) -> Tensor:
            scaled = sizes * factors.take(owners) * units.take(rows) * units.take(columns)
            largest = torch.zeros_like(like).scatter_reduce_(0, groups, scaled, "amax")
            return largest.where(largest > 0, 1)

        for _ in range(SETTINGS.equilibration_passes):
            units *= largest_by(rows, units) ** -0.5
            factors *= largest_by(owners, factors) ** -1.0
        return units, factors

    def free_part(self) -> tuple[Tensor, Tensor]:
        """B in the unit rows, and c, for a largest independent set of the free variables."""
        free = self.program.free
        if free is None:
            return self.b.new_zeros(len(self.b), 0), self.b.new_zeros(0)
        columns = self.b.new_zeros(len(self.b), len(free.pivots.columns))
        columns[: len(self.program.b)] = self.b.new_tensor(free.columns[:, free.pivots.columns].toarray())
        return columns / self._norms[:, None], self.b.new_tensor(free.cost[free.pivots.columns])

    def point(self, flat: Tensor, free: Tensor) -> Point:
        """The program's point for this X and z."""
        program = self.program
        blocks = program.cones.blocks
        flat = self._on_face(flat)
        has_same_storage = blocks.largest == self.blocks.size
        matrix = DenseGibbs(blocks, flat if has_same_storage else flat[self.blocks.position(*blocks.coordinates())])
        if program.free is None:
            return Point(matrix)
        places = torch.from_numpy(program.free.pivots.columns).to(free.device)
        return Point(matrix, free.new_zeros(len(program.free.cost)).index_copy_(0, places, free))

    def multipliers(self, dual: Tensor, shift: float = 0.0) -> tuple[Tensor, float]:
        """The program's, and that of the trace. Those of a face are smaller if the slack may fall to −`shift`."""
        if self._face is not None:
            own = self._face.multipliers(self._cost - self._map.adjoint(dual), shift)
            dual = dual.index_copy(0, self._face.owners, own)
        dual = dual / self._norms
        return dual[: len(self.program.b)], 0.0 if self.trace is None else float(dual[-1])

    def moved(self, change: Tensor) -> Tensor:
        """b after a change of the program's own."""
        b = self.b + torch.nn.functional.pad(change, (0, len(self.b) - len(change))) / self._norms
        return b if self._face is None else b.index_fill(0, self._face.owners, 0)

    def from_multipliers(self, dual: Tensor) -> Tensor:
        """This form's y for the program's."""
        return dual * self._norms
