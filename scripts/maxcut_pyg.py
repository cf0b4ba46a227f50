"""The paper's Max-Cut method on each graph of a torch-geometric dataset, and then the refined result."""

import sys
from typing import Any

import torchsdp as ts
from torchsdp import plot
from torchsdp.cli import output, paper_maxcut, running

PLANETOID = {"cora": "Cora", "citeseer": "CiteSeer", "pubmed": "PubMed"}


def load(name: str, root: str) -> Any:
    from torch_geometric import datasets

    try:
        if name.lower() == "karateclub":
            return datasets.KarateClub()
        if name.lower() in PLANETOID:
            return datasets.Planetoid(root, PLANETOID[name.lower()])
        return datasets.TUDataset(root, name)
    except Exception as error:  # a failed download raises whatever its transport does
        raise ValueError(f"dataset {name!r} is not under {root} and could not be downloaded ({error})") from error


def main() -> int:
    parser = running.Parser(description=__doc__)
    parser.add_argument(
        "--dataset", "--name", default="KarateClub", help="KarateClub (default), Cora, CiteSeer, PubMed or a TUDataset"
    )
    parser.add_argument("--root", default="datasets", help="where the dataset is, or is downloaded to")
    paper_maxcut.add_options(parser)
    options = parser.parse_args()
    running.check_outputs(plot=options.plot)

    device, runs = running.pick_device(options.device), []
    with running.joined_ranks(device) as distributed:
        for data in load(options.dataset, options.root):
            runs.append(paper_maxcut.run(ts.MaxCut(data, device=device), options, distributed))
            if paper_maxcut.is_interrupted(*runs[-1]):
                break
    if running.is_first_rank():
        reports = [fields for _, fields in runs]
        total = paper_maxcut.combined(reports) | {"dataset": options.dataset}
        heading = {"dataset": options.dataset + (f", summed over {len(runs)} graphs" if len(runs) > 1 else "")}
        print(output.as_json(total) if options.json else output.as_text(heading | paper_maxcut.summary(total)))
        if options.plot:
            curves = {f"graph {number}": fit.history.feasibility for number, (fit, _) in enumerate(runs)}
            plot.save(plot.curves_figure(curves, f"{options.dataset}, β = {options.beta:g}"), options.plot)
    return max(paper_maxcut.exit_code(*run) for run in runs)


if __name__ == "__main__":
    sys.exit(running.guarded(main))
