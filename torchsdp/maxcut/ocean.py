"""The forms in which users of D-Wave's Ocean hold a model: a `BinaryQuadraticModel`, what its `to_qubo` and `to_ising`
return, and the linear part before the quadratic one. dimod itself is never imported."""

import numbers
import sys
from collections.abc import Hashable, Iterable, Mapping
from typing import Any, Protocol

from ..runtime.status import warn


class BinaryQuadraticModel(Protocol):
    """dimod's."""

    def to_qubo(self) -> tuple[Mapping[tuple[Hashable, Hashable], float], float]: ...


def is_model(given: object) -> bool:
    dimod = sys.modules.get("dimod")
    return dimod is not None and isinstance(given, dimod.BinaryQuadraticModel)


def in_our_order(names: tuple[str, str], first: Any, second: Any) -> tuple[Any, Any, Any]:
    """The quadratic part, the linear part and the offset."""
    if _is_export(first):
        if second is not None:
            raise ValueError(f"{names[0]} is a tuple that holds a whole model, so {names[1]} must be left out")
        *parts, offset = first
        if (len(parts) == 1) != (names[0] == "Q"):
            export, solver = ("to_qubo", "solve_qubo") if len(parts) == 1 else ("to_ising", "solve_ising")
            raise ValueError(f"{names[0]} looks like the result of {export}(), which goes to {solver}")
        return (parts[0], None, offset) if len(parts) == 1 else (parts[1], parts[0], offset)
    if names[0] == "Q" and isinstance(first, Mapping) and isinstance(second, numbers.Real):
        # This is solve_qubo(*model.to_qubo()).
        return first, None, second
    return (second, first, 0.0) if _are_swapped(names, first, second) else (first, second, 0.0)


def _is_export(given: object) -> bool:
    if not (isinstance(given, tuple) and len(given) in (2, 3) and isinstance(given[-1], numbers.Real)):
        return False
    return all(isinstance(part, Mapping) for part in given[:-1])


def _is_pair(key: object) -> bool:
    return isinstance(key, tuple) and len(key) == 2


def _labels(pairs: Iterable[tuple[Hashable, Hashable]]) -> set[Hashable]:
    return {label for pair in pairs for label in pair}


def _has_pairs_for_labels(quadratic: Mapping, linear: Mapping) -> bool:
    labels = _labels(quadratic)
    return not labels.isdisjoint(linear) or all(map(_is_pair, labels))


def _dimensions(given: Any) -> int:
    if isinstance(given, list | tuple):
        return 1 + _dimensions(given[0]) if given else 1
    return getattr(given, "ndim", 0)


def _are_swapped(names: tuple[str, str], first: Any, second: Any) -> bool:
    """Whether the linear part came first."""
    if not (all(map(_is_pair, second)) if isinstance(second, Mapping) else _dimensions(second) == 2):
        return False
    if not isinstance(first, Mapping):
        return _dimensions(first) == 1
    if not all(map(_is_pair, first)):
        return True
    if not (isinstance(second, Mapping) and second):
        return not first

    # All keys are pairs, so one of the two has pairs for labels, as the sites of a lattice do.
    quadratic = names[0]
    if first:
        fits_our_order = _has_pairs_for_labels(first, second)
        fits_oceans_order = _has_pairs_for_labels(second, first)
        if fits_our_order == fits_oceans_order:
            warn(f"both arguments have pairs for keys, so the first is read as {quadratic}; check that it was meant so")
        return fits_oceans_order and not fits_our_order
    # Ocean couples no spin to itself, so such a key is a label.
    if quadratic == "J" and any(one == other for one, other in second):
        return False
    warn(
        f"the first argument is empty and the second has pairs for keys, so the second is read as {quadratic}, in "
        f"Ocean's order; to say so, pass it alone"
    )
    return True
