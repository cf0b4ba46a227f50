"""Machines that cannot be had here are emulated: their drivers, limits and missing parts."""

import os
import signal
import subprocess
import sys
import threading
import time

import pytest
import torch
from torch.overrides import TorchFunctionMode
from torch_geometric.data import Data

import torchsdp as ts
from tests.helpers import ROOT, random_adjacency
from torchsdp.cli.main import main
from torchsdp.cli.running import guarded, pick_device
from torchsdp.io import writing
from torchsdp.kernels import threads as pool
from torchsdp.linalg import blocks
from torchsdp.runtime import devices, memory

on_linux = pytest.mark.skipif(sys.platform != "linux", reason="it needs Linux")
KARATE = str(ROOT / "data/karate.txt")


def raising(error):
    def function(*_, **__):
        raise error

    return function


@pytest.mark.parametrize(
    ("has_driver", "build", "hidden", "cause"),
    [
        (False, "13.0", False, "no GPU was found"),
        (True, None, False, "has no CUDA; install a CUDA build"),
        (True, "13.0", False, "built for CUDA 13.0, cannot use the GPU (The NVIDIA driver on your system is too old"),
        (True, "13.0", True, "CUDA_VISIBLE_DEVICES"),
    ],
)
def test_a_gpu_that_torch_cannot_use_is_explained(monkeypatch, capsys, has_driver, build, hidden, cause):
    too_old = RuntimeError("The NVIDIA driver on your system is too old (found version 12040). Please update it.")
    monkeypatch.setattr(devices, "_has_nvidia_driver", lambda: has_driver)
    monkeypatch.setattr(torch.version, "cuda", build)
    for name, value in (("is_available", lambda: False), ("device_count", lambda: 0), ("init", raising(too_old))):
        monkeypatch.setattr(torch.cuda, name, value)
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "" if hidden else "0")
    assert main(["maxcut", KARATE, "--device", "cuda"]) == 0
    errors = capsys.readouterr().err
    assert cause in errors and errors.count("\n") == 1
    with pytest.raises(ValueError) as caught:
        ts.solve_maxcut(torch.ones(3, 3), device="cuda")
    assert cause in str(caught.value)


def test_a_gpu_too_old_for_the_build_is_explained(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "current_device", lambda: 0)
    monkeypatch.setattr(torch, "ones", raising(RuntimeError("CUDA error: no kernel image is available\nFor debugging")))
    assert "(CUDA error: no kernel image is available)" in devices.why_no_cuda()


@pytest.mark.parametrize("name", ["cuda", "cuda:1"])
def test_only_the_gpu_that_is_asked_for_is_tried(monkeypatch, name):
    tried, ones = [], torch.ones
    monkeypatch.setenv("LOCAL_RANK", "1")
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    monkeypatch.setattr(torch, "ones", lambda size, device: tried.append(device) or ones(size))
    assert [pick_device(name)] == tried == [torch.device("cuda", 1)]


@pytest.mark.filterwarnings("always:Apple")
def test_the_command_falls_back_from_mps_with_one_line(capsys):
    assert main(["maxcut", KARATE, "--device", "mps"]) == 0
    output, errors = capsys.readouterr()
    assert "float64" in errors and errors.count("\n") == 1 and " 61\n" in output


class OnMps(torch.Tensor):
    device = torch.device("mps", 0)


