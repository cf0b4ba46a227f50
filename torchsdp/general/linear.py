"""Linear programs: the diagonal case, whose Gibbs state is a softmax."""

from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ..core.evaluation import Context, Evaluation
from ..core.gibbs import DenseGibbs
from ..core.norms import Norm
from ..linalg.blocks import Blocks
from ..runtime import checks
from .constraints import Constraints, rank_one_terms, read_senses
from .problem import SDP
from .program import Cost, Program, right_hand_side


class LP(SDP):
    """Minimize or maximize c·x over x ≥ 0 with A x = b (or ≤, ≥) and Σx = trace. A is (m, n), dense or sparse.

    The sum is inferred where the equalities fix it. Otherwise it is 1, as in the paper, unless `trace` or
    `trace_bound` is given. A Gibbs state's `.diagonal()` is x/trace.
    """

    def __init__(
        self,
        c: Any,
        A: Any,
        b: Any,
        *,
        sense: Any = "==",
        maximize: bool = False,
        trace: float | None = None,
        trace_bound: float | None = None,
        norm: Norm | None = None,
        dtype: torch.dtype | None = None,
        device: checks.Device = None,
    ) -> None:
        c = checks.as_float("c", c, device=device).to_dense()
        matrix = checks.as_float("A", A, torch.float64, c.device).detach()
        if c.ndim != 1 or not len(c) or matrix.ndim != 2 or matrix.shape[1] != len(c):
            raise ValueError(
                f"c and A must have shapes (n,) and (m, n), not {tuple(c.shape)} and {tuple(matrix.shape)}"
            )
        index, values = checks.nonzero_entries(matrix)
        none, senses = rank_one_terms("A", [], len(c), c.device), read_senses(sense, len(matrix), c.device)
        constraints = Constraints(len(c), index[[0, 1, 1]], values, none, index[0, :0], senses)
        if trace is None and trace_bound is None and constraints.trace_weights is None:
            trace = 1.0
        cost = Cost(torch.arange(len(c), device=c.device).expand(2, -1), c, none)
        self._assemble(
            Program(cost, constraints, right_hand_side(b, c.device), bool(maximize), trace, trace_bound, norm), dtype
        )

    @cached_property
    def blocks(self) -> Blocks:  # type: ignore[override]
        return Blocks(torch.arange(self.size + self.has_slack, device=self.signs.device))

    def closed_form(self, dual: Tensor, beta: float, context: Context) -> Evaluation:
        exponents = -beta * self.hamiltonian(dual).to_blocks(self.blocks)
        gibbs = DenseGibbs(self.blocks, exponents.softmax(0))
        return Evaluation(gibbs, self.constraint_values(gibbs), exponents.logsumexp(0) / beta)
