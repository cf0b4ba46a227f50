"""States of largest entropy against SciPy's L-BFGS and QICS, their largest sizes, and the Pauli kernel."""

from argparse import Namespace

import chains
import common
import numpy as np
import scipy.linalg
import scipy.optimize
import torch
from scipy import sparse

import torchsdp as ts
from torchsdp.entropy.observables import read_terms, stacked

TOL = 1e-7


def by_lbfgs(stack: sparse.csr_array, values: np.ndarray) -> tuple[np.ndarray, int]:
    """On the same dual, with the flattened strings as the rows of a sparse matrix. It ends at the same residual."""
    size = round(stack.shape[1] ** 0.5)
    conjugates = stack.conj()

    def dual(coefficients: np.ndarray) -> tuple[float, np.ndarray]:
        energies, vectors = scipy.linalg.eigh((coefficients @ stack).reshape(size, size), driver="evd")
        weights = np.exp(energies[0] - energies)
        factor = vectors * np.sqrt(weights / weights.sum())
        state = scipy.linalg.blas.zgemm(1.0, factor, factor, trans_b=2)
        value = np.log(weights.sum()) - energies[0] + (coefficients * values).sum()
        return value, values - (conjugates @ state.ravel()).real

    options = {"gtol": TOL, "ftol": 0, "maxcor": 30}
    found = scipy.optimize.minimize(dual, 0 * values, jac=True, method="L-BFGS-B", options=options)
    return found.x, found.nfev


def by_qics(strings: list[str], values: np.ndarray) -> tuple[float, float]:
    """Its own time, and the entropy. It minimizes t with (t, 1, X) in the quantum entropy cone."""
    import qics

    size = 2 ** len(strings[0])
    matrices = [np.eye(size, dtype=complex), *(chains.matrix(each).toarray() for each in strings)]
    rows = np.hstack([qics.vectorize.mat_to_vec(each) for each in matrices]).T
    A = np.block([[np.array([[0.0, 1.0]]), np.zeros((1, rows.shape[1]))], [np.zeros((len(rows), 2)), rows]])
    b = np.concatenate([[1.0, 1.0], values])[:, None]
    model = qics.Model(c=np.eye(A.shape[1], 1), A=A, b=b, cones=[qics.cones.QuantEntr(size, iscomplex=True)])
    info = qics.Solver(model, verbose=0, tol_gap=TOL, tol_feas=TOL).solve()
    return info["solve_time"], -info["p_obj"]


def exact(_: Namespace) -> None:
    """Our time includes reading the strings, and SciPy's does not include building its matrix."""
    common.header("qubits", "ours, s", "states", "error of θ", "L-BFGS, s", "states", "error of θ", "ratio")
    for qubits in (4, 6, 7, 8, 9):
        strings, truth = chains.random_chain(qubits, 0.3)
        values = ts.thermal_state(strings, truth).expectations.numpy()
        stack = sparse.vstack([chains.matrix(each).reshape(1, -1) for each in strings], format="csr")
        (ours, result), (theirs, (found, count)) = common.race(
            lambda strings=strings, values=values: ts.max_entropy(strings, values, tol=TOL),
            lambda stack=stack, values=values: by_lbfgs(stack, values),
            rounds=4 if qubits < 9 else 2,
        )
        errors = [float(np.abs(each - truth).max()) for each in (result.coefficients.numpy(), found)]
        common.row(qubits, ours, result.steps + 1, errors[0], theirs, count, errors[1], theirs / ours)


def interior(_: Namespace) -> None:
    common.header("qubits", "ours, s", "QICS, s", "entropies differ by", "ratio")
    by_qics(["XI"], np.array([0.1]))  # It compiles.
    for qubits in (4, 6, 7):
        strings, truth = chains.random_chain(qubits, 0.3)
        values = ts.thermal_state(strings, truth).expectations.numpy()
        ((ours, result),) = common.race(lambda s=strings, v=values: ts.max_entropy(s, v, tol=TOL))
        theirs, entropy = by_qics(strings, values)
        common.row(qubits, ours, theirs, abs(result.entropy - entropy), theirs / ours)


def _recovered(strings: list[str], values: np.ndarray, truth: np.ndarray) -> tuple:
    seconds, result = common.timed(lambda: ts.max_entropy(strings, values))
    misses = (result.coefficients - torch.from_numpy(truth)).abs()
    covered = float((misses <= 2 * result.coefficient_errors).double().mean())
    return result.status, result.probes, result.steps, seconds, float(misses.max()), f"{covered:.0%}"


def sampled(_: Namespace) -> None:
    """The values come from four times as many other probes as the fit will use, or more."""
    common.header("qubits", "status", "probes", "steps", "s", "worst error of θ", "within two errors", "peak, GB")
    for qubits, probes in ((12, 8192), (16, 2048), (20, 192)):
        strings, truth = chains.random_chain(qubits, 0.15)
        values = ts.thermal_state(strings, truth, estimator=ts.Sampled(probes), seed=1).expectations.numpy()
        found, peak = common.isolated(_recovered, strings, values, truth)
        common.row(qubits, *found, peak)


def kernel(_: Namespace) -> None:
    """One product with 16 probes in single precision. SciPy's has one thread, so ours is also timed on one."""
    common.header("qubits", "ours, ms", "on one thread", "SciPy's CSR, ms", "ratio", "on one thread", "difference")
    for qubits in (12, 16, 18):
        strings, coefficients = chains.random_chain(qubits, 0.15)
        operator = stacked(read_terms(strings), None).operator(torch.from_numpy(coefficients).float())
        matrix = sum(each * chains.matrix(string) for each, string in zip(coefficients, strings, strict=True))
        matrix = sparse.csr_array(matrix, dtype=np.complex64)
        block = torch.randn(2 * 2**qubits, 16, generator=torch.Generator().manual_seed(0))
        vectors = torch.complex(block[::2], block[1::2]).numpy()

        def on_one_thread(operator=operator, block=block) -> None:  # noqa: ANN001
            threads = torch.get_num_threads()
            torch.set_num_threads(1)
            operator.matmul(block)
            torch.set_num_threads(threads)

        (ours, found), (alone, _), (theirs, expected) = common.race(
            lambda o=operator, b=block: o.matmul(b), on_one_thread, lambda m=matrix, v=vectors: m @ v, repeats=3
        )
        difference = float(np.abs(torch.complex(found[::2], found[1::2]).numpy() - expected).max())
        common.row(qubits, 1000 * ours, 1000 * alone, 1000 * theirs, theirs / ours, theirs / alone, difference)


if __name__ == "__main__":
    common.main(__doc__, [exact, interior, sampled, kernel])
