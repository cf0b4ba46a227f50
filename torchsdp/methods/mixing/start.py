"""The factor that the sweeps start from: that of a short ascent by the paper's method, or an earlier result."""

import math

import torch
from torch import Tensor

from ...kernels.factor import new_factor
from .ascent import ascend
from .problem import CutProblem
from .settings import SETTINGS
from .sweeps import VECTOR_COLUMNS


def random_factor(problem: CutProblem, rank: int, generator: torch.Generator) -> Tensor:
    """Its entries have variance 1. Uniform ones are drawn several times sooner than normal ones."""
    factor = new_factor(problem.pattern.shape[0], rank, problem.values, torch.float32)
    return factor.uniform_(-(3**0.5), 3**0.5, generator=generator)


def by_ascent(problem: CutProblem, degrees: Tensor, noise: Tensor, steps: int, seconds: float | None) -> float:
    """Put the ascent's factor in the first columns of `noise`, and shrink the others. Returns the β that it reached."""
    probes = noise[:, :VECTOR_COLUMNS].contiguous()
    factor, beta = ascend(problem.pattern, problem.values, degrees, probes, steps, seconds)
    noise *= SETTINGS.start_noise / math.sqrt(noise.shape[1])
    noise[:, :VECTOR_COLUMNS] = torch.nn.functional.normalize(factor, dim=1, eps=1e-30)
    return beta


def from_earlier(earlier: Tensor, places: Tensor, noise: Tensor) -> Tensor:
    """The earlier factor's leading columns, with its row i at places[i]."""
    earlier = torch.nn.functional.normalize(earlier, dim=1)
    weights, axes = torch.linalg.eigh(earlier.T @ earlier)
    earlier = earlier @ axes[:, weights >= SETTINGS.warm_column * weights.max()]
    factor = torch.nn.functional.pad(noise, (0, max(earlier.shape[1] - noise.shape[1], 0)))
    factor *= SETTINGS.warm_noise / math.sqrt(noise.shape[1])
    factor[places, : earlier.shape[1]] += earlier.to(factor)
    return factor
