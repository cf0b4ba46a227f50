"""A Krylov basis of L⁻¹ Δ L⁻ᵀ, on blocks so small that a call for each product would cost more than the product."""

import math

import numpy as np

from .compiled_dense import add_multiple, dot
from .jit import lean

Array = np.ndarray


@lean
def fill_basis(uppers: Array, changes: Array, bases: Array, images: Array, half: Array) -> None:
    """`uppers` are the Lᵀ. Each basis starts from its first row, and `images` gets the product with each row."""
    for member in range(len(uppers)):
        upper = uppers[member]
        change = changes[member]
        basis = bases[member]
        size = len(half)
        for step in range(len(basis)):
            vector = basis[step]
            image = images[member, step]
            for _ in range(2):
                for earlier in range(step):
                    add_multiple(vector, -dot(vector, basis[earlier], size), basis[earlier])
            length = max(math.sqrt(dot(vector, vector, size)), 1e-300)
            for i in range(size - 1, -1, -1):
                vector[i] /= length
                half[i] = (vector[i] - dot(upper[i, i + 1 :], half[i + 1 :], size - i - 1)) / upper[i, i]
            for i in range(size):
                image[i] = dot(change[i], half, size)
            for i in range(size):
                image[i] /= upper[i, i]
                add_multiple(image[i + 1 :], -image[i], upper[i, i + 1 :])
            if step + 1 < len(basis):
                for i in range(size):
                    basis[step + 1, i] = image[i]
