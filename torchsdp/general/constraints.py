"""From the matrices that users give to a program's cost and constraints."""

from collections.abc import Iterable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import TypeAlias

import numpy as np
import torch
from torch import Tensor

from ..kernels import LowRank, Pattern
from ..linalg.operators import Operator, symmetric_part
from ..program.constraints import Constraints, Sense
from ..program.cost import Cost
from ..program.precision import relative_errors
from ..program.terms import no_terms
from ..runtime import checks
from ..runtime.memory import require_memory
from ..runtime.types import ArrayLike, Device, MatrixLike

# Any solve holds at least this much for each row of X.
_BYTES_PER_ROW = 100
_SENSES = {"==": Sense.EQUAL, "<=": Sense.AT_MOST, ">=": Sense.AT_LEAST}


@dataclass(frozen=True, eq=False)
class RankOne:
    """The matrix weight · u uᵀ, as a cost or a constraint. Only the nonzeros of u are stored.

    Args:
        vector: u.
        weight: a number of either sign.

    Example:
        >>> total = ts.RankOne(torch.ones(3))  # Tr[total · X] is the sum of X's entries
        >>> round(ts.solve(ts.SDP(total, [], [], trace=1, maximize=True)).objective, 3)
        3.0
    """

    vector: ArrayLike
    _: KW_ONLY
    weight: float = 1.0


CostLike: TypeAlias = MatrixLike | RankOne | Operator
ConstraintsLike: TypeAlias = MatrixLike | Sequence[MatrixLike | RankOne]
Senses: TypeAlias = str | Sequence[str]


def widened(name: str, value: MatrixLike, device: Device) -> tuple[Tensor, torch.dtype]:
    """In float64, with the dtype that it came in."""
    given = checks.as_tensor(name, value, device)
    return checks.as_float(name, given, torch.float64), given.dtype


def rank_one_terms(name: str, terms: Iterable[RankOne], size: int, device: torch.device) -> tuple[LowRank, Tensor]:
    """In float64, and the relative rounding error of each."""
    empty = no_terms(size, device)
    rows = [empty.pattern.rows]
    columns = [empty.pattern.rows]
    values = [empty.values]
    errors = []
    weights = []
    for row, term in enumerate(terms):
        vector, dtype = widened(f"a rank-one vector of {name}", term.vector, device)
        if vector.shape != (size,):
            raise ValueError(f"a rank-one vector of {name} must have shape ({size},), not {tuple(vector.shape)}")
        (index,), entries = checks.nonzero_entries(vector.detach())
        rows.append(torch.full_like(index, row))
        columns.append(index)
        values.append(entries)
        errors.append(2 * float(relative_errors(entries, dtype).max()) if len(entries) else 0.0)
        weights.append(float(term.weight))
    pattern = Pattern(torch.cat(rows), torch.cat(columns), (len(weights), size))
    checked = checks.as_float("a rank-one weight", weights, torch.float64, device)
    return LowRank(pattern, torch.cat(values), checked), checked.new_tensor(errors)


def require_room_for_rows(size: int, device: torch.device | None = None) -> None:
    """A sparse matrix can name any size, and every row costs memory even if it is empty."""
    require_memory(_BYTES_PER_ROW * size, f"a matrix of {size:,} rows", device)


def read_cost(C: CostLike, device: Device) -> Cost:
    if isinstance(C, Operator):
        wanted = checks.resolve_device(device) or C.device
        if wanted.type != C.device.type or (None not in (wanted.index, C.device.index) and wanted != C.device):
            raise ValueError(
                f"a matrix-free cost on {C.device} cannot be moved to {wanted}; give MatrixFree that device"
            )
        require_room_for_rows(C.size, C.device)
        zero = Cost.zero(C.size, C.dtype, C.device)
        return Cost(zero.index, zero.values, zero.rank_ones, C)
    if isinstance(C, RankOne):
        vector = checks.as_float("C's vector", C.vector, device=device)
        require_room_for_rows(vector.numel(), vector.device)
        zero = Cost.zero(vector.numel(), vector.dtype, vector.device)
        return Cost(zero.index, zero.values, rank_one_terms("C", [C], zero.size, vector.device)[0])
    matrix = checks.as_float("C", C, device=device)
    if matrix.ndim != 2:
        raise ValueError(f"C must be a square matrix, not of shape {tuple(matrix.shape)}")
    require_room_for_rows(len(matrix), matrix.device)
    return Cost.sparse(*checks.nonzero_entries(symmetric_part("C", matrix)), len(matrix))


