import dataclasses
import os
import signal
from pathlib import Path

import networkx
import pytest
import torch

import torchsdp as ts
from tests.helpers import run_python
from tests.release.stored import RESULTS, RING, RUNS, trainer
from torchsdp.io.stored import store

RELEASED = Path(__file__).parents[1] / "release/02f7785"
RESUMED = {  # steps 7 and 8, as release 02f7785 took them from its checkpoints
    "paper": [0.809724, 0.693732],
    "anderson": [0.0390673, 0.615121],
    "newton": [0.0518817, 0.00588898],
    "lbfgs": [0.181067, 0.222294],
    "transport": [0.168359, 0.168359],
    "strong": [0.501287, 0.600741],
}


def plain(value):
    if hasattr(value, "to_dense"):
        return value.to_dense().dtype, value.to_dense().tolist()
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    return tuple(map(plain, value)) if isinstance(value, tuple) else value


@pytest.mark.parametrize("name", RUNS)
@pytest.mark.parametrize("pause", [1, 6, 11])
def test_a_resumed_run_equals_an_unbroken_one(name, pause, tmp_path):
    problem, path = RUNS[name][0], tmp_path / "run.safetensors"
    whole = trainer(name, 12).fit(problem, warn=False)
    first = trainer(name, pause, callbacks=[ts.Checkpoint(path)]).fit(problem, warn=False)
    for state in (ts.load_checkpoint(path), first.state):
        resumed = trainer(name, 12).fit(problem, resume=state, warn=False)
        assert torch.equal(resumed.dual, whole.dual) and resumed.history.feasibility == whole.history.feasibility
        torch.testing.assert_close(resumed.gibbs.to_dense(), whole.gibbs.to_dense())


def test_a_checkpoint_of_another_problem_or_other_settings_is_refused(tmp_path):
    ts.save_checkpoint(trainer("newton", 2).fit(RING), tmp_path / "run")
    state = ts.load_checkpoint(tmp_path / "run")
    with pytest.raises(ValueError, match="another problem"):
        trainer("newton", 4).fit(ts.MaxCut(networkx.lollipop_graph(4, 5)), resume=state)
    with pytest.raises(ValueError, match="rule=Newton"):
        ts.Trainer(beta=20).fit(RING, resume=state)
    assert ts.Trainer(beta=20, max_steps=1).fit(RING, init=state).steps == 1


@pytest.mark.parametrize("name", RESULTS)
def test_results_come_back_whole(name, tmp_path):
    result = RESULTS[name]()
    ts.save_result([result], tmp_path / "result")
    (loaded,) = ts.load_result(tmp_path / "result")
    assert type(loaded) is type(result) and loaded.status is result.status
    for field in dataclasses.fields(result):
        assert plain(getattr(loaded, field.name)) == plain(getattr(result, field.name)), field.name


@pytest.mark.parametrize("name", RUNS)
def test_checkpoints_of_format_1_still_resume(name):
    state = ts.load_checkpoint(RELEASED / f"run-{name}.safetensors")
    fit = trainer(name, 8).fit(RUNS[name][0], resume=state, warn=False)
    assert fit.steps > 6 and fit.history.feasibility[:6] == state.history.feasibility
    assert fit.history.feasibility[6:] == pytest.approx(RESUMED[name], rel=1e-4)


@pytest.mark.parametrize("name", RUNS)
def test_a_checkpoint_of_format_1_is_written_back_as_it_was(name, tmp_path):
    ts.save_checkpoint(ts.load_checkpoint(path := RELEASED / f"run-{name}.safetensors"), tmp_path / "copy")
    assert plain(store.read(tmp_path / "copy", "checkpoint")) == plain(store.read(path, "checkpoint"))


def test_a_loaded_checkpoint_can_be_saved_again_and_a_result_cannot(tmp_path):
    state = ts.load_checkpoint(RELEASED / "run-paper.safetensors")
    ts.save_checkpoint(state, tmp_path / "copy")
    assert torch.equal(ts.load_checkpoint(tmp_path / "copy").dual, state.dual)
    with pytest.raises(ValueError, match="save_result"):
        ts.save_checkpoint(RESULTS["maxcut"](), tmp_path / "copy")


