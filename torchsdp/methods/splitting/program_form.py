"""A `Program` as a `SplitProblem`: x holds the packed blocks of X, and then any free variables.

The rows are the equalities, the inequalities, the blocks of one row, and the semidefinite blocks.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from ...linalg.blocks import Blocks
from ...linalg.psd import DenseGibbs, FactorGibbs
from ...program.cones import Point, Start
from ...program.maps import ConstraintMap, Slack
from ...program.program import Program
from ...runtime import deadline
from .cones import NonnegativeProjector, Projector, SemidefiniteProjector, ZeroProjector
from .problem import SplitPoint, SplitProblem
from .settings import SETTINGS

Array = np.ndarray

# Constraints are packed this many entries at a time, which bounds the temporaries.
_ENTRIES_AT_ONCE = 2**19
# Data has the pattern of a Hermitian matrix if it cannot tell a random X from its Hermitian part by this share.
_SAME = 1e-10


class _Packing(NamedTuple):
    """Element i of X's flat storage is weights[i] · x[places[i]]. The map keeps lengths."""

    places: Tensor
    weights: Tensor
    numbers: int  # This many blocks of one row come first.
    projectors: tuple[SemidefiniteProjector, ...]

    @property
    def length(self) -> int:
        return self.numbers + sum(each.size for each in self.projectors)

    def flat(self, packed: Tensor) -> Tensor:
        return packed.index_select(0, self.places).mul_(self.weights)

    def packed(self, flat: Tensor) -> Tensor:
        return flat.new_zeros(self.length).index_add_(0, self.places, flat * self.weights)


class ProgramForm:
    """`identity` is the x of X = I."""

    def __init__(self, program: Program) -> None:
        self.program = program
        blocks = program.cones.blocks
        constraints = program.constraints
        device = program.b.device
        deadline.check(deadline.sorting(len(constraints.values) + constraints.rank_one_entries + blocks.length, device))
        packing = _packing(blocks, program.is_complex)
        if program.is_complex and not _is_hermitian(program, packing):
            packing = _packing(blocks, False)
        self._packing = packing
        free_count = 0 if program.free is None else len(program.free.cost)
        self.identity = torch.nn.functional.pad(packing.packed(blocks.identity(program.b)), (0, free_count))

        rows, b, is_inequality = self._linear_rows()
        self._order = np.argsort(is_inequality, kind="stable")
        self._linear_count = len(b)
        if (np.diff(self._order) < 0).any():
            rows = rows[self._order]
        cone_rows = -sparse.eye_array(packing.length, rows.shape[1], format="csr")
        cost = packing.packed(_flat_cost(program)).cpu().numpy()
        inequalities = int(is_inequality.sum())
        linear: tuple[Projector, ...] = (
            ZeroProjector(len(b) - inequalities),
            NonnegativeProjector(inequalities + packing.numbers),
        )
        self.problem = SplitProblem(
            P=sparse.csr_array((rows.shape[1],) * 2),
            c=cost if program.free is None else np.concatenate([cost, program.free.cost]),
            A=sparse.vstack([rows, cone_rows], format="csr"),
            b=np.pad(b[self._order], (0, packing.length)),
            cones=linear + packing.projectors,
            device=device,
        )

    def point(self, found: SplitPoint) -> Point:
        """X comes from the slack, which is semidefinite. A trace that was given is met exactly, as by every method."""
        matrix = DenseGibbs(self.program.cones.blocks, self._packing.flat(found.s[self._linear_count :]))
        if self.program.trace is not None and (trace := float(matrix.diagonal().sum())) > 0:
            matrix = matrix.scaled(self.program.trace / trace)
        return Point(matrix, None if self.program.free is None else found.x[self._packing.length :])

    def multipliers(self, y: Tensor) -> Tensor:
        """The program's. The trace's is left out, since the slack's least eigenvalue stands for it."""
        linear = y[: self._linear_count]
        in_order = torch.empty_like(linear).index_copy_(0, torch.from_numpy(self._order).to(y.device), linear)
        return -self.program.constraints.signs * in_order[: len(self.program.b)]

    def start(self, earlier: Start) -> SplitPoint:
        program = self.program
        problem = self.problem
        packed = self._packing.packed(FactorGibbs.of(earlier.factor).block_entries(program.cones.blocks))
        x = np.pad(packed.cpu().numpy(), (0, len(problem.c) - len(packed)))
        y = np.zeros(len(problem.b))
        own = (-program.constraints.signs * earlier.dual).cpu().numpy()
        y[: self._linear_count] = np.pad(own, (0, self._linear_count - len(own)))[self._order]
        slack = problem.c + problem.A.T @ y
        identity = self.identity.cpu().numpy()
        if program.trace_range.low and x @ identity > 0:
            # The slack is orthogonal to X once the trace's multiplier is taken off.
            level = slack @ x / (x @ identity)
            slack -= level * identity
            y[: self._linear_count] -= level * self._trace_weights()[self._order]
        y[self._linear_count :] = slack[: len(packed)]
        return SplitPoint(*(torch.from_numpy(each).to(problem.device) for each in (x, problem.b - problem.A @ x, y)))

    def _trace_weights(self) -> Array:
        """The rows add up to the trace with these."""
        program = self.program
        if program.trace is not None:
            return np.arange(self._linear_count) == len(program.b)
        if program.trace_weights is None:
            return np.zeros(self._linear_count)
        return np.pad(program.trace_weights.weights.cpu().numpy(), (0, self._linear_count - len(program.b)))

    def _linear_rows(self) -> tuple[sparse.csr_array, Array, Array]:
        """Their matrix, their right side, and which are inequalities, as ≤. A given or claimed trace comes last."""
        program = self.program
        constraints = program.constraints
        packing = self._packing
        shape = len(constraints), packing.length
        index, values = constraints.expanded()
        pieces = [sparse.csr_array(shape)]
        for (owners, rows, columns), own in zip(
            index.split(_ENTRIES_AT_ONCE, 1), values.split(_ENTRIES_AT_ONCE), strict=True
        ):
            positions = program.cones.blocks.position(rows, columns)
            entries = own * packing.weights[positions] * constraints.signs[owners]
            coordinates = owners.int().cpu().numpy(), packing.places[positions].cpu().numpy()
            pieces.append(sparse.csr_array((entries.cpu().numpy(), coordinates), shape=shape))
        while len(pieces) > 1:
            pieces = [sum(pieces[at + 1 : at + 2], pieces[at]) for at in range(0, len(pieces), 2)]
        matrix = pieces[0]
        signs = constraints.signs.cpu().numpy()
        if program.free is not None:
            matrix = sparse.hstack([matrix, sparse.diags_array(signs) @ program.free.columns], format="csr")
        b = signs * program.b.detach().cpu().numpy()
        is_inequality = constraints.is_inequality.cpu().numpy()
        traces = program.trace_range
        reach = constraints.frobenius.cpu().numpy() * max(program.typical_trace, traces.low)
        b = np.where(is_inequality, np.minimum(b, SETTINGS.far_limit * reach), b)
        if program.trace is None and not traces.is_claim:
            return matrix, b, is_inequality
        matrix = sparse.vstack([matrix, sparse.csr_array(self.identity.cpu().numpy()[None])], format="csr")
        return matrix, np.append(b, traces.high), np.append(is_inequality, traces.is_claim)


