"""Runs rounds of a `Descent` as compiled code, and holds their L-BFGS pairs in between."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...kernels import Pattern
from .layout import Sparse

if TYPE_CHECKING:
    from .descent import Descent, Stop

Array = np.ndarray
Arrays = tuple[Array, ...]
_BLOCKS = 9


class Arguments(NamedTuple):
    whole: Arrays
    read: Arrays
    forward: Arrays
    adjoint: Arrays
    terms: Arrays
    spread: Arrays
    face: tuple[Arrays, Arrays, Arrays, Array]
    kept: Arrays
    kept_readings: Array
    kept_prices: Array
    b: Array
    ceiling: Array
    # Space. Pairs are for this position and the next, or for the coefficients of t² and t.
    sums: Array
    readings: Array
    images: Array
    values: Array
    along: Array
    kept_duals: Array
    moved: Array
    slack: Array
    # These change between rounds.
    cost: Array
    prices: Array
    dual: Array
    penalties: Array
    inverse: Array


def _arrays(matrix: Sparse) -> Arrays:
    from ...kernels.cpu import padded_csr

    return *padded_csr(matrix.pattern), matrix.values.numpy()


class Fused:
    """For a factor of one width."""

    def __init__(self, descent: "Descent", width: int) -> None:
        from ...kernels.cpu import padded_csr
        from ...kernels.simd import aligned

        form, index = descent.form, descent.form.numbers[:0]
        empty, self.width = form.b[:0].numpy(), width
        none = Sparse(Pattern(index, index, (0, 0)), form.b[:0])
        face = [none] * 3
        if form.face is not None:
            inverse = form.face.inverse.neg().to_sparse()
            face = [form.face.vectors, form.face.vectors.transposed, Sparse(Pattern.of(inverse), inverse.values())]
        kept = (index.numpy(),) * 3 + (empty,) * 2 if form.kept is None else form.kept.arrays

        def space(*shape: int) -> Array:
            return aligned(int(np.prod(shape)), empty.dtype, np.zeros).reshape(shape)

        self._blocks, self._memory = space(_BLOCKS, form.size, width), np.array([0, 0, 0, descent.scale, 0, 0], float)
        self._arguments = Arguments(
            whole=padded_csr(form.pattern),
            read=padded_csr(form.read),
            forward=_arrays(form.forward),
            adjoint=_arrays(form.adjoint),
            terms=_arrays(form.terms),
            spread=_arrays(form.terms.transposed),
            face=(_arrays(face[0]), _arrays(face[1]), _arrays(face[2]), space(2, face[0].pattern.shape[0], width)),
            kept=kept,
            kept_readings=form.kept_readings.numpy(),
            kept_prices=kept[3] * form.kept_repeats.numpy(),
            b=form.b.numpy(),
            ceiling=form.ceiling.numpy(),
            sums=np.zeros((2, len(kept[4]))),
            readings=space(2, len(descent.prices)),
            images=space(3, form.terms.pattern.shape[0], width),
            values=space(2, form.count),
            along=space(2, form.count),
            kept_duals=space(2, len(kept[4])),
            moved=space(form.count),
            slack=space(len(form.base)),
            cost=empty,
            prices=empty,
            dual=empty,
            penalties=empty,
            inverse=space(form.size, width),
        )

    def forget(self) -> None:
        self._memory[:2] = 0

    def run(self, descent: "Descent", block: Tensor, inverse: Tensor, stop: "Stop") -> tuple[Tensor, int]:
        from .compiled_descent import descend

        cost, prices, dual, penalties = (
            each.numpy() for each in (descent.cost, descent.prices, descent.dual, descent.penalties)
        )
        arguments = self._arguments._replace(cost=cost, prices=prices, dual=dual, penalties=penalties)
        self._blocks[0], arguments.inverse[:] = block.numpy(), inverse.numpy()
        if not len(dual):
            arguments.slack[:] = cost
        limits, form = (stop.least, stop.most, stop.balance, stop.size), descent.form
        rest = stop.sizes.numpy(), limits, form.has_inequalities, descent.noise, descent.weight
        count, here = descend(arguments, self._blocks, self._memory, *rest)
        descent.scale = float(self._memory[3])
        return torch.from_numpy(self._blocks[here]).clone(), count
