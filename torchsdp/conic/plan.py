"""The one place where forms and methods are picked for a model.

The methods are Clarabel, splitting on the model as it is, and our others on its primal and dual form. Splitting goes
first where it is likely to be far quicker, with a share of the next method's work. Of the other two kinds, the cheaper
goes through all the units in `forms.py` first. The judge sees every answer, so the order matters only for the time.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch

from ..methods import costs
from ..methods.choose import HEAD_START, NoSuitableMethod
from ..methods.splitting.cones import SemidefiniteProjector
from ..runtime.memory import total_memory
from .chordal import LARGEST_UNSPLIT
from .cones import Exponential, Power, Semidefinite
from .lowering import DualForm, Lowering, PrimalForm
from .methods.clarabel_cost import clarabel_cost, clique_orders
from .methods.split_form import SplitForm, split_form
from .model import ConicModel
from .reductions.arrows import as_semidefinite
from .reductions.base import Form
from .reductions.cliques import ByCliques, by_cliques
from .reductions.copies import merge_copies
from .reductions.epigraph import MOST_COUPLED, can_factor, linear_cost

CLARABEL = "clarabel"
SPLITTING = "splitting"

# With no tolerance given, a model that a precise method solves quickly must meet the first, and any other the second.
PRECISE_TOL = 1e-6
USUAL_TOL = 1e-4

# These weigh the methods against each other, in the operations of a dense product. All were fitted on two cores.
# Lowering and the interior method's calls from Python cost this much, and this for each constraint.
_LEAST_OWN_WORK = 3e9
_OWN_WORK_PER_CONSTRAINT = 2e7
# Dense constraints cost this for each entry.
_OWN_WORK_PER_ENTRY = 1.5e5
# A lowered model takes this share of `costs.likely_work`, which is on the safe side.
_OWN_WORK_SHARE = 1 / 3
# If Clarabel needs less than this, a try at splitting could save nothing.
_LEAST_SURE_WORK = 5e9
# Up to this order of a block, the interior method reaches many digits at little extra cost.
_LARGEST_SMALL_BLOCK = 300


@dataclass(frozen=True, eq=False)
class ClarabelRoute:
    form: Form
    work: float
    is_precise: bool  # Many digits are worth asking for.


@dataclass(frozen=True, eq=False)
class LoweredRoute:
    form: Form
    work: float
    is_precise: bool
    lowering: Lowering


@dataclass(frozen=True, eq=False)
class SplittingRoute:
    form: Form
    work: float
    is_precise: bool
    split: SplitForm
    max_work: float


Route = ClarabelRoute | LoweredRoute | SplittingRoute


@dataclass(frozen=True, kw_only=True)
class Request:
    """What the user asked for. Without a `tol`, it is `PRECISE_TOL` if a precise method is quick."""

    method: str | None
    device: torch.device
    tol: float | None
    is_warm: bool


def routes(model: ConicModel, forms: Iterator[Form], request: Request) -> Iterator[Route]:
    """In the order in which to try them. Each is made only when it is asked for."""
    for_clarabel, for_lowering, for_splitting = itertools.tee(forms, 3)
    lowered = (route for form in for_lowering for route in _lowered(form, request.method, request.device))
    split_forms = (split_form(form, request.device) for form in for_splitting)
    clarabel = _ClarabelPlan(model, for_clarabel)
    if request.method is None:
        return _chosen_routes(model, request, clarabel, lowered, split_forms)
    if request.method == SPLITTING:
        return (_splitting(split, request, math.inf) for split in split_forms)
    if request.method == CLARABEL:
        if clarabel.objection:
            raise NoSuitableMethod(f"method='clarabel' {clarabel.objection}")
        return clarabel.routes()
    if objection := _objection_to_lowering(model):
        raise NoSuitableMethod(f"method={request.method!r} takes {objection}; 'clarabel' and 'splitting' do")
    return lowered


class _ClarabelPlan:
    """Clarabel gets a sparse matrix variable as its cliques. Nothing is estimated before it is needed."""

    def __init__(self, model: ConicModel, forms: Iterator[Form]) -> None:
        self._given = model
        self._forms = forms

    @cached_property
    def _split(self) -> ByCliques | None:
        return by_cliques(self._given)

    @property
    def _model(self) -> ConicModel:
        return self._given if self._split is None else self._split.model

    @cached_property
    def cliques(self) -> np.ndarray:
        return clique_orders(self._model)

    @cached_property
    def cost(self) -> costs.Requirements:
        return clarabel_cost(self._model, self.cliques)

    @cached_property
    def objection(self) -> str | None:
        return self.cost.objection(total_memory())

    def routes(self) -> Iterator[ClarabelRoute]:
        for form in () if self.objection else self._forms:
            is_same = form.model is self._given or self._split is None
            split = self._split if is_same else by_cliques(form.model)
            yield ClarabelRoute(form.then(split), self.cost.work, self.cost.work <= costs.MODEL.quick)


def _chosen_routes(
    model: ConicModel,
    request: Request,
    clarabel: _ClarabelPlan,
    lowered: Iterator[LoweredRoute],
    split_forms: Iterator[SplitForm],
) -> Iterator[Route]:
    if _fixes_only_a_diagonal(model):
        yield from lowered
        yield from clarabel.routes()
        return
    can_lower = _objection_to_lowering(model) is None
    # Clarabel runs on the host, so it is the last resort if another device was asked for.
    may_borrow_first = request.device.type == "cpu" and not clarabel.objection
    sure_work = clarabel.cost.work if may_borrow_first else math.inf

    if sure_work > _LEAST_SURE_WORK and (not can_lower or _may_be_dense(model)):
        split = next(split_forms)
        route = _splitting(split, request, min(sure_work, _lowered_work(split)) if can_lower else sure_work)
        if route.work <= route.max_work and (not can_lower or _is_dense(split)):
            yield route

    if can_lower and may_borrow_first:
        yield from _cheaper_kind_first(model, clarabel, lowered)
    elif can_lower:
        yield from lowered
        yield from clarabel.routes()
    elif clarabel.objection:
        yield from (_splitting(split, request, math.inf) for split in split_forms)
    else:
        yield from clarabel.routes()


def _splitting(split: SplitForm, request: Request, sure_work: float) -> SplittingRoute:
    """The default tolerance stays that of the surer method, so that trying this first never costs digits."""
    is_precise = sure_work <= costs.MODEL.quick
    tol = request.tol or (PRECISE_TOL if is_precise else USUAL_TOL)
    work = costs.splitting_steps(tol, request.is_warm) * costs.splitting_step_work(split.problem)
    return SplittingRoute(split.form, work, is_precise, split, HEAD_START * sure_work)


def _may_be_dense(model: ConicModel) -> bool:
    """A cheap first test, which spares a large sparse model its split form. Hermitian copies count as constraints."""
    constraints = min(len(model.c), len(model.b) - len(model.c) + int(np.count_nonzero(model.P.diagonal())))
    matrix_entries = sum(part.size for part in model.cone.parts if isinstance(part, Semidefinite))
    # The real form of a Hermitian matrix has twice its entries.
    return costs.has_dense_constraints(2 * constraints, matrix_entries)


def _lowered_constraints(split: SplitForm) -> int:
    """The dual form has one for each variable. The primal has one for each row beyond those, and for each square."""
    problem = split.problem
    return min(len(problem.c), max(len(problem.b) - len(problem.c), 0) + int(np.count_nonzero(problem.P.diagonal())))


def _is_dense(split: SplitForm) -> bool:
    matrix_entries = sum(cone.size for cone in split.problem.cones if isinstance(cone, SemidefiniteProjector))
    return costs.has_dense_constraints(_lowered_constraints(split), matrix_entries)


def _lowered_work(split: SplitForm) -> float:
    """That of the interior method, without the cost of lowering the model to find out."""
    count = _lowered_constraints(split)
    factoring = _OWN_WORK_SHARE * costs.MODEL.interior_steps * count**3 / 3
    return _LEAST_OWN_WORK + _OWN_WORK_PER_CONSTRAINT * count + _OWN_WORK_PER_ENTRY * split.problem.A.nnz + factoring


def _cheaper_kind_first(model: ConicModel, clarabel: _ClarabelPlan, lowered: Iterator[LoweredRoute]) -> Iterator[Route]:
    borrowed = clarabel.routes()
    # The dual form has a constraint for each variable, and the primal one for each row that is not solved for one.
    # Rows that are copies of each other may halve the latter.
    fewest_constraints = min(len(model.c), max(len(model.b) - len(model.c), 0) // 2)
    is_quick = clarabel.cost.work <= _LEAST_OWN_WORK + _OWN_WORK_PER_CONSTRAINT * fewest_constraints
    if is_quick or clarabel.cliques.max(initial=0) <= LARGEST_UNSPLIT:
        return itertools.chain(borrowed, lowered)
    first = next(lowered)
    own_work = _OWN_WORK_PER_CONSTRAINT * first.lowering.constraint_count + _OWN_WORK_SHARE * first.work
    if clarabel.cost.work <= _LEAST_OWN_WORK + own_work:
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


def _lowered(form: Form, method: str | None, device: torch.device) -> Iterator[LoweredRoute]:
    """The form with fewer constraints comes first. One with no interior may stall where the other does not."""
    for reduce in (merge_copies, linear_cost, as_semidefinite):
        form = form.then(reduce(form.model))
    primal = PrimalForm(form.model, device)
    for is_dual in (True, False) if prefers_dual(form.model, primal) else (False, True):
        lowering = DualForm(form.model, device) if is_dual else primal
        program = lowering.program
        is_small = program.cones.blocks.largest <= _LARGEST_SMALL_BLOCK
        is_small = is_small and costs.of_interior(program).work <= costs.MODEL.quick
        is_precise = is_small and method in (None, "interior")
        yield LoweredRoute(form, costs.likely_work(program, is_small), is_precise, lowering)


def prefers_dual(model: ConicModel, primal: PrimalForm) -> bool:
    return len(model.c) < primal.constraint_count
