import json
import time

import numba

import torchsdp.kernels.jit  # noqa: F401  (it starts listening)
from tests.helpers import ROOT, run_python
from torchsdp.runtime import clock
from torchsdp.runtime.budget import Budget


def test_the_clock_stands_still_while_numba_compiles():
    readings = []

    @numba.extending.overload(time.gmtime)
    def read_twice():
        readings.extend([clock.now(), time.sleep(0.01), clock.now()])
        return lambda: 0

    before = clock.now()
    numba.njit(lambda: time.gmtime())()
    assert before <= readings[0] == readings[2] < clock.now()


def test_nested_stops_count_once(monkeypatch):
    ticks = [time.perf_counter()]
    monkeypatch.setattr(time, "perf_counter", lambda: ticks[0])
    monkeypatch.setattr(clock, "_lost", clock._lost)
    budget = Budget(2)
    with clock.stopped(), clock.stopped():
        ticks[0] += 100
    ticks[0] += 1.5
    assert round(budget.elapsed, 6) == 1.5 and budget.expired() is None and budget.expired(0.7) == "time_limit"


def test_a_first_run_says_that_it_compiles_and_spends_its_time_limit_on_the_problem(tmp_path):
    arguments = "-m", "torchsdp", "maxcut", ROOT / "data/lesmis.csv", "--time-limit", 2, "--json"
    first, second = (run_python(*arguments, env={"NUMBA_CACHE_DIR": str(tmp_path)}) for _ in range(2))
    assert first.stderr.count("compiling") == 1 and not second.stderr
    result = json.loads(first.stdout)
    assert (result["cut"], result["status"]) == (535, "converged") and any(tmp_path.rglob("*.nbi"))
