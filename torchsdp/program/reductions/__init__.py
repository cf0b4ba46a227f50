"""Reductions, each beside its inverse, and the order in which they clean a minimization."""

from dataclasses import dataclass, field

from torch import Tensor

from ..cones import Point, Start
from ..program import Program
from .base import Reduction, WeakCombination
from .blocks import drop_unused, split_blocks
from .dependent import drop_dependent
from .elimination import eliminate_free
from .pairs import merge_paired_inequalities, merge_split_variables
from .phases import halve_diagonal
from .scaling import scale_constraints

# Free variables are eliminated if that leaves at most this many entries.
_HARMLESS_FILL = 20_000
# They are also eliminated if it leaves at most this many times as many as before.
_MOST_GROWTH = 3
# With more limits on entries only the splitting method is quick. It needs no cleaning, which would double the memory.
_MOST_CLEANED_LIMITS = 10_000


@dataclass(eq=False)
class Reduced:
    """`program` is what a method gets, and `original` what its answers are judged on.

    `rewritten` has the original's constraints and multipliers, and differs only in which cones it names.
    Bounds are proved there, since a split variable's slack can never be proved positive.
    """

    original: Program
    rewritten: Program
    program: Program
    steps: list[Reduction] = field(default_factory=list)
    rays: list[Tensor] = field(default_factory=list)  # They belong to the original program.
    weak_combinations: list[WeakCombination] = field(default_factory=list)  # So do these.

    def apply(self, reduction: Reduction | None) -> None:
        if reduction is not None:
            self.rays += [self.restore_ray(ray) for ray in reduction.rays]
            for weights, separation in reduction.weak_combinations:
                self.weak_combinations.append(WeakCombination(self.restore_ray(weights), separation))
            self.steps.append(reduction)
            self.program = reduction.program

    def restore_point(self, point: Point) -> Point:
        for step in reversed(self.steps):
            point = step.restore_point(point)
        return point

    def restore_dual(self, dual: Tensor) -> Tensor:
        for step in reversed(self.steps):
            dual = step.restore_dual(dual)
        return dual

    def restore_ray(self, ray: Tensor) -> Tensor:
        for step in reversed(self.steps):
            ray = step.restore_ray(ray)
        return ray

    def reduce_start(self, start: Start) -> Start:
        for step in self.steps:
            start = step.reduce_start(start)
        return start


def reduce(program: Program, *, may_keep_free: bool = False) -> Reduced:
    """The cleaned program has no free variables, and its constraints are independent and of similar size.

    For a method that `may_keep_free` variables, they stay where eliminating them would fill the constraints in.
    Such a program is not cleaned further.
    """
    reduced = Reduced(program, program, program)
    if program.fixed_diagonal is not None and program.trace is None:
        # There is nothing to clean, and looking would take as long as the Max-Cut method.
        return reduced
    if program.limit_count > _MOST_CLEANED_LIMITS:
        return reduced
    if halved := halve_diagonal(program):
        reduced.apply(halved)
        return reduced
    reduced.apply(split_blocks(program))
    reduced.apply(drop_unused(reduced.program))
    reduced.rewritten = reduced.program
    if merged := merge_split_variables(reduced.program):
        entries = len(merged.program.constraints.values)
        eliminated = eliminate_free(
            merged.program, max(_HARMLESS_FILL, _MOST_GROWTH * entries) if may_keep_free else None
        )
        if eliminated or may_keep_free:
            reduced.rewritten = merged.program
            reduced.apply(merged)
            reduced.apply(eliminated)
    if reduced.program.free is None:
        for step in (scale_constraints, merge_paired_inequalities, drop_dependent):
            reduced.apply(step(reduced.program))
    return reduced
