"""The search on QUBOs with penalties, against D-Wave's tabu search and annealer, and on spin glasses."""

import statistics
from argparse import Namespace
from functools import partial

import common
import numpy as np
import qubos
import torch

import torchsdp as ts


def dwave_energies(matrix: np.ndarray, seconds: float) -> tuple[float, float]:
    """The best of several settings of each, every one of which gets the whole time. Set-up is not charged."""
    import dimod
    from dwave.samplers import SimulatedAnnealingSampler, TabuSampler

    model = dimod.BinaryQuadraticModel(matrix, "BINARY")
    tabu = partial(TabuSampler().sample, model, seed=0)
    searches = [tabu(timeout=max(1, round(1000 * seconds / reads)), num_reads=reads) for reads in (1, 4)]

    anneal = partial(SimulatedAnnealingSampler().sample, model, seed=0)
    short, long = (min(common.timed(partial(anneal, num_sweeps=count))[0] for _ in range(3)) for count in (10, 2010))
    sweeps = int(2000 * seconds / (long - short))
    annealings = [anneal(num_sweeps=max(10, sweeps // reads), num_reads=reads) for reads in (1, 4, 16, 64)]
    return min(run.first.energy for run in searches), min(run.first.energy for run in annealings)


def penalties(options: Namespace) -> None:
    """Energies are means over the seeds. They include the penalties' constant, so they are the objective's values."""
    torch.set_num_threads(1)
    ts.solve_qubo(qubos.tour(12, 0)[0])  # loads the compiled code
    first = int(options.first_seed or 0)
    common.header("problem", "bits", "s", "ours", "tabu", "annealer", "ahead, level, behind", "ten times the sweeps")
    tally = np.zeros(3, int)
    for name, (build, sizes) in qubos.FAMILIES.items():
        for size in sizes:
            rows = []
            for seed in range(first, first + 6):
                matrix, constant = build(size, seed)
                seconds, result = min(
                    (common.timed(partial(ts.solve_qubo, matrix)) for _ in range(2)), key=lambda r: r[0]
                )
                longer = ts.solve_qubo(matrix, search_sweeps=10 * min(20 * (len(matrix) + 1), 4000))
                energies = result.energy, *dwave_energies(matrix, seconds), longer.energy
                rows.append([seconds, *(energy + constant for energy in energies)])
            seconds, ours, tabu, annealer, longer = np.array(rows).T
            lead = np.minimum(tabu, annealer) - ours
            counts = [int(each.sum()) for each in (lead > 1e-4, abs(lead) <= 1e-4, lead < -1e-4)]
            tally += counts
            means = [f"{each.mean():.1f}" for each in (ours, tabu, annealer, longer)]
            common.row(
                f"{name}, {size}", len(matrix), seconds.mean(), *means[:3], ", ".join(map(str, counts)), means[3]
            )
    print("\nahead on {}, level on {}, behind on {}".format(*tally))


def spin_glasses(options: Namespace) -> None:
    """Biq Mac's have known optima. The others are set against the better of two runs of ten times the length."""
    torch.set_num_threads(1)
    folder = common.data_folder("biqmac")
    known = {name: row for name, row in common.expected(folder).items() if name.startswith(("ising", "t2g", "t3g"))}
    families = {"Biq Mac": [(ts.read_graph(folder / name), float(row[0])) for name, row in known.items()]}
    for name, graphs in qubos.spin_glasses(range(3)).items():
        longer = [[ts.solve_maxcut(graph, search_sweeps=40_000, seed=seed).cut for seed in (8, 9)] for graph in graphs]
        families[name] = list(zip(graphs, map(max, longer), strict=True))
    common.header("spin glasses", "runs", "s", "mean share", "least", "runs at the best", "hyperplanes alone")
    for name, cases in families.items():
        runs = [
            (*common.timed(partial(ts.solve_maxcut, graph, seed=seed)), best)
            for graph, best in cases
            for seed in range(3)
        ]
        shares = [result.cut / best for _, result, best in runs]
        plain = statistics.mean(ts.solve_maxcut(graph, search_sweeps=0).cut / best for graph, best in cases)
        seconds = statistics.mean(run[0] for run in runs)
        hits = sum(share >= 1 for share in shares)
        common.row(
            name, len(runs), seconds, f"{statistics.mean(shares):.3%}", f"{min(shares):.2%}", hits, f"{plain:.2%}"
        )


if __name__ == "__main__":
    common.main(__doc__, [penalties, spin_glasses], ("--first-seed", "of the six for each size of QUBO (default: 0)"))
