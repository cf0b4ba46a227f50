"""What each method would take, from a program's sizes alone. Work is in the operations of a dense product.

The estimates only rank the methods, and refuse what cannot fit in memory. An error in them costs time, never accuracy.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch

from ..core.exact import Exact
from ..core.free_energy import Estimator
from ..program.maps import LONGEST_WRITTEN
from ..program.program import Program
from .splitting.cones import SemidefiniteProjector
from .splitting.problem import SplitProblem

_FLOAT_BYTES = 8


@dataclass(frozen=True)
class CostModel:
    """Counted numbers follow from the code. "Fitted" ones were timed on a server CPU with two cores."""

    # This is about ten seconds. Up to here the surer method is taken, whatever another might save. Fitted.
    quick: float = 5e11
    # Each entry of the data is held in several sorted and scaled copies, with its indices.
    bytes_per_entry: int = 200
    # A pass over memory costs this many operations for each number. Fitted.
    per_streamed_number: int = 150

    # Max-Cut's factor seldom has more columns.
    maxcut_rank: int = 64

    # The interior method takes about this many steps on any problem.
    interior_steps: int = 20
    # Its products, factors and step lengths cost this many times the cube of each block's rows.
    interior_per_cube: int = 16
    # A Schur matrix that is built entry by entry costs this for each pair of the constraints' entries. Fitted.
    schur_per_pair: int = 50
    # It holds this many copies of X: three iterates with their factors, and two directions.
    interior_copies: int = 26

    # A low-rank step's calls from Python cost this much. Fitted.
    low_rank_overhead: float = 4e7
    # At the usual ranks a step costs this for each entry of the data. Fitted.
    low_rank_per_entry: int = 500
    # It costs this for each row of the factor. Fitted.
    low_rank_per_row: float = 1.5e4
    # Each row holds a dozen blocks of 32 columns in float32, and the answer.
    low_rank_bytes_per_row: int = 2000
    # An easy problem takes this many steps for each digit of the tolerance.
    low_rank_steps_per_digit: int = 50
    # That holds up to this many digits.
    usual_digits: int = 4
    # Each further digit multiplies the steps by this.
    late_digit_growth: int = 3
    # A warm start leaves this share of the steps.
    warm_share: float = 0.3

    # A splitting step's calls from Python cost this much. Fitted.
    splitting_overhead: float = 1e7
    # Its passes over the vectors cost this for each row. Fitted.
    splitting_per_row: int = 500
    # Its products cost this for each entry of the data. Fitted.
    splitting_per_entry: int = 100
    # Its linear solve costs this for each multiplication. Fitted.
    splitting_per_solve_entry: int = 20
    # Projecting a block of order n costs about this times n³, and then this times n². Fitted.
    projection_per_cube: int = 2
    projection_per_square: int = 2000
    # It holds this many numbers for each row, with the acceleration's history.
    splitting_numbers_per_row: int = 50
    # An easy problem takes this many steps for each digit of the tolerance.
    splitting_steps_per_digit: int = 50
    # With a constraint for this share of X's entries, the rank is not likely to be low. On θ the methods tie near here.
    dense_constraint_share: float = 1 / 4

    # The steps of a first-order method vary so much that their estimate is multiplied by this.
    first_order_risk: int = 5
    # Without a known trace the entropic method has to search for one, which multiplies its steps by this.
    unknown_trace_risk: int = 5
    # An exact Gibbs state costs this many times the cube of each block's rows. Fitted.
    exact_per_cube: int = 25
    # It holds this many copies of X.
    exact_copies: int = 12
    # One product of the Chebyshev kernel costs this for each entry and probe. Fitted.
    per_probe_entry: int = 20
    # The sampled estimator holds this many copies of its probes.
    probe_copies: int = 5


MODEL = CostModel()


class Requirements(NamedTuple):
    work: float
    memory: float
    advice: str  # The user is told this if the memory does not suffice.

    def objection(self, available: float) -> str | None:
        """Why the method cannot run in that much memory."""
        if self.memory <= available:
            return None
        needs = f"{self.memory / 1e9:,.1f} GB of memory, but there is {available / 1e9:,.1f} GB"
        return f"needs about {needs}: {self.advice}"


def _entries(program: Program) -> int:
    parts = program.cost, program.constraints
    return sum(len(part.values) + len(part.rank_ones.values) for part in parts) + program.size


def _memory(program: Program, numbers: float) -> float:
    """Bytes for the data and for this many numbers in float64."""
    return MODEL.bytes_per_entry * _entries(program) + _FLOAT_BYTES * numbers


def of_maxcut(program: Program) -> Requirements:
    """No other method comes near it where it applies, so its work counts as none."""
    memory = _memory(program, 2 * MODEL.maxcut_rank * program.size)
    return Requirements(0.0, memory, "call solve_maxcut, which works in float32")


def of_interior(program: Program) -> Requirements:
    constraints = program.constraints
    blocks = program.cones.blocks
    count = len(constraints) + 1
    free = 0 if program.free is None else len(program.free.cost)

    factoring = count**3 / 3 + 3 * free * count**2
    step = factoring + MODEL.interior_per_cube * blocks.cubes + _schur_work(program, count)

    long_terms = int((constraints.rank_ones.pattern.offsets.diff() > LONGEST_WRITTEN).sum())
    numbers = count * (count + 4 * free) + MODEL.interior_copies * blocks.length
    numbers += 4 * long_terms * (program.size + count)
    sizes = f"{len(constraints):,} constraints and blocks of up to {blocks.largest:,} rows"
    advice = f"it holds dense matrices for {sizes}; try the low-rank method"
    return Requirements(MODEL.interior_steps * step, _memory(program, numbers), advice)


def _schur_work(program: Program, count: int) -> float:
    """Each block's part is built from pairs of entries or from a dense product for each constraint, as is cheaper."""
    labels = program.cones.blocks.labels
    sizes = torch.bincount(labels).double()
    entries = torch.bincount(labels[program.constraints.index[1]], minlength=len(sizes)) / 2
    by_pairs = MODEL.schur_per_pair * entries.square()
    # Reading a product against full constraints is itself one dense product.
    reading = torch.minimum(MODEL.per_streamed_number * entries, 2 * count * sizes**2)
    by_products = count * (4 * sizes**3 + MODEL.per_streamed_number * sizes**2 + reading)
    return float(torch.minimum(by_pairs, by_products).sum())


