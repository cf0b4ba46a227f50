"""Entropically regularized semidefinite and linear programs by non-Euclidean dual gradient ascent.

The names here are the public interface. Each loads at first use, so importing the package costs nothing.
"""

import ast
import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from . import nn as nn
    from .core.exact import Exact as Exact
    from .core.free_energy import free_energy as free_energy
    from .core.gradient_check import GradientCheck as GradientCheck
    from .core.gradient_check import check_gradient as check_gradient
    from .core.norms import MaxNorm as MaxNorm
    from .core.norms import Norm as Norm
    from .core.problem import Problem as Problem
    from .core.rules.anderson import Anderson as Anderson
    from .core.rules.base import PaperStep as PaperStep
    from .core.rules.base import Scaling as Scaling
    from .core.rules.lbfgs import LBFGS as LBFGS
    from .core.rules.newton import Newton as Newton
    from .core.sampled import Sampled as Sampled
    from .core.schedule import Annealing as Annealing
    from .core.state import Fit as Fit
    from .core.trainer import Trainer as Trainer
    from .cvxpy import CvxpySolver as CvxpySolver
    from .cvxpylayers import CvxpyLayerSolver as CvxpyLayerSolver
    from .dimod import DimodSampler as DimodSampler
    from .entropy.problem import MaxEntropy as MaxEntropy
    from .entropy.result import MaxEntropyResult as MaxEntropyResult
    from .entropy.result import ThermalState as ThermalState
    from .entropy.solve import max_entropy as max_entropy
    from .entropy.thermal import thermal_state as thermal_state
    from .general.constraints import RankOne as RankOne
    from .general.library import lovasz_theta as lovasz_theta
    from .general.library import min_bisection as min_bisection
    from .general.problem import LP as LP
    from .general.problem import SDP as SDP
    from .general.result import SolveResult as SolveResult
    from .general.solve import solve as solve
    from .graphs.convert import as_graph as as_graph
    from .graphs.edges import Graph as Graph
    from .graphs.generators import erdos_renyi as erdos_renyi
    from .io.graphs.read import read_graph as read_graph
    from .io.problems.g2o import read_g2o as read_g2o
    from .io.problems.qubo import read_ising as read_ising
    from .io.problems.qubo import read_qubo as read_qubo
    from .io.problems.sdpa import read_sdpa as read_sdpa
    from .io.problems.sdpa import write_sdpa as write_sdpa
    from .io.stored.checkpoint import Checkpoint as Checkpoint
    from .io.stored.checkpoint import load_checkpoint as load_checkpoint
    from .io.stored.checkpoint import save_checkpoint as save_checkpoint
    from .io.stored.results import load_result as load_result
    from .io.stored.results import save_result as save_result
    from .linalg.expm import expm_action as expm_action
    from .linalg.expm import scaled_expm_action as scaled_expm_action
    from .linalg.operators import MatrixFree as MatrixFree
    from .linalg.psd import Gibbs as Gibbs
    from .maxcut.problem import MaxCut as MaxCut
    from .maxcut.quadratic import QuadraticResult as QuadraticResult
    from .maxcut.quadratic import solve_ising as solve_ising
    from .maxcut.quadratic import solve_qubo as solve_qubo
    from .maxcut.result import MaxCutResult as MaxCutResult
    from .maxcut.solve import solve_maxcut as solve_maxcut
    from .nn.divergence import sinkhorn_divergence as sinkhorn_divergence
    from .partition.result import BisectionResult as BisectionResult
    from .partition.result import MaxKCutResult as MaxKCutResult
    from .partition.solve import solve_bisection as solve_bisection
    from .partition.solve import solve_max_k_cut as solve_max_k_cut
    from .permsync.generator import sync_instance as sync_instance
    from .permsync.result import SyncResult as SyncResult
    from .permsync.solve import synchronize as synchronize
    from .permsync.strong import StrongSync as StrongSync
    from .permsync.weak import WeakSync as WeakSync
    from .rotations.result import RotationsResult as RotationsResult
    from .rotations.solve import synchronize_rotations as synchronize_rotations
    from .runtime.status import ConvergenceWarning as ConvergenceWarning
    from .runtime.status import Status as Status
    from .transport.clouds import PointClouds as PointClouds
    from .transport.problem import Transport as Transport
    from .transport.result import TransportResult as TransportResult
    from .transport.solve import solve_transport as solve_transport


def _public_homes() -> dict[str, str | None]:
    """The module of each name above, or None for a subpackage. Reading the imports keeps them the only list."""
    source = __spec__.loader.get_source(__name__)  # type: ignore[union-attr]
    imports = [node for node in ast.walk(ast.parse(source)) if isinstance(node, ast.ImportFrom) and node.level]
    return {alias.name: node.module for node in imports for alias in node.names}


_HOMES = _public_homes()
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    home = _HOMES[name]
    if home is None:
        return importlib.import_module(f".{name}", __name__)
    value = globals()[name] = getattr(importlib.import_module(f".{home}", __name__), name)
    return value


def __dir__() -> list[str]:
    return sorted([*__all__, "__version__"])
