import os
import subprocess
import sys

from tests.helpers import ROOT

PRELUDE = """
import os, sys, torch, torchsdp as ts
rank = int(sys.argv[2])
torch.distributed.init_process_group("gloo", init_method="file://" + sys.argv[1], rank=rank, world_size=2)
graph = ts.erdos_renyi(80, 0.05, dtype=torch.float64)
"""
AGREEMENT = """
matches = ts.sync_instance(6, 4, corruption=0.2).matches.double(), [4] * 6
for problem in (ts.MaxCut(graph), ts.StrongSync(*matches), ts.WeakSync(*matches), ts.min_bisection(graph)):
    for probes, tol in ((37, None), (37, 1e-9), (1, None))[: 3 if isinstance(problem, ts.MaxCut) else 2]:
        estimators = ts.Sampled(probes), ts.Sampled(probes, distributed=True)
        trainers = (ts.Trainer(beta=2, max_steps=8, tol=tol, estimator=each) for each in estimators)
        one, two = (trainer.fit(problem, warn=False) for trainer in trainers)
        torch.testing.assert_close(two.dual, one.dual, rtol=1e-9, atol=1e-9)
        if rank == 0:  # needs no other rank
            torch.testing.assert_close(two.gibbs.to_dense(), one.gibbs.to_dense(), rtol=1e-9, atol=1e-9)
stop = [lambda progress: rank == 1 and progress.step == 3]
fit = ts.Trainer(beta=2, estimator=ts.Sampled(8, distributed=True), callbacks=stop).fit(ts.MaxCut(graph))
print(fit.status, fit.steps)
torch.distributed.destroy_process_group()  # Otherwise a gloo thread may abort the interpreter as it exits.
"""
DEATH = """
die = [lambda progress: rank == 1 and progress.step == 3 and os._exit(9)]
ts.Trainer(beta=2, max_steps=10**6, estimator=ts.Sampled(8, distributed=True), callbacks=die).fit(ts.MaxCut(graph))
"""


def run_two_ranks(code, folder):
    environment = os.environ | {
        "GLOO_SOCKET_IFNAME": "lo" if sys.platform == "linux" else "lo0",
        "OMP_NUM_THREADS": "1",
    }
    commands = ([sys.executable, "-c", PRELUDE + code, folder / "store", str(rank)] for rank in (0, 1))
    processes = [
        subprocess.Popen(command, cwd=ROOT, env=environment, text=True, stdout=subprocess.PIPE, stderr=subprocess.PIPE)
        for command in commands
    ]
    try:
        return [(*process.communicate(timeout=180), process.returncode) for process in processes]
    finally:
        for process in processes:
            process.kill()


def test_two_ranks_give_one_ranks_result_and_stop_together(tmp_path):
    for output, errors, code in run_two_ranks(AGREEMENT, tmp_path):
        assert code == 0, errors
        assert output.strip().endswith("stopped 3")


def test_the_survivor_of_a_dead_rank_stops_with_an_error(tmp_path):
    (_, errors, code), (*_, other_code) = run_two_ranks(DEATH, tmp_path)
    assert (code != 0, other_code) == (True, 9)
    assert "Error" in errors
