"""Entropically regularized semidefinite and linear programs by non-Euclidean dual gradient ascent.

The names here are the public interface. Each loads at first use, so importing the package costs nothing.
"""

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
    from .io.checkpoint import Checkpoint as Checkpoint
    from .io.checkpoint import load_checkpoint as load_checkpoint
    from .io.checkpoint import save_checkpoint as save_checkpoint
    from .io.g2o import read_g2o as read_g2o
    from .io.graph import read_graph as read_graph
    from .io.qubo import read_ising as read_ising
    from .io.qubo import read_qubo as read_qubo
    from .io.results import load_result as load_result
    from .io.results import save_result as save_result
    from .io.sdpa import read_sdpa as read_sdpa
    from .io.sdpa import write_sdpa as write_sdpa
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

_SUBMODULES = ("nn",)
_NAMES = {
    "core.exact": ("Exact",),
    "core.free_energy": ("free_energy",),
    "linalg.psd": ("Gibbs",),
    "core.gradient_check": ("GradientCheck", "check_gradient"),
    "core.norms": ("MaxNorm", "Norm"),
    "core.problem": ("Problem",),
    "core.rules.anderson": ("Anderson",),
    "core.rules.base": ("PaperStep", "Scaling"),
    "core.rules.lbfgs": ("LBFGS",),
    "core.rules.newton": ("Newton",),
    "core.sampled": ("Sampled",),
    "core.schedule": ("Annealing",),
    "core.state": ("Fit",),
    "runtime.status": ("ConvergenceWarning", "Status"),
    "core.trainer": ("Trainer",),
    "cvxpy": ("CvxpySolver",),
    "general.problem": ("LP", "SDP"),
    "general.constraints": ("RankOne",),
    "general.library": ("lovasz_theta", "min_bisection"),
    "general.result": ("SolveResult",),
    "general.solve": ("solve",),
    "graphs.convert": ("as_graph",),
    "graphs.edges": ("Graph",),
    "graphs.generators": ("erdos_renyi",),
    "io.checkpoint": ("Checkpoint", "load_checkpoint", "save_checkpoint"),
    "io.g2o": ("read_g2o",),
    "io.graph": ("read_graph",),
    "io.qubo": ("read_ising", "read_qubo"),
    "io.results": ("load_result", "save_result"),
    "io.sdpa": ("read_sdpa", "write_sdpa"),
    "linalg.expm": ("expm_action", "scaled_expm_action"),
    "linalg.operators": ("MatrixFree",),
    "maxcut.problem": ("MaxCut",),
    "maxcut.quadratic": ("QuadraticResult", "solve_ising", "solve_qubo"),
    "maxcut.result": ("MaxCutResult",),
    "maxcut.solve": ("solve_maxcut",),
    "partition.result": ("BisectionResult", "MaxKCutResult"),
    "partition.solve": ("solve_bisection", "solve_max_k_cut"),
    "rotations.result": ("RotationsResult",),
    "rotations.solve": ("synchronize_rotations",),
    "permsync.generator": ("sync_instance",),
    "permsync.result": ("SyncResult",),
    "permsync.solve": ("synchronize",),
    "permsync.strong": ("StrongSync",),
    "permsync.weak": ("WeakSync",),
    "transport.clouds": ("PointClouds",),
    "transport.problem": ("Transport",),
    "transport.result": ("TransportResult",),
    "transport.solve": ("solve_transport",),
}
_HOMES = {name: module for module, names in _NAMES.items() for name in names}
__all__ = [*_SUBMODULES, *_HOMES]


def __getattr__(name: str) -> Any:
    if name in _SUBMODULES:
        return importlib.import_module(f".{name}", __name__)
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    value = globals()[name] = getattr(importlib.import_module(f".{_HOMES[name]}", __name__), name)
    return value


def __dir__() -> list[str]:
    return sorted([*__all__, "__version__"])
