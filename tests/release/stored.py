"""The runs and results whose stored files stand for a release. New entries go last, since files hold them in order."""

import warnings

import networkx
import torch

import torchsdp as ts

RING = ts.MaxCut(networkx.lollipop_graph(5, 4))
COST = (torch.arange(42.0).view(6, 7) * 17 % 11).double()
MATCHES = ts.sync_instance(5, 3, corruption=0.3)[:2]
RUNS = {
    "paper": (RING, {"estimator": ts.Sampled(8), "tol": 1e-9, "seed": 3}),
    "anderson": (
        RING,
        {
            "rule": ts.Anderson(depth=3),
            "estimator": ts.Sampled(16, fixed=True),
            "schedule": ts.Annealing(start=5, steps=4),
        },
    ),
    "newton": (RING, {"rule": ts.Newton(), "schedule": ts.Annealing(start=1, steps=3)}),
    "lbfgs": (ts.lovasz_theta(networkx.lollipop_graph(4, 3)), {"rule": ts.LBFGS(depth=4)}),
    "transport": (ts.Transport(COST * 20), {"rule": ts.Scaling()}),
    "strong": (ts.StrongSync(*MATCHES), {"estimator": ts.Sampled(8)}),
}
QUARTER_TURN = torch.tensor([[0.0, -1.0], [1.0, 0.0]])


def quietly(problem):
    with warnings.catch_warnings(action="ignore", category=ts.ConvergenceWarning):
        return ts.solve(problem)


RESULTS = {
    "maxcut": lambda: ts.solve_maxcut(networkx.Graph([("a", (1, 2)), ("a", 3)])),
    "qubo": lambda: ts.solve_qubo(COST[:, :6] - 5),
    "transport": lambda: ts.solve_transport(COST.to_sparse(), beta=1),
    "clouds": lambda: ts.solve_transport(ts.PointClouds(COST, COST + 1), beta=0.01),
    "sync": lambda: ts.synchronize({(0, 1): [[0, 1]]}, [2, 2]),
    "sdp": lambda: ts.solve(ts.lovasz_theta(networkx.cycle_graph(5))),
    "diagonal": lambda: ts.solve(ts.SDP(1 - torch.eye(2), torch.eye(2).diag_embed(), [1, 1])),
    "max_k_cut": lambda: ts.solve_max_k_cut(networkx.complete_graph(6), k=3),
    "bisection": lambda: ts.solve_bisection(networkx.hypercube_graph(3)),
    "rotations": lambda: ts.synchronize_rotations([[0, 1, 2], [1, 2, 0]], QUARTER_TURN.expand(3, 2, 2)),
    "complex": lambda: ts.solve(ts.SDP(torch.tensor([[0.5, 0.3j], [-0.3j, 0.5]]), [torch.eye(2)], [1])),
    "linear": lambda: ts.solve(ts.LP([1.0, 2.0, 3.0], [[1.0, 0.0, 0.0]], [0.25])),
    "infeasible": lambda: quietly(ts.SDP(torch.zeros(2, 2), [torch.eye(2)], [-1])),
}


def trainer(name, steps, **more):
    return ts.Trainer(beta=20, max_steps=steps, **RUNS[name][1], **more)


def write(folder):
    """Each in the stored format, and again as users pickle results and problems."""
    for name, (problem, _) in RUNS.items():
        ts.save_checkpoint(trainer(name, 6).fit(problem, warn=False), folder / f"run-{name}.safetensors")
    results = {name: solve() for name, solve in RESULTS.items()}
    ts.save_result(list(results.values()), folder / "results.safetensors")
    pickled = {name: results[name] for name in ("sdp", "complex", "linear")}
    torch.save({"results": pickled, "problem": RUNS["lbfgs"][0]}, folder / "pickles.pt")