def _flat_cost(program: Program) -> Tensor:
    none = program.constraints.selected(torch.zeros_like(program.b, dtype=torch.bool))
    return Slack(program.cost, none, program.size)(program.cost.values, program.b[:0]).to_blocks(program.cones.blocks)


def _packing(blocks: Blocks, is_complex: bool) -> _Packing:
    places = []
    weights = []
    projectors = []
    numbers = first = 0
    for members in blocks.members:
        count, order = members.shape
        device = members.device
        if order == 1:
            numbers = count
            own_places = torch.zeros(1, dtype=torch.int32, device=device)
            own_weights = torch.ones(1, dtype=torch.float64, device=device)
            length = 1
        else:
            is_paired = is_complex and order % 2 == 0
            projector = SemidefiniteProjector(count, order // 2 if is_paired else order, is_paired, device)
            projectors.append(projector)
            own_places, own_weights = _real_form(projector) if is_paired else projector.entry_map()
            length = projector.length
        firsts = first + length * torch.arange(count, dtype=torch.int32, device=device)
        places.append((firsts[:, None] + own_places.flatten()).flatten())
        weights.append(own_weights.flatten().repeat(count))
        first += count * length
    return _Packing(torch.cat(places), torch.cat(weights), numbers, tuple(projectors))


def _real_form(projector: SemidefiniteProjector) -> tuple[Tensor, Tensor]:
    """The entry a + bi stands for the block [[a, −b], [b, a]], over √2 so that lengths are kept."""
    places, weights = projector.entry_map()
    parts = torch.tensor([[0, 1], [1, 0]], device=places.device)
    signs = weights.new_tensor([[1, -1], [1, 1]]) / math.sqrt(2)
    return places[:, :, parts].permute(0, 2, 1, 3), (weights[:, :, parts] * signs).permute(0, 2, 1, 3)


def _is_hermitian(program: Program, packing: _Packing) -> bool:
    """A reduction may have split or renumbered the pairs of rows."""
    blocks = program.cones.blocks
    generator = torch.Generator(program.b.device).manual_seed(0)
    flat = blocks.outer(program.b.new_empty(blocks.size).normal_(generator=generator))
    rest = flat - packing.flat(packing.packed(flat))
    differences = ConstraintMap(program.constraints, program.size)(DenseGibbs(blocks, rest))
    cost = _flat_cost(program)
    allowed = _SAME * float(flat.norm())
    are_rows_same = bool((differences.abs() <= allowed * program.constraints.frobenius).all())
    return are_rows_same and abs(float(cost @ rest)) <= allowed * float(cost.norm())
