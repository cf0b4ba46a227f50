"""The coefficients of a QUBO or an Ising problem, from matrices or from dictionaries with any labels."""

import numbers
import operator
import sys
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import torch
from torch import Tensor

from ..graphs.edges import check_node_count
from ..runtime import checks
from ..runtime.status import warn
from ..runtime.types import ArrayLike, MatrixLike
from .ocean import BinaryQuadraticModel, in_our_order, is_model

_Pairs: TypeAlias = Mapping[tuple[Hashable, Hashable], float]
_Export: TypeAlias = tuple[_Pairs, float] | tuple[Mapping[Hashable, float], _Pairs, float]
Linear: TypeAlias = ArrayLike | Mapping[Hashable, float]
Quadratic: TypeAlias = MatrixLike | _Pairs | BinaryQuadraticModel | _Export


class Coefficients(NamedTuple):
    """In float64. `dtype` is the input's."""

    pairs: Tensor
    values: Tensor
    linear: Tensor
    variables: Sequence[Hashable]
    dtype: torch.dtype
    offset: float = 0.0


def read_coefficients(is_binary: bool, first: object, second: object) -> Coefficients:
    """From the first two arguments of `solve_qubo` or `solve_ising`."""
    names = ("Q", "c") if is_binary else ("J", "h")
    if is_model(first):
        if second is not None:
            raise ValueError(f"a BinaryQuadraticModel has its own linear part, so {names[1]} must be left out")
        return _of_model(first, is_binary)
    quadratic, linear, offset = in_our_order(names, first, second)
    return _of_parts(names, quadratic, linear)._replace(offset=float(_floats("the offset", offset)))


def _floats(name: str, values: Any) -> Tensor:
    return checks.as_float(name, np.array(values, np.float64), torch.float64)


def _of_model(model: Any, is_binary: bool) -> Coefficients:
    """A model of the other kind of variable is converted, which keeps its energies."""
    variables = list(model.variables)
    model = sys.modules["dimod"].BinaryQuadraticModel(model, dtype=np.float64) if model.dtype == np.float32 else model
    converted = model.change_vartype("BINARY" if is_binary else "SPIN", inplace=False)
    linear, (rows, columns, values), offset = converted.to_numpy_vectors(variables)
    return Coefficients(
        pairs=torch.from_numpy(np.array([rows, columns], np.int64)),
        values=_floats("the model's quadratic part", values),
        linear=_floats("the model's linear part", linear),
        variables=variables,
        dtype=torch.float64,
        offset=float(_floats("the model's offset", offset)),
    )


def _of_parts(names: tuple[str, str], quadratic: Any, linear: Linear | None) -> Coefficients:
    if isinstance(quadratic, Mapping):
        pairs = _pairs(names, quadratic)
        if linear is None or isinstance(linear, Mapping):
            variables = _in_order([*(label for pair in pairs for label in pair), *(linear or ())])
        else:
            variables = range(len(checks.as_tensor(names[1], linear).reshape(-1)))
        index = _places(names, [label for pair in pairs for label in pair], variables).view(-1, 2).T
        values = _numbers(names[0], quadratic)
        dtype = torch.float64
    else:
        matrix = checks.as_float(names[0], quadratic).detach()
        if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
            raise ValueError(f"{names[0]} must be a square matrix, not of shape {tuple(matrix.shape)}")
        check_node_count(len(matrix))
        if _could_be_terms(quadratic, matrix):
            warn(f"{quadratic} is read as a 3×3 matrix; for terms (i, j, value), pass a dictionary {{(i, j): value}}")
        index, values = checks.nonzero_entries(matrix)
        variables = range(len(matrix))
        dtype = matrix.dtype
    vector = values.new_zeros(len(variables), dtype=torch.float64)
    if isinstance(linear, Mapping):
        vector[_places(names[::-1], list(linear), variables).to(vector.device)] = _numbers(names[1], linear).to(vector)
    elif linear is not None:
        vector = checks.as_float(names[1], linear, torch.float64, values.device).detach()
        if vector.shape != (len(variables),):
            raise ValueError(f"{names[1]} must have shape ({len(variables)},), not {tuple(vector.shape)}")
    return Coefficients(index, values.double(), vector, variables, dtype)


def _could_be_terms(given: object, matrix: Tensor) -> bool:
    are_tuples = isinstance(given, list) and len(given) == 3 and all(isinstance(row, tuple) for row in given)
    return (
        are_tuples
        and not torch.equal(matrix, matrix.T)
        and bool(((matrix[:, :2] % 1 == 0) & (matrix[:, :2] >= 0)).all())
    )


def _pairs(names: tuple[str, str], quadratic: Mapping) -> list[tuple[Hashable, Hashable]]:
    for key in quadratic:
        if not (isinstance(key, tuple) and len(key) == 2):
            raise ValueError(f"the keys of {names[0]} must be pairs, not {key!r}; {names[1]} holds the linear part")
    return list(quadratic)


def _in_order(labels: list[Hashable]) -> Sequence[Hashable]:
    """Whole numbers rise, and other labels keep the order in which they appear."""
    distinct = list(dict.fromkeys(labels))
    whole = [operator.index(label) for label in distinct if isinstance(label, int | np.integer)]
    return sorted(whole) if len(whole) == len(distinct) else distinct


def _places(names: tuple[str, str], labels: list[Hashable], variables: Sequence[Hashable]) -> Tensor:
    places = {label: place for place, label in enumerate(variables)}
    try:
        return torch.from_numpy(np.fromiter(map(places.__getitem__, labels), np.int64))
    except KeyError as error:
        cause = f"{names[0]} has the label {error.args[0]!r}, but {names[1]} numbers {len(variables)} variables from 0"
        raise ValueError(f"{cause}; give both as dictionaries") from None


def _numbers(name: str, mapping: Mapping) -> Tensor:
    for key, value in mapping.items():
        if not (isinstance(value, numbers.Real) or getattr(value, "shape", None) == ()):
            raise ValueError(f"{name}[{key!r}] must be a real number, not {value!r}")
    return _floats(name, [float(value) for value in mapping.values()])
