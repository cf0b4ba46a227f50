"""The units in which a model is tried, each with or without its far limits."""

import dataclasses
from collections.abc import Callable, Iterator

import numpy as np

from .model import ConicModel
from .reductions.base import Form
from .reductions.idle_limits import drop_far_limits
from .reductions.scaling import scale
from .units import Units, natural_units, shares_of_limits

# Limits that a point takes up within this factor of the fullest are taken in together.
_SAME_GROUP = 1e3
# Each takes in one more group of limits. Models with more groups that bind, each far beyond the last, are rare.
_MOST_RESCALINGS = 3


def forms(model: ConicModel, units: Units, latest_x: Callable[[], np.ndarray | None]) -> Iterator[Form]:
    """`latest_x` gives the last point or ray that was refused, which shows the limits that may bind after all."""
    as_given = Form(model).then(drop_far_limits(model, model.row_norms))
    # Solvers are tuned on models in ordinary units, so such a model goes first as it is.
    if model.has_ordinary_units:
        yield as_given
    yield _in_units(model, units)

    binding = np.zeros(len(model.b), bool)
    for _ in range(_MOST_RESCALINGS):
        if (x := latest_x()) is None:
            break
        shares = shares_of_limits(model, x)
        is_next = (shares > 0) & (shares >= shares.max(initial=0.0) / _SAME_GROUP)
        if not (is_next & ~binding).any():
            break
        binding |= is_next
        yield _in_units(model, natural_units(model, binding), binding)
    if not model.has_ordinary_units:
        yield as_given


def _in_units(model: ConicModel, units: Units, binding: np.ndarray | bool = False) -> Form:
    relaxed = drop_far_limits(model, np.where(binding, np.inf, units.rows))
    if relaxed is not None:
        units = dataclasses.replace(units, rows=units.rows[relaxed.is_kept])
    form = Form(model).then(relaxed)
    return form.then(scale(form.model, units))
