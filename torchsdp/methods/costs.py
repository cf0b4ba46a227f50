"""What each method would take, from a program's sizes alone. Work is in the operations of a dense product."""

import math
from typing import NamedTuple

import torch

from ..core.exact import Exact
from ..core.free_energy import Estimator
from ..program.maps import LONGEST_WRITTEN
from ..program.program import Program

QUICK = 5e11  # some ten seconds on two cores; up to here the surer method is taken, whatever another might save
_NUMBER = 8  # bytes
_INTERIOR_STEPS, _PER_CUBE, _PER_PAIR, _PER_STREAMED = 20, 16, 50, 150
_BLOCK_COPIES, _ENTRY_BYTES = 26, 200  # of X: three iterates with their factors, and two directions
_EXACT_PER_CUBE, _EXACT_COPIES, _PER_PROBE_ENTRY, _PROBE_COPIES = 25, 12, 20, 5
_RISK, _UNKNOWN_TRACE = 5, 5  # the entropic method's steps vary far more than the others', and more so without a trace
_MAXCUT_RANK = 64
_STEP_OVERHEAD, _PER_ENTRY, _PER_ROW = 4e7, 500, 1.5e4  # of a low-rank step, at the usual ranks
_FACTOR_BYTES = 2000  # for each row: a dozen blocks of 32 columns in float32, and the answer
_STEPS_PER_DIGIT, _USUAL_DIGITS, _WARM = 50, 4, 0.3


class Cost(NamedTuple):
    work: float
    memory: float
    advice: str  # if that is too much

    def objection(self, available: float) -> str | None:
        """Why the method cannot run in that much memory."""
        if self.memory <= available:
            return None
        needs = f"{self.memory / 1e9:,.1f} GB of memory, but there is {available / 1e9:,.1f} GB"
        return f"needs about {needs}: {self.advice}"


def _entries(program: Program) -> int:
    parts = program.cost, program.constraints
    return sum(len(part.values) + len(part.rank_ones.values) for part in parts) + program.size


def of_maxcut(program: Program) -> Cost:
    """No other method comes near it where it applies."""
    memory = _ENTRY_BYTES * _entries(program) + 2 * _NUMBER * _MAXCUT_RANK * program.size
    return Cost(0.0, memory, "call solve_maxcut, which works in float32")


def of_interior(program: Program) -> Cost:
    constraints, blocks = program.constraints, program.cones.blocks
    count, free = len(constraints) + 1, 0 if program.free is None else len(program.free.cost)
    sizes = torch.bincount(blocks.labels).double()
    entries = torch.bincount(blocks.labels[constraints.index[1]], minlength=len(sizes)) / 2
    reading = torch.minimum(_PER_STREAMED * entries, 2 * count * sizes**2)  # Full constraints are one dense product.
    schur = torch.minimum(_PER_PAIR * entries.square(), count * (4 * sizes**3 + _PER_STREAMED * sizes**2 + reading))
    step = count**3 / 3 + 3 * free * count**2 + _PER_CUBE * blocks.cubes + float(schur.sum())
    numbers = count * (count + 4 * free) + _BLOCK_COPIES * blocks.length
    numbers += 4 * int((constraints.rank_ones.pattern.offsets.diff() > LONGEST_WRITTEN).sum()) * (program.size + count)
    memory = _NUMBER * numbers + _ENTRY_BYTES * _entries(program)
    sizes_named = f"{len(constraints):,} constraints and blocks of up to {blocks.largest:,} rows"
    return Cost(_INTERIOR_STEPS * step, memory, f"it holds dense matrices for {sizes_named}; try the low-rank method")


def of_low_rank_step(program: Program) -> Cost:
    entries, size = _entries(program), program.size
    work = _STEP_OVERHEAD + _PER_ENTRY * entries + _PER_ROW * size
    return Cost(work, 2 * _ENTRY_BYTES * entries + _FACTOR_BYTES * size, "use a machine with more memory")


def low_rank_steps(program: Program, tol: float, is_warm: bool) -> float:
    """With fewer it is not worth trying. Beyond the usual digits, each takes several times the steps so far."""
    digits = max(-math.log10(tol), 1.0)
    steps = _STEPS_PER_DIGIT * digits * 3 ** max(digits - _USUAL_DIGITS, 0) * (_WARM if is_warm else 1)
    return math.inf if program.cones.is_linear and len(program.b) ** 3 <= QUICK else steps


def likely_work(program: Program, is_small: bool) -> float:
    """Of the method that `choose` would end with. A small program is solved to many digits, by the interior method."""
    if program.fixed_diagonal is not None:
        return of_maxcut(program).work
    interior = of_interior(program).work
    if is_small:
        return interior
    return min(interior, _RISK * low_rank_steps(program, 10.0**-_USUAL_DIGITS, False) * of_low_rank_step(program).work)


def of_entropic(program: Program, estimator: Estimator, tol: float) -> Cost:
    """β ends near 1/tol, and both the steps and the polynomial's degree grow as its square root."""
    blocks, entries, root = program.cones.blocks, _entries(program), 3 / math.sqrt(tol)
    steps = _RISK * root * (1 if program.trace_range.low else _UNKNOWN_TRACE)
    work: float
    if isinstance(estimator, Exact):
        work, numbers = _EXACT_PER_CUBE * blocks.cubes + 4 * _PER_STREAMED * entries, _EXACT_COPIES * blocks.length
        advice = "use estimator=Sampled(probes)"
    else:
        work, numbers = (
            10 * root * _PER_PROBE_ENTRY * estimator.count * entries,
            _PROBE_COPIES * estimator.count * program.size,
        )
        advice = "use estimator=Sampled(probes) with fewer probes, or a machine with more memory"
    return Cost(steps * work, _NUMBER * numbers + _ENTRY_BYTES * entries, advice)