def test_results_of_format_1_still_open():
    results = dict(zip(RESULTS, ts.load_result(RELEASED / "results.safetensors"), strict=False))
    assert results["maxcut"].cut == 2 and results["maxcut"].nodes == ["a", (1, 2), 3]
    assert results["qubo"].energy == RESULTS["qubo"]().energy
    assert [float(results[name].plan.to_dense().sum()) for name in ("transport", "clouds")] == pytest.approx([1, 1])
    assert results["sync"].matches(0, 1).tolist() == [[0, 1]]
    assert results["sdp"].dual_objective == results["sdp"].bound == pytest.approx(5**0.5, rel=1e-4)
    assert [float(results[name].solution.to_dense().sum()) for name in ("sdp", "diagonal")] == pytest.approx(
        [5**0.5, 0], abs=1e-3
    )


def test_results_of_format_2_still_open():
    loaded = ts.load_result(RELEASED.with_name("c9f0176") / "results.safetensors")
    for (name, solve), result in zip(RESULTS.items(), loaded, strict=True):
        fresh = solve()
        assert type(result) is type(fresh) and result.status is fresh.status, name
        for field in ("cut", "energy", "cost", "objective", "bound", "registry_size"):
            assert getattr(result, field, 0) == pytest.approx(getattr(fresh, field, 0), rel=1e-3, abs=1e-3), name


def test_pickled_results_and_problems_of_format_2_still_work():
    saved = torch.load(RELEASED.with_name("c9f0176") / "pickles.pt", weights_only=False)
    for name, result in saved["results"].items():
        fresh = RESULTS[name]()
        torch.testing.assert_close(result.solution.to_dense(), fresh.solution.to_dense(), atol=1e-3, rtol=0)
    fits = [trainer("lbfgs", 4).fit(problem, warn=False) for problem in (saved["problem"], RUNS["lbfgs"][0])]
    torch.testing.assert_close(fits[0].dual, fits[1].dual)
    assert ts.solve(saved["problem"]).objective == pytest.approx(3, rel=1e-3)


@pytest.mark.parametrize("name", RUNS)
def test_checkpoints_of_format_2_still_resume(name):
    state = ts.load_checkpoint(RELEASED.with_name("c9f0176") / f"run-{name}.safetensors")
    resumed, whole = (trainer(name, 8).fit(RUNS[name][0], resume=each, warn=False) for each in (state, None))
    assert state.step == 6 and resumed.history.feasibility == pytest.approx(whole.history.feasibility, rel=1e-3)


def test_damaged_foreign_and_newer_files_are_refused(tmp_path, monkeypatch):
    path = tmp_path / "file"
    ts.save_result(RESULTS["maxcut"](), path)
    whole = path.read_bytes()
    with pytest.raises(ValueError, match="not a torchsdp checkpoint"):
        ts.load_checkpoint(path)
    for content, cause in ((whole[:-9], "not a whole"), (whole[:-1] + bytes([whole[-1] ^ 1]), "checksum")):
        path.write_bytes(content)
        with pytest.raises(ValueError, match=cause):
            ts.load_result(path)
    torch.save({"a": 1}, path)
    with pytest.raises(ValueError, match="not a whole"):
        ts.load_result(path)
    with monkeypatch.context() as patch:
        patch.setattr(store, "VERSION", 99)
        ts.save_result(RESULTS["maxcut"](), path)
    with pytest.raises(ValueError, match="upgrade"):
        ts.load_result(path)


def test_a_kill_or_a_full_disk_during_a_write_leaves_the_previous_file(tmp_path, monkeypatch):
    path = tmp_path / "result"
    ts.save_result(RESULTS["maxcut"](), path)

    def full(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="result"):
        ts.save_result(RESULTS["sync"](), path)
    assert list(tmp_path.iterdir()) == [path]
    code = "import os; from torchsdp.io.stored import store; os.fsync = lambda _: os.kill(os.getpid(), 9);"
    code += f"store.write({str(path)!r}, 'result', {{}})"
    assert run_python("-c", code, check=False).returncode == -signal.SIGKILL
    assert ts.load_result(path).cut == 2
