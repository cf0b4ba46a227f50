"""The device's form of the cut search, in which every node moves at once.

It is Kanao and Goto's heated discrete simulated bifurcation: each node is a particle between two walls, pushed by its
neighbours' sides and drawn to the middle ever more weakly.
The best replicas then descend and are recombined.
"""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from ..kernels import Pattern
from ..kernels.device import with_best_backend
from ..kernels.factor import product, spectral_radius
from ..kernels.portable import Backend
from ..linalg.components import lowest_reached
from ..runtime import clock
from ..runtime.budget import Budget
from ..runtime.memory import total_memory

# This many replicas move together.
_REPLICAS = 64
# This many of the best are then brought to a local optimum.
_KEPT = 16
# With these sizes, each of the two stages takes about a quarter of the memory.
_BYTES_PER_SPIN = 80
_BYTES_PER_KEPT_ENTRY = 200
# A step on all replicas counts as this many of the CPU search's sweeps.
_SWEEPS_PER_STEP = 4
# With fewer steps, the particles have no time to settle.
_LEAST_STEPS = 100
# The clock is read after this many, since reading it makes the device wait.
_STEPS_BETWEEN_CHECKS = 25
# The coupling is this, in units of a node's field √Σw².
_COUPLING = 0.5
# The replicas range over these powers of 2 times it.
_SPREAD = (-1.5, 1.0)
# The step in time is at most this over the highest frequency. From 2 on it would be unstable.
_STABLE = 1.7


def improve_on_device(
    pattern: Pattern,
    values: Tensor,
    best: Tensor,
    draw_starts: Callable[[int], Tensor],
    sweeps: int,
    generator: torch.Generator,
    budget: Budget,
) -> Tensor:
    """As `improve`."""
    memory = total_memory(values.device)
    replicas = int(max(1, min(_REPLICAS, memory / (_BYTES_PER_SPIN * len(best)))))
    steps = max(sweeps // _SWEEPS_PER_STEP, min(sweeps, _LEAST_STEPS))
    sides = _bifurcate(pattern, values, draw_starts(replicas), steps, generator, budget)
    signs = torch.cat([sides, best[:, None]], dim=1).float().mul_(2).sub_(1)
    kept = int(max(1, min(_KEPT, replicas, memory / (_BYTES_PER_KEPT_ENTRY * len(pattern)))))
    signs = signs[:, (product(pattern, values.float(), signs) * signs).sum(0).argsort()[:kept]].double()
    signs = _descend(pattern, values, signs, budget)
    while signs.shape[1] > 1 and not budget.expired():
        half = (signs.shape[1] + 1) // 2
        signs = _recombine(pattern, values, signs[:, :half], signs[:, -half:])
    signs = torch.stack([signs[:, 0], 2.0 * best - 1], dim=1)
    # Float32 may have ranked them wrongly.
    winner = (product(pattern, values, signs) * signs).sum(0).argmin()
    return _descend(pattern, values, signs.index_select(1, winner[None]), budget)[:, 0] > 0


def _bifurcate(
    pattern: Pattern, values: Tensor, sides: Tensor, steps: int, generator: torch.Generator, budget: Budget
) -> Tensor:
    """Under a time limit the pull to the middle fades faster, to end in time."""
    strengths = pattern.row_sums(values.square()).sqrt_()
    forces = (_COUPLING * values / strengths[pattern.rows].clamp_(min=1e-300)).float()
    pace = min(1.0, _STABLE / (1 + float(spectral_radius(pattern, forces, strengths, generator))) ** 0.5)
    signs = sides.float().mul_(2).sub_(1)
    places = torch.empty_like(signs).uniform_(0, 0.5, generator=generator).mul_(signs)
    speeds = torch.zeros_like(signs)
    couplings = torch.logspace(*_SPREAD, signs.shape[1], base=2, dtype=signs.dtype, device=signs.device)
    best = signs.clone()
    lowest = torch.full_like(couplings, torch.inf)
    weights = values.float()

    def run(first: int, last: int, backend: Backend) -> None:
        for step in range(first, last):
            pull = backend.product(pattern, forces, signs)
            backend.swing(pull, couplings, places, speeds, signs, pace, 1 - step / steps)

    done = 0
    allowed = budget.remaining(0.9)
    began = clock.now()
    while done < steps and not budget.expired(0.9):
        with_best_backend(signs, partial(run, done, stop := min(done + _STEPS_BETWEEN_CHECKS, steps)))
        energies = product(pattern, weights, signs).mul_(signs).sum(0)
        best = torch.where(energies < lowest, signs, best)
        lowest = torch.minimum(lowest, energies)
        # Launches would otherwise run far ahead of the clock and of Ctrl-C.
        lowest[0].item()
        done = max(stop, int(steps * (clock.now() - began) / allowed)) if allowed else stop
    return best > 0


def _descend(pattern: Pattern, values: Tensor, signs: Tensor, budget: Budget) -> Tensor:
    """Flip, round after round, each node that gains more than all of its neighbours."""
    noise = 1e-12 * pattern.row_sums(values.abs())[:, None]
    ties = 1 + 1e-4 * torch.arange(len(signs), device=signs.device, dtype=signs.dtype).sin()[:, None]
    signs, rows = signs.contiguous(), pattern.rows[:, None].expand(-1, signs.shape[1])
    while True:
        gains = product(pattern, values, signs).mul_(signs).sub_(noise).mul_(ties)
        flips = gains > torch.zeros_like(gains).scatter_reduce_(0, rows, gains[pattern.columns], "amax")
        if not flips.any() or budget.expired():
            return signs
        signs = torch.where(flips, -signs, signs)


def _recombine(pattern: Pattern, values: Tensor, signs: Tensor, others: Tensor) -> Tensor:
    """Flip each connected cluster in which a column differs from the other, or from its mirror image, if it gains."""
    for mirror in (1, -1):
        differs = signs != mirror * others
        roots = lowest_reached(pattern, differs[pattern.rows] & differs[pattern.columns])
        gains = product(pattern, values, (signs * ~differs).contiguous()) * signs * differs
        signs = torch.where(torch.zeros_like(gains).scatter_add_(0, roots, gains).gather(0, roots) > 0, -signs, signs)
    return signs
