"""The kernels in torch operations, for any device. Triton swaps in its own `Backend`."""

from collections.abc import Callable, Iterator
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from . import pauli_strings
from .matrix import LowRank, Pattern, Series, SparseMatrix
from .pauli_strings import PauliStep, PauliStrings
from .products import pair_products

# Speeds grow at this rate, which shakes particles out of shallow minima.
HEAT = 0.06
# The adjoint holds one array for each degree, so it takes only this many probes at a time.
_ADJOINT_COLUMNS = 32


class Step(Protocol):
    def __call__(self, current: Tensor, previous: Tensor, probes: Tensor, scale: float, weight: float) -> None:
        """Overwrite `previous` with scale · (H − centre) current − previous + weight · probes."""


StepMaker = Callable[[SparseMatrix, float], Step]


def torch_step(matrix: SparseMatrix, centre: float) -> Step:
    """The step for the sparse and diagonal parts of `matrix`."""
    csr = matrix.pattern.csr(matrix.values.detach())
    diagonal = (matrix.diagonal.detach() - centre)[:, None]

    def step(current: Tensor, previous: Tensor, probes: Tensor, scale: float, weight: float) -> None:
        torch.addmm(previous, csr, current, beta=-1, alpha=scale, out=previous)
        previous.addcmul_(diagonal, current, value=scale)
        if weight:
            previous.add_(probes, alpha=weight)

    return step


def _product(pattern: Pattern, values: Tensor, block: Tensor) -> Tensor:
    return pattern.csr(values) @ block


def _sampled(pattern: Pattern, right: Tensor, left: Tensor | None) -> Tensor:
    rows = pattern.rows
    columns = pattern.columns
    square = pair_products(right, right, rows, columns)
    if left is None:
        return square[None]
    return torch.stack([square, pair_products(left, right, rows, columns) + pair_products(right, left, rows, columns)])


def _turn(pull: Tensor, current: Tensor, previous: Tensor, top: Tensor, omega: float) -> None:
    """Move each unit row of `previous` by ω towards the direction of σ v − pull, for σ = (top + v·pull)₊ / 2."""
    inertia = torch.linalg.vecdot(current, pull).add_(top).clamp_(min=1e-6)
    goal = torch.addcmul(pull, inertia[:, None], current, value=-0.5)
    previous.lerp_(goal.div_(torch.linalg.vector_norm(goal, dim=1, keepdim=True).clamp_(min=1e-30).neg_()), omega)
    previous.div_(torch.linalg.vector_norm(previous, dim=1, keepdim=True).clamp_(min=1e-30))


def _swing(
    pull: Tensor, couplings: Tensor, places: Tensor, speeds: Tensor, signs: Tensor, pace: float, stiffness: float
) -> None:
    """A step of heated particles that stop at the walls ±1, and then their signs. Each column has a coupling."""
    moved = torch.sub(speeds, pull.mul_(couplings).add_(places, alpha=stiffness), alpha=pace)
    torch.add(moved.mul_(places.add_(moved, alpha=pace).abs() < 1), speeds, alpha=HEAT * pace, out=speeds)
    torch.sign(places.clamp_(-1, 1), out=signs)


class Backend(NamedTuple):
    step: StepMaker = torch_step
    product: Callable[[Pattern, Tensor, Tensor], Tensor] = _product
    sampled: Callable[[Pattern, Tensor, Tensor | None], Tensor] = _sampled
    turn: Callable[[Tensor, Tensor, Tensor, Tensor, float], None] = _turn
    swing: Callable[[Tensor, Tensor, Tensor, Tensor, Tensor, float, float], None] = _swing
    pauli_step: Callable[[PauliStrings, Tensor, float], PauliStep] = pauli_strings.torch_step
    pauli_forms: Callable[[PauliStrings, Tensor, Tensor], Tensor] = pauli_strings.torch_forms


def _with_low_rank(inner: Step, terms: LowRank) -> Step:
    transposed, order = terms.pattern.transposed
    gather = terms.pattern.csr((terms.values * terms.weights[terms.pattern.rows]).detach())
    spread = transposed.csr(terms.values.detach()[order])

    def step(current: Tensor, previous: Tensor, probes: Tensor, scale: float, weight: float) -> None:
        inner(current, previous, probes, scale, weight)
        torch.addmm(previous, spread, gather @ current, alpha=scale, out=previous)

    return step


def clenshaw_terms(step: Step | PauliStep, series: Series, probes: Tensor) -> Iterator[Tensor]:
    """b_degree, ..., b_1 and last the result. Each is overwritten two steps later."""
    current = probes * series.coefficients[-1]
    previous = torch.zeros_like(probes)
    yield current
    for k in range(series.degree - 1, -1, -1):
        step(current, previous, probes, series.step_scale(k), series.coefficients[k])
        current, previous = previous, current
        yield current


def apply_series(matrix: SparseMatrix, series: Series, probes: Tensor, make_step: StepMaker = torch_step) -> Tensor:
    step = make_step(matrix, series.centre)
    if matrix.low_rank is not None:
        step = _with_low_rank(step, matrix.low_rank)
    *_, result = clenshaw_terms(step, series, probes.detach().contiguous())
    return result


def series_gradient(
    matrix: SparseMatrix,
    series: Series,
    probes: Tensor,
    cotangent: Tensor,
    with_values: bool,
    make_step: StepMaker = torch_step,
) -> tuple[Tensor, Tensor | None]:
    step = make_step(matrix, series.centre)
    pattern = matrix.pattern
    diagonal = torch.zeros_like(matrix.diagonal)
    values = torch.zeros_like(matrix.values) if with_values else None
    blocks = (tensor.detach().split(_ADJOINT_COLUMNS, dim=1) for tensor in (probes, cotangent))
    for block, weights in zip(*blocks, strict=True):
        block = block.contiguous()
        terms = [term.clone() for term in clenshaw_terms(step, series, block)][-2::-1]
        current = weights.clone(memory_format=torch.contiguous_format)
        previous = torch.zeros_like(block)
        for k, term in enumerate(terms):
            # Here `current` is T_k(H) applied to the cotangent, and `term` is b_{k+1}.
            scale = series.step_scale(k)
            diagonal.add_((current * term).sum(1), alpha=scale)
            if values is not None:
                values.add_(pair_products(current, term, pattern.rows, pattern.columns), alpha=scale)
            step(current, previous, block, scale, 0.0)
            current, previous = previous, current
    return diagonal, values
