"""A model's cones in the orthonormal coordinates that Euclidean projections need.

Second-order cones are turned back from their rotated form, entries off a diagonal get a factor √2, and the real form of
a Hermitian matrix is folded into one complex matrix.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from scipy import sparse

from ...linalg.hermitian import stacked_copies
from ...methods.splitting import cones as projectors
from ...methods.splitting.problem import SplitProblem
from ..cones import Cone, Exponential, Nonnegative, Power, SecondOrder, Semidefinite, Zero
from ..hermitian import hermitian_cones
from ..model import ConicModel
from ..reductions.base import Form
from ..reductions.copies import merge_copies

Array = np.ndarray


class _Batch(NamedTuple):
    """New row targets[k] gains weights[k] times the model's row sources[k]. Targets count from the batch's first."""

    projector: projectors.Projector
    targets: Array
    sources: Array
    weights: Array


class SplitForm(NamedTuple):
    """`change` gives the problem's rows from those of the form's model. Its transpose takes multipliers back."""

    form: Form
    problem: SplitProblem
    change: sparse.csr_array


def split_form(form: Form, device: torch.device) -> SplitForm:
    form = form.then(merge_copies(form.model))
    model = form.model
    batches = [batch for part, rows in model.cone for batch in _batches(model, part, rows, device)]
    firsts = np.cumsum([0, *(batch.projector.size for batch in batches)])
    targets = np.concatenate([first + batch.targets for first, batch in zip(firsts, batches, strict=False)])
    sources = np.concatenate([batch.sources for batch in batches])
    weights = np.concatenate([batch.weights for batch in batches])
    change = sparse.csr_array((weights, (targets, sources)), shape=(firsts[-1], len(model.b)))
    cones = tuple(batch.projector for batch in batches)
    problem = SplitProblem(P=model.P, c=model.c, A=change @ model.A, b=change @ model.b, cones=cones, device=device)
    return SplitForm(form, problem, change)


def _batches(model: ConicModel, part: Cone, rows: slice, device: torch.device) -> Iterator[_Batch]:
    sources = np.arange(rows.start, rows.stop)
    if isinstance(part, Semidefinite):
        is_hermitian = hermitian_cones(model, part, rows)
        cones = sources.reshape(part.count, part.length)
        if not is_hermitian.all():
            yield _real(part, cones[~is_hermitian], device)
        if is_hermitian.any():
            yield _hermitian(part, cones[is_hermitian], device)
    elif isinstance(part, SecondOrder):
        yield _second_order(part, sources)
    else:
        yield _Batch(_plain_projector(part, device), np.arange(part.size), sources, np.ones(part.size))


def _plain_projector(part: Cone, device: torch.device) -> projectors.Projector:
    match part:
        case Zero():
            return projectors.ZeroProjector(part.size)
        case Nonnegative():
            return projectors.NonnegativeProjector(part.size)
        case Exponential():
            return projectors.ExponentialProjector(part.count)
    assert isinstance(part, Power)
    return projectors.PowerProjector(torch.from_numpy(part.exponents).to(device))


def _second_order(part: SecondOrder, sources: Array) -> _Batch:
    """(u, v, w) becomes ((u + v)/2, (u − v)/2, w)."""
    u = np.arange(0, part.size, part.length)
    v = u + 1
    weights = np.ones(part.size)
    weights[u] = 0.5
    weights[v] = -0.5
    return _Batch(
        projectors.SecondOrderProjector(part.count, part.length),
        np.concatenate([np.arange(part.size), u, v]),
        np.concatenate([sources, sources[v], sources[u]]),
        np.concatenate([weights, np.full(2 * part.count, 0.5)]),
    )


def _real(part: Semidefinite, cones: Array, device: torch.device) -> _Batch:
    row, column = part.positions
    weights = np.tile(np.where(row == column, 1.0, math.sqrt(2)), len(cones))
    projector = projectors.SemidefiniteProjector(len(cones), part.order, False, device)
    return _Batch(projector, np.arange(cones.size), cones.ravel(), weights)


def _hermitian(part: Semidefinite, cones: Array, device: torch.device) -> _Batch:
    """Each new row is the mean of an entry's two copies, so that the multipliers come back Hermitian too.

    The upper right block holds minus the imaginary parts. That conjugates the matrix, which keeps it semidefinite.
    """
    order = part.order // 2
    copies = stacked_copies(part.order)
    row, column = copies.first
    is_entry = column != row + order
    first, second = (part.place(*each)[is_entry] for each in (copies.first, copies.second))
    weights = np.where(row == column, 0.5, math.sqrt(0.5))[is_entry]
    projector = projectors.SemidefiniteProjector(len(cones), order, True, device)
    return _Batch(
        projector,
        np.tile(np.arange(projector.size), 2),
        np.concatenate([cones[:, first].ravel(), cones[:, second].ravel()]),
        np.concatenate([np.tile(weights, len(cones)), np.tile(weights * copies.signs[is_entry], len(cones))]),
    )
