"""The command's arguments."""

import argparse
from collections.abc import Sequence

from .. import __version__
from ..io.graphs.formats import GRAPH_FORMATS
from ..runtime.defaults import DEFAULT_RELAXATION
from .running import Parser, add_common_options, guarded

_EXIT_CODES = "exit codes: 0 converged, 2 bad input, 3 not converged (the result is still given), 130 interrupted"


def _parser() -> argparse.ArgumentParser:
    parser = Parser(prog="torchsdp", description="Entropic semidefinite and linear programming.", epilog=_EXIT_CODES)
    parser.add_argument("--version", action="version", version=f"torchsdp {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=summary, description=summary, epilog=_EXIT_CODES)

    maxcut = command("maxcut", "a near-best cut of a graph, and a certified bound on the best")
    maxkcut = command("maxkcut", "the same for a cut into k parts")
    maxkcut.add_argument("--k", "-k", type=int, default=3, help="the number of parts (default: %(default)s)")
    bisection = command("bisection", "a light cut between two halves of a graph, and a certified bound on the lightest")
    for each, tol in ((maxcut, 1e-4), (maxkcut, 1e-3), (bisection, 1e-3)):
        each.add_argument("file", help="a graph file, compressed or not")
        each.add_argument("--format", type=str.lower, choices=GRAPH_FORMATS, help="default: told from the content")
        each.add_argument("--weight", metavar="NAME", help="the column or attribute that holds the weights")
        each.add_argument("--unweighted", action="store_true", help="give every listed edge weight 1")
        each.add_argument("--columns", metavar="ROLES", help="what each column holds, as in skip,source,target,weight")
        each.add_argument("--tol", type=float, default=tol, help="relative gap to certify (default: %(default)g)")
        each.add_argument("--search-sweeps", type=int, metavar="N", help="length of the search; 0 skips it")

    qubo = command("qubo", "a near-best point of a QUBO or an Ising problem, and a certified bound on the best")
    qubo.add_argument("file", help="in qbsolv's, Biq Mac's or dimod's text form, compressed or not")
    qubo.add_argument("--maximize", action="store_true", help="seek the highest energy")
    qubo.add_argument("--ising", action="store_true", help="the variables are spins, though the file does not say so")
    qubo.add_argument("--tol", type=float, default=1e-4, help="relative gap to certify (default: %(default)g)")
    qubo.add_argument("--search-sweeps", type=int, metavar="N", help="length of the search; 0 skips it")

    for each in (maxcut, qubo):
        each.add_argument("--exact", action="store_true", help="prove the optimum; under torchrun, on all ranks")
        each.add_argument("--checkpoint", metavar="FILE", help="with --exact: save the run here, and go on from it")

    transport = command("transport", "an optimal transport plan, and a lower bound on its cost")
    transport.add_argument("cost", nargs="?", help="a table of costs (CSV, text or .npy); inf forbids a pair")
    transport.add_argument("--points", nargs=2, metavar=("X", "Y"), help="two tables of points, in place of costs")
    transport.add_argument(
        "--metric", choices=("sqeuclidean", "euclidean", "cityblock", "cosine"), default="sqeuclidean"
    )
    transport.add_argument("--mu", metavar="FILE", help="the rows' masses (default: uniform)")
    transport.add_argument("--nu", metavar="FILE", help="the columns' masses (default: uniform)")
    transport.add_argument("--mass", metavar="NAME", help="the column of masses, in a table of masses or of points")
    transport.add_argument(
        "--row-names",
        action=argparse.BooleanOptionalAction,
        help="whether the first column names the costs' rows or the points",
    )
    transport.add_argument("--ignore-totals", action="store_true", help="leave out a row or column of totals")
    goal = transport.add_mutually_exclusive_group()
    goal.add_argument("--beta", type=float, help="inverse of the regularization")
    goal.add_argument("--accuracy", type=float, help="additive error of the cost (default: 1e-3 of the cost)")
    transport.add_argument(
        "--unbalanced", type=float, metavar="RHO", help="hold the masses by RHO times KL, not exactly"
    )
    transport.add_argument("--tol", type=float, default=1e-6, help="marginal error at --beta (default: %(default)g)")
    transport.add_argument("--method", choices=("auto", "sinkhorn", "paper"), default="auto")

    sync = command("sync", "cycle-consistent labels from pairwise keypoint matches")
    sync.add_argument("file", help="a table with the columns: image, keypoint, image, keypoint and optionally score")
    sync.add_argument("--sizes", metavar="FILE", help="keypoints per image (default: the largest one matched, plus 1)")
    sync.add_argument("--columns", metavar="ROLES", help="what each column holds: image, keypoint, score or skip")
    sync.add_argument(
        "--relaxation",
        choices=("strong", "weak"),
        default=DEFAULT_RELAXATION,
        help="default: strong, unless images are large",
    )
    sync.add_argument("--beta", type=float, help="default: from the number of matches per keypoint")

    rotations = command("rotations", "the rotations of a pose graph, and a certified bound on their cost")
    rotations.add_argument("file", help="a .g2o file, compressed or not")
    rotations.add_argument("--tol", type=float, default=1e-4, help="relative gap to certify (default: %(default)g)")

    entropy = command("entropy", "the state of largest entropy with given expectations, and its Hamiltonian")
    entropy.add_argument("file", help="a table with the columns: Pauli string, value and optionally error bar")
    entropy.add_argument("--columns", metavar="ROLES", help="what each column holds: string, value, error or skip")
    entropy.add_argument(
        "--error", type=float, metavar="E", help="one error bar for all values, in place of the file's"
    )
    entropy.add_argument("--tol", type=float, help="of the residuals (default: 1e-8, and 1e-2 with probes)")
    entropy.add_argument("--probes", type=int, metavar="S", help="default: none up to 11 qubits, then as --tol needs")

    solve = command("solve", "a semidefinite program in SDPA's sparse format")
    solve.add_argument("file", help="a .dat-s file, compressed or not")
    solve.add_argument("--tol", type=float, default=1e-4, help="relative gap and residual (default: %(default)g)")
    solve.add_argument("--trace-bound", type=float, metavar="T", help="a number that the optimal trace stays below")
    solve.add_argument(
        "--method",
        choices=("interior", "low_rank", "splitting", "entropic", "maxcut"),
        help="default: chosen by time and memory",
    )
    solve.add_argument(
        "--progress", action=argparse.BooleanOptionalAction, help="show each iteration (default: on a terminal)"
    )

    for each in (maxcut, maxkcut, bisection, transport, sync, entropy):
        each.add_argument("--header", action=argparse.BooleanOptionalAction, help="whether the table names its columns")
    for each in (maxcut, maxkcut, bisection, qubo, transport, sync, rotations, entropy, solve):
        add_common_options(each)
        each.add_argument(
            "--out",
            metavar="FILE",
            help="a table if it ends in .csv, JSON if .json, else the whole result for load_result",
        )
        each.add_argument("--time-limit", type=float, metavar="SECONDS", help="give the best result found by then")
        each.add_argument("--encoding", help="of the input files (default: told from the content)")
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    options = _parser().parse_args(arguments)

    def run() -> int:
        from . import commands

        return commands.run(options)

    # A calling program has no use for that.
    return guarded(run, "torchsdp", announces=arguments is None)
