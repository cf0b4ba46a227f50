"""`path` in torch operations, on a batch of matrices of one width. Padding rows are nodes without edges."""

import math
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from ...linalg import dense_exponential as dense
from ...linalg.blocks import eigh
from . import path

# The Hessian's quadrature nodes lie this far apart in log(s/(1 − s)).
_SPACING = 1.25
# That leaves this relative error.
_QUADRATURE_ERROR = 1e-2
# The last node lies this many times nearer to 0 than the inverse of the spectrum's width.
_TAIL = 4.0
# Nodes are taken in groups of this many numbers, which bounds the memory.
_ENTRIES_AT_ONCE = 2**24


class _Point(NamedTuple):
    dual: Tensor
    share: Tensor  # τ
    exponents: Tensor  # They are in ascending order.
    basis: Tensor
    logarithms: Tensor  # These are the logarithms of X's diagonal.


class _Trial(NamedTuple):
    corrector: Tensor
    predictor: Tensor
    slope: Tensor
    growth: Tensor
    length: Tensor


_Parts = TypeVar("_Parts", _Point, _Trial)


def _where(condition: Tensor, then: _Parts, otherwise: _Parts) -> _Parts:
    pairs = zip(then, otherwise, strict=True)
    return type(then)(*(torch.where(condition.view(-1, *[1] * (one.ndim - 1)), one, other) for one, other in pairs))


def _diagonal(basis: Tensor, values: Tensor) -> Tensor:
    return (basis.square() @ values[..., None])[..., 0]


def _evaluate(matrices: Tensor, dual: Tensor, share: Tensor) -> _Point:
    exponents, basis = eigh(torch.diag_embed(dual) - share[:, None, None] * matrices)
    shift = exponents.logsumexp(-1, keepdim=True) - math.log(dual.shape[-1])
    exponents = exponents - shift
    return _Point(dual - shift, share, exponents, basis, _diagonal(basis, dense.weights(exponents)).log())


