"""Proved lower bounds on the smallest eigenvalue, rounding error included. Operators are float64."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..runtime import clock, deadline
from .blocks import Blocks
from .cholesky import is_factor
from .krylov_proof import KrylovProof, product_error
from .lanczos import Lanczos
from .operators import Operator, SparseOperator

EPSILON = torch.finfo(torch.float64).eps
FAILURE_PROBABILITY = 1e-9
MOST_STEPS = 50_000  # of a Krylov proof; by then its own rounding error rules
CHEAP_FACTORIZATION = 2500**3  # Σ size³ over the blocks, up to which a proof is always deterministic
SMALL_BLOCK = 128  # up to here, all eigenvalues cost less than searching for a shift
MOST_DENSE_ENTRIES = 6000**2
_CUBES_PER_ENTRY = 100  # Cholesky gets through this much of Σ size³ while the kernel handles one entry
_CHEAPER_THAN_LANCZOS = 500**3
_MOST_ESTIMATE_STEPS = 1000  # a poor estimate only costs another factorization
_LEAST_MEASURED = 1e-100  # beyond this range, squares of entries would leave that of float64
_WIDENINGS = (1, 4, 32)  # of the slack, when a factorization fails
_LOOK_WORK, _MOST_FIRST_STEPS, _STEP_GROWTH = 2 * 10**5, 32, 0.06  # rows and steps between looks at a Krylov proof


class EigenvalueBound(NamedTuple):
    value: float
    failure_probability: float  # 0 for a deterministic proof


def krylov_steps(width: float, slack: float) -> float:
    """About how many steps a Krylov proof takes to come within `slack`, on a spectrum of that width."""
    return 4 * math.sqrt(width / max(slack, 1e-300))


def prefers_dense(cubes: int, squares: int, entries: int, steps: float) -> bool:
    """Whether to factor blocks of these Σ size³ and Σ size², rather than take `steps` on that many entries."""
    is_faster = squares <= MOST_DENSE_ENTRIES and cubes < _CUBES_PER_ENTRY * min(steps, MOST_STEPS) * entries
    return cubes <= CHEAP_FACTORIZATION or is_faster


class KrylovProofs:
    """Any number of them, with FAILURE_PROBABILITY shared among all."""

    def __init__(self, seed: int) -> None:
        self._generator = np.random.default_rng([seed, 0xB0D])  # a stream that nothing else draws from
        self._tries = 0

    @torch.no_grad()
    def run(
        self, operator: Operator, norm: float, is_done: Callable[[KrylovProof], bool], most_steps: int
    ) -> KrylovProof:
        self._tries += 1
        proof = KrylovProof(operator, norm, self._generator, FAILURE_PROBABILITY / (self._tries * (self._tries + 1)))
        return self.resume(proof, is_done, most_steps)

    @torch.no_grad()
    def resume(self, proof: KrylovProof, is_done: Callable[[KrylovProof], bool], most_steps: int) -> KrylovProof:
        least = min(2 + _LOOK_WORK // proof.size, _MOST_FIRST_STEPS)
        while True:
            began = clock.now()
            proof.advance(max(1, min(max(least, int(_STEP_GROWTH * proof.steps)), most_steps - proof.steps)))
            if proof.is_exhausted or proof.steps >= most_steps or is_done(proof):
                return proof
            if deadline.is_overdue(clock.now() - began):  # What has been proved so far holds.
                return proof


class Certifier:
    """Bounds λ_min of operators that vanish outside `blocks`, any number of times."""

    def __init__(self, blocks: Blocks, seed: int = 0) -> None:
        self._blocks, self.proofs = blocks, KrylovProofs(seed)

    @torch.no_grad()
    def bound(self, operator: Operator, slack: float, most_steps: int = MOST_STEPS) -> EigenvalueBound:
        """A lower bound on λ_min, about `slack` below it unless `most_steps` cut the proof short."""
        blocks = self._blocks
        if blocks.cubes <= (CHEAP_FACTORIZATION if blocks.largest <= SMALL_BLOCK else _CHEAPER_THAN_LANCZOS):
            return EigenvalueBound(dense_bound(operator.to_blocks(blocks), blocks, slack), 0.0)
        enclosure = operator.enclosure()
        steps = min(krylov_steps(enclosure[1] - enclosure[0], slack), most_steps) if enclosure else math.inf
        is_sparse = isinstance(operator, SparseOperator)
        entries = len(operator.matrix.pattern) + 4 * operator.size if is_sparse else operator.size**2  # type: ignore[attr-defined]
        if prefers_dense(blocks.cubes, blocks.length, entries, steps):
            estimate = (
                Lanczos(operator, is_rare=True)
                .advance(int(min(steps / 4 + 20, _MOST_ESTIMATE_STEPS, most_steps)))
                .lowest
            )
            flat = operator.to_blocks(blocks)
            value = _widening_bound(flat, blocks, estimate, slack)
            return EigenvalueBound(dense_bound(flat, blocks, slack) if value is None else value, 0.0)
        if enclosure is None:
            return EigenvalueBound(-math.inf, 0.0)
        norm = max(map(abs, enclosure))
        if not norm:
            return EigenvalueBound(0.0, 0.0)
        low = enclosure[0] - product_error(operator) * norm
        value = self.proofs.run(operator, norm, lambda proof: proof.proves(proof.estimate() - slack), most_steps).best()
        return EigenvalueBound(value, FAILURE_PROBABILITY) if value > low else EigenvalueBound(low, 0.0)


def dense_bound(flat: Tensor, blocks: Blocks, slack: float) -> float:
    """λ_min from a dense eigensolver, less a generous allowance for its backward error.

    Where that allowance exceeds `slack`, Cholesky's smaller one may prove more.
    """
    lowest, highest = torch.stack(blocks.eigenvalues(flat).aminmax()).tolist()
    allowance = 8 * (blocks.largest + 4) * EPSILON * max(abs(lowest), abs(highest))
    finer = (
        None
        if allowance <= slack
        else _widening_bound(flat, blocks, lowest, min(allowance / 256, max(slack, allowance / 4096)))
    )
    return lowest - allowance if finer is None else max(lowest - allowance, finer)


def factored_bound(flat: Tensor, blocks: Blocks, level: float, slack: float = math.inf) -> float | None:
    """`level` less the rounding error if Cholesky succeeds there, on a matrix within (n + 1)·ε/2·trace of this one.

    Where that is more than `slack`, the factor's residual is measured. It is some n times smaller.
    """
    shifted = blocks.split(flat.index_add(0, blocks.diagonal_position, flat.new_full((blocks.size,), -level)))
    factors = [torch.linalg.cholesky_ex(batch) for batch in shifted]
    if not all(is_factor(*each) for each in factors):
        return None
    trace = max(float(batch.diagonal(dim1=1, dim2=2).sum(1).max()) for batch in shifted)
    error = (blocks.largest + 4) * EPSILON * (trace + abs(level))
    if error > slack and _LEAST_MEASURED < trace < 1 / _LEAST_MEASURED:
        pairs = zip(shifted, factors, strict=True)
        error = min(error, max(_residual_norm(batch, each.L) for batch, each in pairs) + EPSILON * abs(level))
    return level - error


def _residual_norm(matrices: Tensor, factors: Tensor) -> float:
    """A bound on ‖M − L Lᵀ‖₂ and on one rounding of M's diagonal, by Ozaki's splitting.

    The leading bits of L's rows are so few that their products add up exactly, and the rest is too small to matter.
    """
    size, diagonal = matrices.shape[-1], matrices.diagonal(dim1=1, dim2=2)
    bits = (52 - math.ceil(math.log2(size + 1))) // 2
    units = torch.exp2(torch.frexp(factors.abs().amax(-1, keepdim=True)).exponent.double() - bits)
    leading = (factors / units).round() * units
    rest = factors - leading
    mixed = (leading + rest / 2) @ rest.mT
    first = matrices - leading @ leading.mT
    residual, sizes = (torch.linalg.matrix_norm(each) for each in (first - (mixed + mixed.mT), first))
    products = torch.linalg.matrix_norm(factors) * torch.linalg.matrix_norm(rest)
    rounding = EPSILON * (2 * sizes + 4 * (size + 4) * products + diagonal.amax(-1))
    return float((residual * (1 + size**2 * EPSILON) + rounding).max())


def is_definite(flat: Tensor, errors: Tensor, blocks: Blocks, level: float = 0.0) -> bool:
    """Whether every symmetric matrix within `errors` of this one, entry by entry, exceeds level · I.

    It is scaled to a diagonal near 1 first, so that rows of very different sizes don't drown each other.
    """
    if level:
        flat = flat.index_add(0, blocks.diagonal_position, flat.new_full((blocks.size,), -level))
        errors = errors + EPSILON * flat.abs()
    diagonal = flat[blocks.diagonal_position]
    if not bool(((diagonal > _LEAST_MEASURED) & (diagonal < 1 / _LEAST_MEASURED)).all()):
        return False
    units = torch.exp2(-(torch.frexp(diagonal).exponent // 2).double())
    scales = blocks.join(batch * batch.mT for batch in blocks.gather(units[:, None]))
    error = 1.01 * max(float(batch.sum(-1).max()) for batch in blocks.split(errors * scales))
    unit = (blocks.largest + 4) * EPSILON  # the first margin covers Cholesky's error unseen; the others measure it
    margins = 2.5 * blocks.largest * unit, 8 * unit, unit / 2
    bounds = (factored_bound(flat * scales, blocks, error + margin, margin) for margin in margins)
    return any(bound is not None and bound >= error for bound in bounds)


def _widening_bound(flat: Tensor, blocks: Blocks, estimate: float, slack: float) -> float | None:
    bounds = (factored_bound(flat, blocks, estimate - widening * slack, slack) for widening in _WIDENINGS)
    return next((bound for bound in bounds if bound is not None), None)
