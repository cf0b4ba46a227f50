"""The paper's Max-Cut experiment: dual gradient ascent on an Erdős–Rényi graph, then rounding and a bound.

The refined result follows. Under torchrun, the probes are split across the ranks.
"""

import sys

import torchsdp as ts
from torchsdp import plot
from torchsdp.cli import output, paper_maxcut, running


def main() -> int:
    parser = running.Parser(description=__doc__)
    parser.add_argument(
        "--n",
        "--nodes",
        type=int,
        default=1000,
        help="default: %(default)s; torchrun mistakes --n for its own, so use --nodes there",
    )
    parser.add_argument("--p", type=float, help="edge probability (default: 3/n)")
    parser.add_argument("--checkpoint", metavar="FILE", help="save the run here, and resume from it if it exists")
    paper_maxcut.add_options(parser)
    options = parser.parse_args()
    running.check_outputs(options.checkpoint, plot=options.plot)

    device = running.pick_device(options.device)
    p = min(1, 3 / max(options.n, 1)) if options.p is None else options.p
    problem = ts.MaxCut(ts.erdos_renyi(options.n, p, seed=options.seed, device=device))
    with running.joined_ranks(device) as distributed:
        fit, fields = paper_maxcut.run(problem, options, distributed, options.checkpoint)
    if fields:
        print(output.as_json(fields) if options.json else output.as_text(paper_maxcut.summary(fields)))
        if options.plot:
            title = "n = {nodes}, β = {beta:g}, {probes} probes".format(**fields)
            plot.save(plot.curves_figure({"": fit.history.feasibility}, title), options.plot)
    return paper_maxcut.exit_code(fit, fields)


if __name__ == "__main__":
    sys.exit(running.guarded(main))
