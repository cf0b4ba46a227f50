import pytest
import torch

import torchsdp as ts
from tests.helpers import random_adjacency, run_python
from torchsdp.kernels import device, portable

pytest.importorskip("triton")

IN_THE_INTERPRETER = """
import torch
from torchsdp.kernels import LowRank, Pattern, Series, SparseMatrix, cuda, device, portable

torch.manual_seed(0)
steps = cuda.triton_step, portable.torch_step
series = Series((0.3, -0.7, 0.0, 0.2), 0.1, 17.3)
cases = (torch.float32, 300, 70, 2**31), (torch.float64, 300, 5, 0), (torch.float64, 1, 1, 2**31)
for dtype, n, width, wide in cases:
    cuda._WIDE_FROM = wide
    dense = torch.randn(n, n, dtype=dtype) * (torch.rand(n, n) < 0.005)
    dense[0, : n - 5], dense[n // 2, : n // 2] = 0.3, -0.2  # two hubs
    dense = (dense + dense.T).fill_diagonal_(0).to_sparse().coalesce()
    (probes, cotangent), vectors = torch.randn(2, n, width, dtype=dtype), torch.rand(2, n, dtype=dtype).to_sparse()
    parts = Pattern.of(dense), dense.values(), torch.randn(n, dtype=dtype)
    close = {"rtol": 0, "atol": 2000 * torch.finfo(dtype).eps}
    matrix = SparseMatrix(*parts, LowRank(Pattern.of(vectors), vectors.values(), probes.new_tensor([0.1, -0.1])))
    torch.testing.assert_close(*(portable.apply_series(matrix, series, probes, step) for step in steps), **close)
    block = probes.contiguous()
    for pattern, values in (parts[:2], (Pattern.of(vectors), vectors.values())):
        torch.testing.assert_close(cuda.product(pattern, values, block), pattern.csr(values) @ block, **close)
    entries = torch.stack([block @ block.T, cotangent @ block.T + block @ cotangent.T])[:, *dense.indices()]
    torch.testing.assert_close(cuda.sampled(parts[0], block, cotangent), entries, **close)
    torch.testing.assert_close(cuda.sampled(parts[0], block, None), entries[:1], **close)
    if width == 5:
        arguments = SparseMatrix(*parts), series, probes, cotangent, True
        torch.testing.assert_close(*(portable.series_gradient(*arguments, step) for step in steps), **close)
        assert len(cuda._tasks(parts[0])[0].rows) == 5
from torchsdp.entropy.observables import read_terms, stacked
from torchsdp.kernels import cuda_pauli, pauli_strings

cuda_pauli._MOST_PARTS = 3
strings = stacked(read_terms(["XYZIIZY", "XXIIIIY", "ZIIZIIZ", "IIIIIII", "YYYIIIX"]), None)._strings
left, right = torch.randn(2, 256, 70).double()
expected = pauli_strings.torch_forms(strings, left, right)
torch.testing.assert_close(cuda_pauli.triton_forms(strings, left, right), expected)
results = left.clone(), left.clone()
for make_step, result in zip((cuda_pauli.triton_step, pauli_strings.torch_step), results):
    make_step(strings, torch.arange(1.0, 6.0).double(), 0.1)(right, result, left, 0.3, -0.7)
torch.testing.assert_close(*results)
for dtype in (torch.float32, torch.float64):  # this compares the kernels that turn and swing too
    device._check(torch.device("cpu"), dtype)
print("agrees")
"""


def test_the_kernel_agrees_with_the_portable_path_in_the_interpreter():
    assert run_python("-c", IN_THE_INTERPRETER, env={"TRITON_INTERPRET": "1"}).stdout.strip() == "agrees"