def of_low_rank_step(program: Program) -> Requirements:
    entries = _entries(program)
    work = MODEL.low_rank_overhead + MODEL.low_rank_per_entry * entries + MODEL.low_rank_per_row * program.size
    memory = 2 * MODEL.bytes_per_entry * entries + MODEL.low_rank_bytes_per_row * program.size
    return Requirements(work, memory, "use a machine with more memory")


def low_rank_steps(program: Program, tol: float, is_warm: bool) -> float:
    """With fewer steps the low-rank method is not worth trying. Nor is it on a linear program that factors quickly."""
    if program.cones.is_linear and len(program.b) ** 3 <= MODEL.quick:
        return math.inf
    return _first_order_steps(MODEL.low_rank_steps_per_digit, tol, is_warm)


def splitting_steps(tol: float, is_warm: bool) -> float:
    """With fewer steps the splitting method is not worth trying."""
    return _first_order_steps(MODEL.splitting_steps_per_digit, tol, is_warm)


def _first_order_steps(per_digit: int, tol: float, is_warm: bool) -> float:
    digits = max(-math.log10(tol), 1.0)
    steps = per_digit * digits * MODEL.late_digit_growth ** max(digits - MODEL.usual_digits, 0)
    return MODEL.warm_share * steps if is_warm else steps


def _splitting_step(rows: float, entries: float, squares: float, cubes: float) -> float:
    projections = MODEL.projection_per_cube * cubes + MODEL.projection_per_square * squares
    return MODEL.splitting_overhead + MODEL.splitting_per_row * rows + MODEL.splitting_per_entry * entries + projections


def splitting_step_work(problem: SplitProblem, solve_work: float = 0.0) -> float:
    """A complex block counts as a real one of 1.5 times the order."""
    blocks = [cone for cone in problem.cones if isinstance(cone, SemidefiniteProjector)]
    orders = [(cone.count, 1.5 * cone.order if cone.is_complex else cone.order) for cone in blocks]
    squares, cubes = (sum(count * order**power for count, order in orders) for power in (2, 3))
    step = _splitting_step(len(problem.b), problem.A.nnz + problem.P.nnz, squares, cubes)
    return step + MODEL.splitting_per_solve_entry * solve_work


def factoring_work(multiplications: float) -> float:
    """Of the splitting method's linear system."""
    return MODEL.splitting_per_solve_entry * multiplications


def of_splitting_step(program: Program) -> Requirements:
    """Rank-one constraints are written out."""
    constraints = program.constraints
    blocks = program.cones.blocks
    rows = len(constraints) + blocks.length / 2
    entries = (len(constraints.values) + constraints.rank_one_entries + blocks.length) / 2
    memory = MODEL.bytes_per_entry * entries + _FLOAT_BYTES * MODEL.splitting_numbers_per_row * rows
    advice = f"it holds dense matrices for blocks of up to {blocks.largest:,} rows; try the low-rank method"
    return Requirements(_splitting_step(rows, entries, blocks.length, blocks.cubes), memory, advice)


def has_dense_constraints(count: int, matrix_entries: float) -> bool:
    """For blocks with that many entries in their upper triangles."""
    return count >= MODEL.dense_constraint_share * matrix_entries


def likely_work(program: Program, is_small: bool) -> float:
    """Of the method that `choose` would end with. A small program is solved to many digits, by the interior method."""
    if program.fixed_diagonal is not None:
        return of_maxcut(program).work
    interior = of_interior(program).work
    if is_small:
        return interior
    steps = MODEL.first_order_risk * low_rank_steps(program, 10.0**-MODEL.usual_digits, is_warm=False)
    return min(interior, steps * of_low_rank_step(program).work)


def of_entropic(program: Program, estimator: Estimator, tol: float) -> Requirements:
    """β ends near 9/tol, and both the steps and the polynomial's degree grow as its square root."""
    blocks = program.cones.blocks
    entries = _entries(program)
    root_of_beta = 3 / math.sqrt(tol)
    steps = MODEL.first_order_risk * root_of_beta
    if not program.trace_range.low:
        steps *= MODEL.unknown_trace_risk
    if isinstance(estimator, Exact):
        step = MODEL.exact_per_cube * blocks.cubes + 4 * MODEL.per_streamed_number * entries
        memory = _memory(program, MODEL.exact_copies * blocks.length)
        return Requirements(steps * step, memory, "use estimator=Sampled(probes)")
    products = 10 * root_of_beta
    work = steps * products * MODEL.per_probe_entry * estimator.count * entries
    memory = _memory(program, MODEL.probe_copies * estimator.count * program.size)
    return Requirements(work, memory, "use estimator=Sampled(probes) with fewer probes, or a machine with more memory")
