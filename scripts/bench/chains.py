"""Spin chains as Pauli strings, with references that owe nothing to torchsdp."""

import functools
import itertools

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

LETTERS = {"I": [[1, 0], [0, 1]], "X": [[0, 1], [1, 0]], "Y": [[0, -1j], [1j, 0]], "Z": [[1, 0], [0, -1]]}


def placed(word: str, site: int, qubits: int) -> str:
    return ("I" * site + word).ljust(qubits, "I")


def local_strings(qubits: int) -> list[str]:
    """All strings on one site or on two neighbours."""
    words = [*"XYZ", *map("".join, itertools.product("XYZ", repeat=2))]
    return [placed(word, site, qubits) for word in words for site in range(qubits + 1 - len(word))]


def random_chain(qubits: int, size: float, seed: int = 0) -> tuple[list[str], np.ndarray]:
    strings = local_strings(qubits)
    return strings, np.random.default_rng(seed).normal(0, size, len(strings))


def matrix(string: str) -> sparse.csr_array:
    factors = (sparse.csr_array(np.array(LETTERS[letter], complex)) for letter in string)
    return functools.reduce(lambda left, right: sparse.kron(left, right, format="csr"), factors)


def ising_strings(qubits: int) -> list[str]:
    """The transverse fields, and then the couplings."""
    return [placed(word, site, qubits) for word in ("X", "ZZ") for site in range(qubits + 1 - len(word))]


def free_fermions(coefficients: Tensor) -> tuple[float, Tensor]:
    """log Z and the expectations for `ising_strings`. The fermions' energies are a bidiagonal's singular values."""
    leaf = coefficients.double().clone().requires_grad_()
    fields, couplings = leaf.split((len(leaf) + 1) // 2)
    with torch.enable_grad():
        log_partition = (2 * torch.linalg.svdvals(fields.diag() + couplings.diag(1)).cosh()).log().sum()
    return float(log_partition.detach()), -torch.autograd.grad(log_partition, leaf)[0]