@pytest.mark.parametrize("architecture", [80, 90])
@pytest.mark.parametrize(
    ("real", "index", "wide", "update"),
    [("fp32", "i32", False, True), ("fp64", "i64", True, True), ("fp32", "i32", True, False)],
)
def test_the_kernels_compile(architecture, real, index, wide, update, tmp_path, monkeypatch):
    import triton
    from triton.backends.compiler import GPUTarget

    from torchsdp.kernels.cuda import sampled_kernel, step_kernel, swing_kernel, turn_kernel
    from torchsdp.kernels.cuda_pauli import pauli_forms_kernel, pauli_step_kernel

    monkeypatch.setenv("TRITON_CACHE_DIR", str(tmp_path))
    tile = {"ROWS": 64, "LANES": 16}
    for kernel, kinds, constants in (
        (
            step_kernel,
            [f"*{index}"] * 6 + [f"*{real}"] * 6 + ["i32", "i32", "i64", "i32"],
            {"ROWS": 16, "LANES": 64, "WIDE": wide, "PARTS": update or architecture == 90, "UPDATE": update},
        ),
        (sampled_kernel, ["*i64"] * 2 + [f"*{real}"] * 3 + ["i32"] * 2, {"ROWS": 64, "LANES": 16, "BOTH": update}),
        (turn_kernel, [f"*{real}"] * 4 + ["i32", "i32", "i64"], {"ROWS": 16, "LANES": 64}),
        (swing_kernel, ["*fp32"] * 5 + [index, "i32"] + ["fp32"] * 3, {"TILE": 1024}),
        (pauli_step_kernel, ["*i64"] * 3 + [f"*{real}"] * 4 + ["i32", index, "i32"] + ["i64"] * 3, tile),
        (pauli_forms_kernel, ["*i64"] * 3 + [f"*{real}"] * 3 + [index, "i32"], tile),
    ):
        signature = dict(zip(kernel.arg_names, kinds + ["constexpr"] * len(constants), strict=True))
        source = triton.compiler.ASTSource(kernel, signature, constants)
        compiled = triton.compile(source, target=GPUTarget("cuda", architecture, 32))
        assert compiled.asm["cubin"].startswith(b"\x7fELF")
        assert f"sm_{architecture}" in compiled.asm["ptx"]


def wrong_step(matrix, centre):
    return portable.torch_step(matrix, centre + 0.01)


def broken_step(matrix, centre):
    raise RuntimeError("no compiler")


@pytest.fixture
def pretend_triton(monkeypatch, device_forms):
    monkeypatch.setattr(device, "_trusted", {})
    monkeypatch.setattr(device, "_has_triton", lambda _: True)
    return lambda step: monkeypatch.setattr(device, "_triton", lambda: portable.Backend(step))


@pytest.mark.parametrize(("step", "cause"), [(wrong_step, "differs"), (broken_step, "no compiler")])
def test_a_faulty_kernel_warns_once_and_falls_back(pretend_triton, step, cause):
    pretend_triton(step)
    H, Z = random_adjacency(12), torch.randn(12, 3).double()
    with pytest.warns(UserWarning, match=cause) as caught:
        results = [ts.expm_action(H.to_sparse(), Z) for _ in range(2)]
    assert len(caught) == 1
    torch.testing.assert_close(results[0], torch.matrix_exp(H) @ Z)


def test_a_sound_kernel_is_checked_once_and_then_used(pretend_triton):
    sizes = []
    pretend_triton(lambda matrix, centre: sizes.append(len(matrix.diagonal)) or portable.torch_step(matrix, centre))
    for _ in range(2):
        ts.expm_action(random_adjacency(12).to_sparse(), torch.randn(12, 3).double())
    assert sizes == [300, 12, 12]


@pytest.mark.cuda
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_triton_is_trusted_on_this_gpu(dtype):
    H, Z = random_adjacency(500, 0.01).to(dtype), torch.randn(500, 70, dtype=dtype)
    result = ts.expm_action(H.to_sparse().cuda(), Z.cuda(), t=-1.0)
    assert device._trusted[result.device, dtype]
    torch.testing.assert_close(result.cpu(), torch.matrix_exp(-H) @ Z, rtol=1e-3, atol=1e-3)
