"""The one place where forms and methods are picked for a model.

The methods are Clarabel, and ours on the model's primal and dual form. The cheaper kind goes through all the units in
`forms.py` first. The judge sees every answer, so the order matters only for the time.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch

from ..methods import costs
from ..methods.choose import NoSuitableMethod
from ..runtime.memory import total_memory
from .cones import Exponential, Power, Semidefinite
from .lowering import DualForm, Lowering, PrimalForm
from .methods.clarabel_cost import LARGEST_UNSPLIT, clarabel_cost, clique_orders
from .model import ConicModel
from .reductions.arrows import as_semidefinite
from .reductions.base import Form
from .reductions.copies import merge_copies
from .reductions.epigraph import MOST_COUPLED, can_factor, linear_cost

CLARABEL = "clarabel"

# These three weigh our methods against Clarabel. They were fitted to 33 models with blocks of 10 to 60 rows, on two
# cores. Work is in the operations of a dense product.
# For lowering and for the steps' calls from Python.
_LEAST_OWN_WORK = 3e9
_OWN_WORK_PER_CONSTRAINT = 2e7
# Of `costs.likely_work`, which is on the safe side.
_OWN_WORK_SHARE = 1 / 3
# Up to this order of a block, the interior method reaches many digits at little extra cost.
_LARGEST_SMALL_BLOCK = 300


@dataclass(frozen=True, eq=False)
class Route:
    """A form, and a method for it: Clarabel if there is no `lowering`."""

    form: Form
    lowering: Lowering | None
    work: float
    is_precise: bool  # Many digits are worth asking for.


def routes(model: ConicModel, forms: Iterator[Form], method: str | None, device: torch.device) -> Iterator[Route]:
    """In the order in which to try them. Each is made only when it is asked for."""
    for_clarabel, for_lowering = itertools.tee(forms)
    lowered = (route for form in for_lowering for route in _lowered(form, method, device))
    to_lowering = _objection_to_lowering(model)
    if method not in (None, CLARABEL):
        if to_lowering:
            raise NoSuitableMethod(f"method={method!r} takes {to_lowering}; only method='clarabel' does")
        return lowered

    cliques = clique_orders(model)
    cost = clarabel_cost(model, cliques)
    borrowed = (Route(form, None, cost.work, cost.work <= costs.MODEL.quick) for form in for_clarabel)
    to_clarabel = cost.objection(total_memory())
    if method == CLARABEL or to_lowering:
        if to_clarabel:
            others = f"; the other methods take {to_lowering}" if to_lowering else ""
            raise NoSuitableMethod(f"method='clarabel' {to_clarabel}{others}")
        return borrowed
    if to_clarabel:
        return lowered
    if device.type != "cpu" or _fixes_only_a_diagonal(model):
        return itertools.chain(lowered, borrowed)
    # The dual form has a constraint for each variable, and the primal one for each row that is not solved for one.
    # Rows that are copies of each other may halve the latter.
    fewest_constraints = min(len(model.c), max(len(model.b) - len(model.c), 0) // 2)
    is_quick = cost.work <= _LEAST_OWN_WORK + _OWN_WORK_PER_CONSTRAINT * fewest_constraints
    if is_quick or cliques.max(initial=0) <= LARGEST_UNSPLIT:
        return itertools.chain(borrowed, lowered)
    first = next(lowered)
    assert first.lowering is not None
    own_work = _OWN_WORK_PER_CONSTRAINT * first.lowering.constraint_count + _OWN_WORK_SHARE * first.work
    if cost.work <= _LEAST_OWN_WORK + own_work:
        return itertools.chain(borrowed, [first], lowered)
    return itertools.chain([first], lowered, borrowed)


def _objection_to_lowering(model: ConicModel) -> str | None:
    if any(isinstance(part, Exponential | Power) for part in model.cone.parts):
        return "no exponential or power cones"
    if not can_factor(model.P):
        return f"no quadratic cost that couples over {MOST_COUPLED:,} variables"
    return None


def _fixes_only_a_diagonal(model: ConicModel) -> bool:
    """Whether the model has the shape of a Max-Cut relaxation, for which we have a method with a proved bound."""
    equalities, inequalities, *others = model.cone.parts
    if model.P.nnz or inequalities.size or len(others) != 1 or not isinstance(block := others[0], Semidefinite):
        return False
    lengths = np.diff(model.A.indptr)
    if block.count > 1 or equalities.size != block.order or (lengths[: block.order] != 1).any():
        return False
    diagonal = model.A[np.flatnonzero(model.cone.principal_rows())].indices
    return len(model.c) >= block.length and np.array_equal(np.sort(model.A.indices[: block.order]), np.sort(diagonal))


def _lowered(form: Form, method: str | None, device: torch.device) -> Iterator[Route]:
    """The form with fewer constraints comes first. One with no interior may stall where the other does not."""
    for reduce in (merge_copies, linear_cost, as_semidefinite):
        form = form.then(reduce(form.model))
    primal = PrimalForm(form.model, device)
    for is_dual in (True, False) if prefers_dual(form.model, primal) else (False, True):
        lowering = DualForm(form.model, device) if is_dual else primal
        program = lowering.program
        is_small = program.cones.blocks.largest <= _LARGEST_SMALL_BLOCK
        is_small = is_small and costs.of_interior(program).work <= costs.MODEL.quick
        yield Route(form, lowering, costs.likely_work(program, is_small), is_small and method in (None, "interior"))


def prefers_dual(model: ConicModel, primal: PrimalForm) -> bool:
    return len(model.c) < primal.constraint_count
