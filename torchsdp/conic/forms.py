"""The units in which a model is tried, each with or without its far limits."""

import dataclasses
from collections.abc import Callable, Iterator

import numpy as np

from .model import ConicModel, ImprovingRay, ModelPoint
from .reductions.base import Form
from .reductions.idle_limits import drop_far_limits
from .reductions.scaling import scale
from .units import Units, natural_units, shares_of_limits, units_at

# Sizes within this factor of each other need no different units.
_SAME_SIZE = 1e3
# Each takes in one more group of limits, or follows the solution's size. Few models need more than two.
_MOST_RESCALINGS = 4


def forms(model: ConicModel, units: Units, latest: Callable[[], ModelPoint | ImprovingRay | None]) -> Iterator[Form]:
    """`latest` gives the last point or ray that was refused. It shows the limits that bind, and the solution's size."""
    as_given = Form(model).then(drop_far_limits(model, model.row_norms))
    # Solvers are tuned on models in ordinary units, so such a model goes first as it is.
    if model.has_ordinary_units:
        yield as_given
    binding = np.zeros(len(model.b), bool)
    yield _in_units(model, units, binding)

    for _ in range(_MOST_RESCALINGS):
        if (refused := latest()) is None or not np.isfinite(refused.x).all():
            break
        shares = shares_of_limits(model, refused.x)
        fullest = shares.max(initial=0.0)
        is_next = (shares > 0) & (shares >= fullest / _SAME_SIZE)
        if (is_next & ~binding).any():
            binding |= is_next
            units = natural_units(model, binding)
        else:
            # A ray stands for the point at which it meets the first limit.
            x = refused.x if isinstance(refused, ModelPoint) else refused.x / fullest if fullest else 0 * refused.x
            if (np.abs(x) <= _SAME_SIZE * units.variables).all():
                break
            units = units_at(model, units, x)
        yield _in_units(model, units, binding)
    if not model.has_ordinary_units:
        yield as_given


def _in_units(model: ConicModel, units: Units, binding: np.ndarray) -> Form:
    relaxed = drop_far_limits(model, np.where(binding, np.inf, units.rows))
    if relaxed is not None:
        units = dataclasses.replace(units, rows=units.rows[relaxed.is_kept])
    form = Form(model).then(relaxed)
    return form.then(scale(form.model, units))