def _hessian_factor(point: _Point) -> Tensor:
    """Of ∫ X^s ∘ X^(1−s) ds over [0, 1]. The quadrature has the same relative error along every direction."""
    width = float((point.exponents[:, -1] - point.exponents[:, 0]).max())
    count = math.ceil(math.log(_TAIL * (width + _TAIL)) / _SPACING)
    nodes = [1 / (1 + math.exp((k + 0.5) * _SPACING)) for k in range(count)]
    masses = [_SPACING * s * (1 - s) for s in nodes]
    rest = sum(_SPACING / (2 + 2 * math.cosh((k + 0.5) * _SPACING)) for k in range(count, count + 20))
    rule = point.dual.new_tensor([[*nodes, rest / 2], [*masses, rest]])[..., None, None]
    hessian = torch.diag_embed(path.RIDGE * point.logarithms.exp())
    for powers, mass in rule.split(max(1, _ENTRIES_AT_ONCE // hessian.numel()), dim=1):
        low, high = (dense.from_spectrum(point.basis, dense.weights(s * point.exponents)) for s in (powers, 1 - powers))
        hessian += low.mul_(high).mul_(2 * mass[..., None]).sum(0)
    return torch.linalg.cholesky_ex(hessian).L


def _first_trial(point: _Point) -> _Trial:
    diagonal = point.logarithms.exp()
    tilt = _diagonal(point.basis, point.exponents * dense.weights(point.exponents))
    right = torch.stack([-diagonal * point.logarithms, 1 - diagonal, -tilt], dim=-1)
    steps = torch.cholesky_solve(right, _hessian_factor(point)).nan_to_num_(0, 0, 0)
    slope, plain_slope, _ = (steps * right[..., 1:2]).sum(1).unbind(-1)
    is_weak = slope < path.LEAST_SLOPE * plain_slope
    corrector = torch.where(is_weak[:, None], steps[..., 1], steps[..., 0])
    slope = plain_slope.where(is_weak, slope)
    is_near = (slope < path.NEAR_DECREMENT * diagonal.shape[-1]) & (point.logarithms.abs() < path.NEAR_LOGARITHM).all(
        -1
    )
    growth = point.share.reciprocal().clamp(max=path.GROWTH).where(is_near, 1)
    return _Trial(corrector, steps[..., 2], slope, growth, torch.ones_like(slope))


def _is_close(point: _Point) -> Tensor:
    return point.logarithms.amax(-1) - point.logarithms.amin(-1) < path.WIDEST_MISS


def _is_accepted(point: _Point, trial: _Trial, result: _Point) -> Tensor:
    rise = (result.dual - point.dual).sum(-1)
    noise = path.ROUNDING * point.dual.shape[-1] * (1 + point.exponents[:, -1] - point.exponents[:, 0])
    is_nearer = result.logarithms.square().sum(-1) < point.logarithms.square().sum(-1)
    is_better = torch.where(rise.abs() < noise, is_nearer, rise > path.SUFFICIENT_RISE * trial.length * trial.slope)
    return torch.where(trial.growth > 1, _is_close(result), is_better)


def _shortened(trial: _Trial) -> _Trial:
    growth = trial.growth.sqrt().where(trial.growth > path.LEAST_GROWTH, 1)
    return trial._replace(growth=growth, length=trial.length.where(trial.growth > 1, trial.length / path.CUT))


def _start(matrices: Tensor, dual: Tensor | None) -> _Point:
    norms = torch.linalg.vector_norm(matrices, dim=-1)
    warm = None if dual is None else _evaluate(matrices, dual, norms.new_ones(len(norms)))
    if warm is not None and _is_close(warm).all():
        return warm
    share = (path.FIRST_NORM / norms.amax(-1)).clamp(max=1)
    cold = _evaluate(matrices, -(share[:, None] * norms).cosh().log(), share)
    return cold if warm is None else _where(_is_close(warm), warm, cold)


def solve(matrices: Tensor, start: Tensor | None, tol: float, max_steps: int) -> tuple[Tensor, Tensor, Tensor, int]:
    """X, y, each graph's error, and the most steps that one took."""
    point = _start(matrices, start)
    active = torch.arange(len(matrices), device=matrices.device)
    solutions = torch.empty_like(matrices)
    duals = torch.empty_like(point.dual)
    errors = torch.empty_like(point.share)
    is_new = torch.ones_like(active, dtype=torch.bool)
    trial = _Trial(point.dual, point.dual, point.share, point.share, torch.ones_like(errors))
    for steps in range(max_steps + 1):
        error = torch.maximum(point.logarithms.expm1().abs().amax(-1), 1 - point.share)
        is_done = ((error <= tol) & (point.share == 1)) | (~is_new & (trial.length < path.SHORTEST_STEP))
        is_done |= steps == max_steps
        if len(done := is_done.nonzero()[:, 0]):
            place = active[done]
            solutions[place] = dense.from_spectrum(point.basis[done], dense.weights(point.exponents[done]))
            duals[place] = (point.dual / point.share[:, None])[done]
            errors[place] = error[done]
            if len(done) == len(active):
                break
            rest = is_done.argsort(stable=True)[: len(active) - len(done)]
            point = _Point(*(each[rest] for each in point))
            trial = _Trial(*(each[rest] for each in trial))
            matrices = matrices[rest]
            active = active[rest]
            is_new = is_new[rest]
        trial = _where(is_new, _first_trial(point), trial)
        growth = trial.growth[:, None]
        share = trial.growth * point.share
        dual = growth * (point.dual + trial.length[:, None] * trial.corrector) + (growth - 1) * trial.predictor
        result = _evaluate(matrices, dual, share.where(share < 1 - path.RIDGE, 1))
        is_new = _is_accepted(point, trial, result)
        point = _where(is_new, result, point)
        trial = _shortened(trial)
    return solutions, duals, errors, steps


def pull_back(matrices: Tensor, dual: Tensor, cotangent: Tensor, tol: float) -> tuple[Tensor, Tensor]:
    """X, and the gradient of ⟨cotangent, X⟩ in M for a symmetric cotangent."""
    point = _evaluate(matrices, dual, dual.new_ones(len(dual)))
    factor = _hessian_factor(point)
    slopes = dense.divided_differences(point.exponents)
    change = dense.derivative(point.basis, slopes, cotangent)
    for _ in range(math.ceil(math.log(tol) / math.log(_QUADRATURE_ERROR))):
        # Each round removes what the last left.
        adjoint = torch.cholesky_solve(change.diagonal(dim1=1, dim2=2)[..., None], factor)
        change -= point.basis @ (slopes * (point.basis.mT @ (adjoint * point.basis))) @ point.basis.mT
    return dense.from_spectrum(point.basis, dense.weights(point.exponents)), -change