def read_constraints(A: ConstraintsLike, sense: Senses, size: int, device: torch.device) -> Constraints:
    """From an (m, n, n) tensor, or a list of matrices and `RankOne`s."""
    terms: dict[int, RankOne] = {}
    if isinstance(A, list | tuple):
        terms = {number: matrix for number, matrix in enumerate(A) if isinstance(matrix, RankOne)}
        stack, precision = _stack(A, size, device)
    else:
        stack, dtype = widened("A", A, device)  # type: ignore[arg-type]  # any other sequence is one of numbers
        if stack.shape[1:] != (size, size):
            raise ValueError(
                f"A must be a list of matrices or have shape (m, {size}, {size}), not {tuple(stack.shape)}"
            )
        stack = stack.detach().coalesce() if stack.is_sparse else stack.detach()
        precision = _precision(stack, dtype)
    owners = torch.tensor(list(terms), dtype=torch.long, device=device)
    rank_ones, term_errors = rank_one_terms("A", terms.values(), size, device)
    index, values = checks.nonzero_entries(symmetric_part("each constraint matrix", stack))
    senses = read_senses(sense, len(stack), device)
    precision = precision.index_copy_(0, owners, term_errors)
    if not values.all():
        index = index[:, values != 0]
        values = values[values != 0]
    index = index.clone(memory_format=torch.contiguous_format)  # The user's own may change, or be an inference tensor.
    return Constraints(size, index, values, rank_ones, owners, senses, precision)


def _precision(stack: Tensor, dtype: torch.dtype) -> Tensor:
    """The largest relative rounding error in each matrix."""
    if not stack.is_sparse:
        return relative_errors(stack, dtype).amax(dim=(1, 2))
    errors = relative_errors(stack.values(), dtype)
    return errors.new_zeros(len(stack)).scatter_reduce_(0, stack.indices()[0], errors, "amax")


def _stack(matrices: Sequence[MatrixLike | RankOne], size: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """All but the `RankOne`s as one sparse tensor, and the largest relative rounding error in each matrix."""
    indices = [torch.zeros(3, 0, dtype=torch.long, device=device)]
    values = [torch.zeros(0, dtype=torch.float64, device=device)]
    dtypes = [torch.float64]
    for number, matrix in enumerate(matrices):
        if isinstance(matrix, RankOne):
            continue
        tensor, dtype = widened(f"A[{number}]", matrix, device)
        if tensor.shape != (size, size):
            raise ValueError(f"A[{number}] must have shape ({size}, {size}), as C has, not {tuple(tensor.shape)}")
        index, entries = checks.nonzero_entries(tensor.detach())
        indices.append(torch.cat([torch.full_like(index[:1], number), index]))
        values.append(entries)
        dtypes.append(dtype)
    entries = torch.cat(values)
    lengths = torch.tensor([len(part) for part in values], device=device)
    errors = torch.zeros_like(entries)
    for dtype in set(dtypes):
        own = torch.tensor([each == dtype for each in dtypes], device=device).repeat_interleave(lengths)
        errors[own] = relative_errors(entries[own], dtype)
    index = torch.cat(indices, dim=1)
    precision = errors.new_zeros(len(matrices)).scatter_reduce_(0, index[0], errors, "amax")
    return checks.sparse_coo(index, entries, (len(matrices), size, size), coalesced=True), precision


def read_senses(sense: Senses, count: int, device: torch.device) -> Tensor:
    senses = [sense] if isinstance(sense, str) else list(sense)
    if not isinstance(sense, str) and len(senses) != count:
        raise ValueError(f"sense must be one string or one for each of {count} constraints, not {len(senses)}")
    for each in set(senses):
        checks.one_of("sense", each, tuple(_SENSES))
    numbers = torch.from_numpy(np.fromiter(map(_SENSES.__getitem__, senses), np.int64))
    return numbers.to(device).expand(count).contiguous()


def read_right_side(b: ArrayLike, device: torch.device) -> tuple[Tensor, Tensor]:
    """In float64, and the relative rounding error of each entry."""
    values, dtype = widened("b", b, device)
    values = torch.atleast_1d(values.to_dense())
    return values, relative_errors(values, dtype)
