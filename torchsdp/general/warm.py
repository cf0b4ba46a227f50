"""An earlier result as the start of a solve."""

import torch
from torch import Tensor

from ..linalg.hermitian import ComplexGibbs
from ..linalg.psd import DenseGibbs, Gibbs
from ..program.cones import Start
from ..program.program import Program
from .limits import joined_multipliers
from .result import SolveResult


def start_from(result: SolveResult, program: Program) -> Start:
    if not isinstance(result, SolveResult):
        raise ValueError(f"init takes what solve returned, not a {type(result).__name__}")
    solution = result.solution
    if isinstance(solution, ComplexGibbs) != program.is_complex:
        raise ValueError("init and this problem must both be real, or both complex")
    solution = solution.real if isinstance(solution, ComplexGibbs) else solution
    given = (len(solution) if isinstance(solution, Tensor) else solution.size, len(result.dual))
    wanted = (program.size, len(program.b) - program.limit_count)
    if given != wanted:
        sizes = ("{:,} rows and {:,} constraints".format(*each) for each in (given, wanted))
        raise ValueError("init solved a problem of {}, but this one has {}".format(*sizes))
    factor = _narrow_factor(solution).detach().to(program.b)
    limit_dual = None if result.limit_dual is None else program.sign * result.limit_dual.to(program.b)
    dual = joined_multipliers(program, program.sign * result.dual.detach().to(program.b), limit_dual)
    if not (factor.isfinite().all() and dual.isfinite().all()):
        raise ValueError(f"init holds numbers that are not finite, since its run ended {result.status}; leave it out")
    return Start(factor, dual)


def _narrow_factor(solution: Gibbs | Tensor) -> Tensor:
    """Blocks share their columns, since nothing reads the entries between them."""
    if isinstance(solution, Tensor):
        return solution.clamp(min=0).sqrt()[:, None]
    if not isinstance(solution, DenseGibbs):
        return solution.factor
    blocks = solution.blocks
    rows, columns = blocks.coordinates()
    roots = blocks.map_spectrum(solution.flat, lambda values: values.clamp(min=0).sqrt())
    return torch.index_put(roots.new_zeros(blocks.size, blocks.largest), (rows, blocks.places[columns]), roots)
