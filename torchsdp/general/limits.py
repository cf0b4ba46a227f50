"""Limits on the entries of X. Each becomes a constraint of the program, after the user's own.

So they are judged and proved like any other. The constraint for an entry off the diagonal is ½(X_ij + X_ji).
"""

import dataclasses
import math
from typing import Any, TypeAlias

import torch
from torch import Tensor

from ..program.constraints import Sense
from ..program.precision import relative_errors
from ..program.program import Program
from ..runtime import checks
from ..runtime.memory import require_memory
from ..runtime.types import MatrixLike

LimitLike: TypeAlias = float | MatrixLike | None

# A solve holds about this much for each entry of X that has a limit.
_BYTES_PER_ENTRY = 500


def with_limits(program: Program, lower: LimitLike, upper: LimitLike) -> Program:
    if lower is None and upper is None:
        return program
    if program.is_complex:
        raise ValueError("lower and upper need a real problem, since complex entries have no order")
    size = program.size
    device = program.b.device
    require_memory(_BYTES_PER_ENTRY * size**2, f"limits on the entries of {size:,} rows", device)
    rows, columns = torch.triu_indices(size, size, device=device)
    least, least_errors = _read("lower", lower, -math.inf, rows, columns)
    most, most_errors = _read("upper", upper, math.inf, rows, columns)
    if (least > most).any():
        at = int((least > most).nonzero()[0])
        entry = f"({int(rows[at])}, {int(columns[at])})"
        raise ValueError(f"lower exceeds upper at entry {entry}: {float(least[at]):g} > {float(most[at]):g}")

    # X's diagonal is nonnegative anyway.
    is_fixed = least == most
    has_lower = is_fixed | (least > torch.where(rows == columns, 0, -math.inf))
    has_upper = ~is_fixed & (most < math.inf)
    senses = (
        torch.where(is_fixed, Sense.EQUAL, Sense.AT_LEAST)[has_lower],
        torch.full_like(rows[has_upper], Sense.AT_MOST),
    )
    positions = torch.stack([rows, columns])
    return _appended(
        program,
        torch.cat([positions[:, has_lower], positions[:, has_upper]], dim=1),
        torch.cat([least[has_lower], most[has_upper]]),
        torch.cat([least_errors[has_lower], most_errors[has_upper]]),
        torch.cat(senses),
    )


def _read(name: str, limit: Any, none: float, rows: Tensor, columns: Tensor) -> tuple[Tensor, Tensor]:
    """The limit of each of these entries, and its relative rounding error. Of X_ij's and X_ji's, the tighter holds."""
    size = int(rows[-1]) + 1
    limit = none if limit is None else limit
    given = (
        torch.tensor(float(limit), dtype=torch.float64, device=rows.device)
        if isinstance(limit, int | float)
        else checks.as_tensor(name, limit, rows.device)
    )
    given = given.detach().to(rows.device).to_dense()
    if given.is_complex() or given.shape not in ((), (size, size)):
        raise ValueError(f"{name} must be a real number or have shape {(size, size)}, not {tuple(given.shape)}")
    values = given.double().expand(size, size)
    if values.isnan().any() or (values == -none).any():
        raise ValueError(f"{name} holds NaN or {-none}; only {none} stands for no limit")
    tighter = torch.maximum if none < 0 else torch.minimum
    values = tighter(values[rows, columns], values[columns, rows])
    dtype = given.dtype if given.is_floating_point() else torch.float64
    return values, relative_errors(values.nan_to_num(0, 0, 0), dtype)


def _appended(program: Program, positions: Tensor, b: Tensor, b_errors: Tensor, senses: Tensor) -> Program:
    own = program.constraints
    numbers = len(own) + torch.arange(len(b), device=b.device)
    is_off_diagonal = positions[0] != positions[1]
    upper = torch.cat([numbers[None], positions])
    values = torch.where(is_off_diagonal, 0.5, 1).to(b)
    constraints = dataclasses.replace(
        own,
        index=torch.cat([own.index, upper, upper[[0, 2, 1]][:, is_off_diagonal]], dim=1),
        values=torch.cat([own.values, values, values[is_off_diagonal]]),
        senses=torch.cat([own.senses, senses.to(own.senses)]),
        precision=torch.cat([own.precision, torch.zeros_like(b)]),
    )
    return dataclasses.replace(
        program,
        constraints=constraints,
        b=torch.cat([program.b, b]),
        b_precision=torch.cat([program.b_precision, b_errors]),
        limit_count=len(b),
    )


def split_multipliers(program: Program, dual: Tensor) -> tuple[Tensor, Tensor | None]:
    """Those of the user's constraints, and the matrix Σ y_i A_i over the limits."""
    if not program.limit_count:
        return dual, None
    (owners, rows, columns), values = _limit_entries(program)
    matrix = dual.new_zeros(program.size, program.size)
    return dual[: -program.limit_count], matrix.index_put_((rows, columns), values * dual[owners], accumulate=True)


def joined_multipliers(program: Program, dual: Tensor, limit_dual: Tensor | None) -> Tensor:
    """The inverse, for a minimization. An entry's multiplier goes to its lower limit if it is positive."""
    whole = torch.nn.functional.pad(dual, (0, program.limit_count))
    if program.limit_count and limit_dual is not None:
        (owners, rows, columns), _ = _limit_entries(program)
        whole = program.constraints.with_right_signs(whole.index_add_(0, owners, limit_dual[rows, columns]))
    return whole


def _limit_entries(program: Program) -> tuple[Tensor, Tensor]:
    constraints = program.constraints
    first = int((constraints.index[0] < len(constraints) - program.limit_count).sum())
    return constraints.index[:, first:], constraints.values[first:]
