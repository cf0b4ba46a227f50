import math

import cvxpy
import instances
import models
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
import torch

import torchsdp as ts
from tests.helpers import cvxpy_optimum

RHO, SIGMA = (models.state(np.random.default_rng(seed), 4) for seed in range(2))


def basis(n):
    """Of the Hermitian matrices."""
    units = np.eye(n * n).reshape(-1, n, n)
    return np.array(
        [each + each.T if each.argmax() // n <= each.argmax() % n else 1j * (each - each.T) for each in units]
    )


def traces(A, X):
    return np.einsum("mij,ji->m", A, X)


def cycle(n, phase):
    turns = np.roll(np.eye(n), 1, 1) * np.exp(1j * phase / n)
    return ts.SDP((turns + turns.conj().T) / 2, torch.eye(n).diag_embed(), np.ones(n), maximize=True)


def test_the_closed_forms():
    B, zeros, eye = basis(4), np.zeros((4, 4)), np.eye(4)
    both, first, second = (
        np.array([np.kron(np.diag(sides), each) for each in B]) for sides in ([1, 1], [1, 0], [0, 1])
    )
    telling = ts.SDP(scipy.linalg.block_diag(RHO, SIGMA) / 2, both, traces(B, eye), maximize=True)
    swap, pinned = np.block([[zeros, eye], [eye, zeros]]) / 2, np.concatenate([traces(B, RHO), traces(B, SIGMA)])
    fidelity = ts.SDP(swap, np.concatenate([first, second]), pinned, maximize=True)
    for problem, value in (
        (telling, 0.5 + np.linalg.norm(RHO - SIGMA, "nuc") / 4),
        (fidelity, np.linalg.norm(scipy.linalg.sqrtm(RHO) @ scipy.linalg.sqrtm(SIGMA), "nuc")),
        (cycle(9, -2.5), 9 * math.cos(2.5 / 9)),
    ):
        result = ts.solve(problem, tol=1e-7)
        assert result.objective == pytest.approx(value, rel=1e-6) and value <= result.bound <= value * (1 + 1e-6)


@pytest.mark.parametrize(
    "options",
    [
        {"method": "maxcut"},
        {"method": "interior"},
        {"method": "low_rank"},
        {"method": "splitting"},
        {"method": "entropic"},
        {"estimator": ts.Sampled(24), "tol": 1e-2},
    ],
)
def test_every_method_gives_a_complex_solution_and_the_multipliers_of_its_bound(options):
    problem, tol = instances.phases(12, 1.0), options.get("tol", 1e-4)
    result, C, X = ts.solve(problem, **options), problem.cost.to_dense(), cvxpy.Variable((12, 12), hermitian=True)
    optimum = cvxpy_optimum(cvxpy.Maximize(cvxpy.real(cvxpy.trace(C.numpy() @ X))), [X >> 0, cvxpy.diag(X) == 1])
    X, V = result.solution.to_dense(), result.solution.factor
    assert X.dtype == torch.complex128 and X.shape == (12, 12) and result.dual.shape == (12,)
    torch.testing.assert_close(X, V @ V.mH)
    assert result.objective == pytest.approx(float((C @ X).trace().real)) == pytest.approx(optimum, rel=tol)
    assert (
        optimum * (1 - 1e-7)
        <= result.dual.sum() + 12 * torch.linalg.eigvalsh(C - result.dual.diag())[-1]
        <= result.bound + 1e-9
    )
    assert ts.solve(problem, init=result, **options).converged


@pytest.mark.parametrize("method", ["interior", "low_rank", "entropic", "splitting"])
@pytest.mark.parametrize("seed", range(3))
def test_mixed_constraints_and_rank_one_terms_match_cvxpy(seed, method):
    random = np.random.default_rng(seed)
    u, v, w = random.standard_normal((3, 6)) + 1j * random.standard_normal((3, 6))
    dense, inner = models.state(random, 6) - models.state(random, 6), cvxpy.Variable((5, 5), hermitian=True)
    X = (face := scipy.linalg.null_space(v.conj()[None])) @ inner @ face.conj().T
    A = [torch.from_numpy(dense).to_sparse(), ts.RankOne(v), ts.RankOne(w.real), scipy.sparse.csr_array(dense.conj())]
    result = ts.solve(
        ts.SDP(ts.RankOne(u), A, [0, 0, 1, 0.01], sense=["==", "==", ">=", "<="], trace=2, maximize=True), method=method
    )
    values = [
        cvxpy.real(cvxpy.trace(each @ X))
        for each in (np.outer(u, u.conj()), dense, np.outer(w.real, w.real), dense.conj(), np.eye(6))
    ]
    limits = [inner >> 0, values[1] == 0, values[2] >= 1, values[3] <= 0.01, values[4] == 2]
    assert result.objective == pytest.approx(cvxpy_optimum(cvxpy.Maximize(values[0]), limits), rel=2e-4)
    assert result.trace == pytest.approx(2, rel=1e-4) == float(result.solution.diagonal().sum())


def test_the_solution_reads_as_its_dense_matrix_keeps_the_dtype_and_can_be_saved(tmp_path):
    C = torch.from_numpy(RHO).to(torch.complex64)
    result = ts.solve(problem := ts.SDP(C.conj(), [torch.eye(4)], [1], maximize=True))
    ts.save_result(result, tmp_path / "result")
    solution, X, block = (
        ts.load_result(tmp_path / "result").solution,
        result.solution.to_dense(),
        torch.randn(4, 2, dtype=torch.complex64),
    )
    assert problem.size == 4 and X.dtype == torch.complex64 and result.dual.dtype == torch.float32
    torch.testing.assert_close(
        [solution.entries([[0, 3], [2, 1]]), solution.apply(block), solution.apply(block[:, 0].real)],
        [X[[0, 3], [2, 1]], X @ block, X @ (block[:, 0].real + 0j)],
    )
    top = torch.linalg.eigh(C.conj())[1][:, -1:]
    torch.testing.assert_close(X, top @ top.mH, atol=1e-3, rtol=0)
    ts.write_sdpa(problem, tmp_path / "real.dat-s")
    assert ts.solve(ts.read_sdpa(tmp_path / "real.dat-s")).objective == pytest.approx(result.objective, rel=2e-4)


def test_an_improving_ray_is_complex(tmp_path):
    C = np.array([[1, 2j], [-2j, 1]])
    with pytest.warns(ts.ConvergenceWarning, match="unbounded"):
        ts.save_result(ts.solve(ts.SDP(C, [np.diag([1.0, -1])], [0])), tmp_path / "result")
    ray = ts.load_result(tmp_path / "result").certificate.numpy()
    assert np.trace(C @ ray).real < 0 and np.trace(ray) == pytest.approx(1) and np.linalg.eigvalsh(ray)[0] > -1e-12


def test_phases_on_thousands_of_nodes_are_certified():
    result = ts.solve(instances.phases(3000, 0.5))
    assert (
        result.converged and result.method == "maxcut" and 0 <= result.bound - result.objective <= 1e-4 * result.bound
    )


@pytest.mark.parametrize(
    ("C", "A", "b", "cause"),
    [
        ([[0, 1j], [1j, 0]], [np.eye(2)], [1], "C must be Hermitian"),
        (np.eye(2), [np.eye(2), np.diag([1j, 0])], [1, 1], r"A\[1\] must be Hermitian"),
        (np.eye(2) + 0j, [np.eye(3)], [1], r"A\[0\] must have shape \(2, 2\)"),
        (np.eye(2) + 0j, np.ones((1, 3, 3)), [1], r"shape \(m, 2, 2\)"),
        (np.eye(2) + 0j, [ts.RankOne([1, 1j, 0])], [1], "one entry for each row"),
        (np.eye(2) + 0j, [np.eye(2)], [1j], "b must be real"),
        (np.eye(2) * complex(1, math.nan), [np.eye(2)], [1], "NaN"),
        (ts.MatrixFree(lambda block: block, 2), [np.eye(2) + 0j], [1], "matrix-free"),
    ],
)
def test_bad_input_is_named(C, A, b, cause):
    with pytest.raises(ValueError, match=cause):
        ts.SDP(C, A, b)


def test_the_trainer_says_that_it_takes_only_real_problems():
    with pytest.raises(ValueError, match="only real"):
        ts.Trainer(beta=1).fit(cycle(4, 1.0))
