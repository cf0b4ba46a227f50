"""A proved lower bound on λ_min of an operator about whose spectrum nothing is known."""

import math
from typing import NamedTuple

import torch

from ..blocks import Blocks
from ..lanczos import Lanczos
from ..operators import Operator, SparseOperator
from . import dense
from .choice import BlockSizes, ProofChooser, ProofKind, krylov_step_work, krylov_steps
from .krylov import KrylovProof, KrylovProofs, product_error
from .settings import FAILURE_PROBABILITY, SETTINGS


class EigenvalueBound(NamedTuple):
    value: float
    failure_probability: float  # It is 0 for a deterministic proof.


class EigenvalueProver:
    """Bounds λ_min of operators that vanish outside `blocks`, any number of times."""

    def __init__(self, blocks: Blocks, seed: int = 0) -> None:
        self._blocks = blocks
        self.krylov_proofs = KrylovProofs(seed)

    @torch.no_grad()
    def bound(self, operator: Operator, slack: float, max_steps: int = SETTINGS.max_krylov_steps) -> EigenvalueBound:
        """A lower bound on λ_min. It lies about `slack` below that, unless `max_steps` cut the proof short."""
        blocks = self._blocks
        are_blocks_small = blocks.largest <= SETTINGS.small_block
        if blocks.cubes <= (SETTINGS.small_cubes if are_blocks_small else SETTINGS.diagonalized_cubes):
            return EigenvalueBound(dense.eigensolver_bound(operator.to_blocks(blocks), blocks, slack), 0.0)

        enclosure = operator.enclosure()
        steps = math.inf if enclosure is None else min(krylov_steps(enclosure[1] - enclosure[0], slack), max_steps)
        entries = len(operator.matrix.pattern) if isinstance(operator, SparseOperator) else operator.size**2
        chooser = ProofChooser(lambda: BlockSizes(blocks.cubes, blocks.length), krylov_step_work(entries, blocks.size))
        if chooser.choose(steps).kind is ProofKind.DENSE:
            # An estimate converges in about a quarter of a proof's steps.
            estimate_steps = int(min(steps / 4 + 20, SETTINGS.max_estimate_steps, max_steps))
            return self._by_factorization(operator, slack, estimate_steps)
        if enclosure is None:
            return EigenvalueBound(-math.inf, 0.0)
        return self._by_krylov(operator, enclosure, slack, max_steps)

    def _by_factorization(self, operator: Operator, slack: float, estimate_steps: int) -> EigenvalueBound:
        estimate = Lanczos(operator, may_compile=False).advance(estimate_steps).lowest
        flat = operator.to_blocks(self._blocks)
        value = dense.bound_near(flat, self._blocks, estimate, slack)
        if value is None:
            value = dense.eigensolver_bound(flat, self._blocks, slack)
        return EigenvalueBound(value, 0.0)

    def _by_krylov(
        self, operator: Operator, enclosure: tuple[float, float], slack: float, max_steps: int
    ) -> EigenvalueBound:
        """A proof that is cut short may be weaker than the enclosure, which then stands."""
        norm = max(map(abs, enclosure))
        if not norm:
            return EigenvalueBound(0.0, 0.0)

        def is_close(proof: KrylovProof) -> bool:
            return proof.proves(proof.estimate() - slack)

        proved = self.krylov_proofs.run(operator, norm, is_close, max_steps).best()
        enclosed = enclosure[0] - product_error(operator) * norm
        return EigenvalueBound(proved, FAILURE_PROBABILITY) if proved > enclosed else EigenvalueBound(enclosed, 0.0)