class Mps(TorchFunctionMode):
    """Tensors of the class above say that they are on mps, refuse float64, and mix with no others."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        if function is torch.Tensor.cpu:
            return args[0].as_subclass(torch.Tensor)
        is_sent = function is torch.Tensor.to and args[1:] == (OnMps.device,)
        result = args[0].as_subclass(OnMps) if is_sent else function(*args, **kwargs or {})
        assert len({type(each) for each in args if isinstance(each, torch.Tensor) and each.shape}) < 2
        assert not isinstance(result, OnMps) or result.dtype != torch.float64
        return result


EDGES = [[0, 1, 2], [1, 2, 0]]
LAYERS = {
    "dense": lambda A, to: ts.nn.MaxCutLayer(2)(A),
    "edges": lambda A, to: ts.nn.MaxCutLayer(2)(to(torch.tensor(EDGES)), edge_weight=A[0, 1:4]),
    "Data": lambda A, to: ts.nn.MaxCutLayer(2)(Data(None, to(torch.tensor(EDGES)), edge_weight=A[0, 1:4], num_nodes=3)),
    "transport": lambda A, to: ts.nn.TransportLayer(2)(A),
    "sync": lambda A, to: ts.nn.SyncLayer(1)(A, [3, 3]),
    "sdp": lambda A, to: ts.nn.SDPLayer([torch.eye(6)], 1)(A, to(torch.ones(1))),
}


@pytest.mark.parametrize("name", LAYERS)
def test_layers_give_their_outputs_and_gradients_back_to_mps(name):
    leaf = random_adjacency(6, 1.0).float().requires_grad_()
    expected = LAYERS[name](leaf, lambda tensor: tensor)[0]
    with Mps(), pytest.warns(UserWarning, match="mps"):
        outputs = LAYERS[name](leaf.to(OnMps.device), lambda tensor: tensor.to(OnMps.device))
    assert all(isinstance(each, OnMps) for each in outputs if each is not None)
    pairs = [
        (each, *torch.autograd.grad(each.sum(), leaf)) for each in (outputs[0].as_subclass(torch.Tensor), expected)
    ]
    torch.testing.assert_close(*pairs)


def test_solvers_take_tensors_from_mps():
    A = random_adjacency(6, 1.0).float()
    expected = ts.solve_maxcut(A).cut, ts.solve_transport(A + 1, beta=3).cost
    with Mps(), pytest.warns(UserWarning, match="mps"):
        there, index = A.to(OnMps.device), torch.tensor(EDGES).to(OnMps.device)
        assert (ts.solve_maxcut(there).cut, ts.solve_transport(there + 1, beta=3).cost) == expected
        assert ts.solve_maxcut(index, torch.ones(3).to(OnMps.device)).cut == 2


def test_two_gpus_are_two_devices():
    first, second = (type("OnGpu", (torch.Tensor,), {"device": torch.device("cuda", at)}) for at in (0, 1))
    with pytest.raises(ValueError, match="cuda:0 but Z is on cuda:1"):
        ts.expm_action(torch.eye(2).as_subclass(first), torch.ones(2).as_subclass(second))


def test_no_batch_of_eigenproblems_is_too_long_for_cusolver(monkeypatch):
    lengths, batch = [], torch.randn(40_000, 3, 3).double()
    for name in ("eigh", "eigvalsh"):
        real = getattr(torch.linalg, name)
        monkeypatch.setattr(torch.linalg, name, lambda each, real=real: lengths.append(len(each)) or real(each))
    (values, vectors), ones = blocks.eigh(batch := batch + batch.mT), batch[:, :1, :1]
    torch.testing.assert_close((vectors * values[:, None]) @ vectors.mT, batch)
    torch.testing.assert_close(blocks.eigenvalues(batch.view(2, -1, 3, 3)).flatten(0, 1), values)
    assert (
        torch.equal(blocks.eigh(ones)[0], blocks.eigenvalues(ones)) and max(lengths) < 31_000 and sum(lengths) == 80_000
    )


@pytest.mark.parametrize(
    ("own", "limit"),
    [
        ("0::/", "memory.max"),
        ("0::/job/7", "job/memory.max"),
        ("4:cpu,memory:/job", "memory/job/memory.limit_in_bytes"),
    ],
)
def test_a_control_groups_limit_counts(monkeypatch, tmp_path, own, limit):
    for name, content in (("own", own), ("job/7/memory.max", "max"), (limit, "1000000")):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(content + "\n")
    monkeypatch.setattr(memory, "_GROUPS", tmp_path)
    monkeypatch.setattr(memory, "_OWN_GROUPS", tmp_path / "own")
    assert memory._host_memory.__wrapped__() == 1e6


def test_the_guard_needs_nothing_that_windows_lacks(monkeypatch):
    monkeypatch.delattr(os, "sysconf")
    monkeypatch.setitem(sys.modules, "resource", None)
    monkeypatch.setattr(sys, "platform", "win32")
    assert 1e8 < memory._host_memory.__wrapped__() == memory.total_memory() < 1e15


@on_linux
def test_a_graph_too_large_for_ulimit_is_one_line(tmp_path):
    (tmp_path / "g.col").write_text("p edge 200000000 1\ne 1 2\n")
    code = "import resource, sys, psutil, torchsdp.cli.commands, torchsdp.cli.main as cli;"
    code += "resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + 2**31,) * 2);"
    code += "sys.exit(cli.main(['maxcut', sys.argv[1]]))"
    result = subprocess.run([sys.executable, "-c", code, tmp_path / "g.col"], capture_output=True, text=True, cwd=ROOT)
    assert result.returncode == 2 and result.stderr.count("\n") == 1 and "there is 2.1 GB" in result.stderr


@pytest.mark.parametrize(
    ("fail", "line"),
    [
        (lambda: torch.empty(2**60, dtype=torch.uint8), "out of memory, asking for 1152921504606846976 bytes"),
        (lambda: bytearray(2**60), "out of memory"),
        (
            raising(torch.OutOfMemoryError("CUDA out of memory. Tried to allocate 2.00 GiB. GPU 0\nhas")),
            "out of GPU memory, asking for 2.00 GiB; try --device cpu",
        ),
        (raising(RuntimeError("CUBLAS_STATUS_ALLOC_FAILED")), "out of GPU memory; try --device cpu"),
    ],
)
def test_running_out_of_memory_is_one_line(capsys, fail, line):
    assert guarded(fail, "torchsdp") == 2 and capsys.readouterr().err == f"torchsdp: error: {line}\n"


def test_other_faults_keep_their_traceback():
    with pytest.raises(RuntimeError, match="ours"):
        guarded(raising(RuntimeError("ours")))


@on_linux
@pytest.mark.parametrize("has_unnamed_files", [True, False])
def test_a_killed_writer_leaves_nothing_for_long(tmp_path, has_unnamed_files):
    (target := tmp_path / "run").write_bytes(b"earlier")
    code = "import os, sys; from torchsdp.io import writing; os.fsync = lambda _: os.kill(os.getpid(), 9);"
    code += "" if has_unnamed_files else "os.O_TMPFILE = 0;"
    result = subprocess.run(
        [sys.executable, "-c", code + "writing.write_atomically(sys.argv[1], b'x')", target], cwd=ROOT
    )
    assert result.returncode == -signal.SIGKILL and target.read_bytes() == b"earlier"
    assert len(list(tmp_path.iterdir())) == 2 - has_unnamed_files
    with (tmp_path / ".run.0123abcd.tmp").open("wb") as living:
        writing._lock(living)
        writing.write_atomically(target, b"later")
    assert target.read_bytes() == b"later" and sorted(os.listdir(tmp_path)) == [".run.0123abcd.tmp", "run"]


def test_without_openmp_dense_transport_still_shares_its_passes(monkeypatch, threads):
    threads(2)
    cost, seen, real = torch.rand(700, 700).double(), set(), pool._Worker
    expected = ts.solve_transport(cost, beta=20)

    def noting(task):
        return lambda table: (
            seen.add((isinstance(task, int), threading.get_ident())),
            time.sleep(0.005),
            real(task)(table),
        )

    monkeypatch.setattr(pool, "_openmp_entry", lambda: None)
    monkeypatch.setattr(pool, "_Worker", noting)
    torch.testing.assert_close(ts.solve_transport(cost, beta=20).plan, expected.plan)
    assert sum(is_native for is_native, _ in seen) == 2
