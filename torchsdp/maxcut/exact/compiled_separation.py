"""Finds inequalities that a matrix X violates. It is float32, with a unit diagonal and rows of whole vectors.

All triangles are tried. Finding the worst longer inequality is as hard as a cut, so those come from local search: with
b the vector of an inequality's signs, its violation is (1 − bᵀXb)/2.
"""

import numpy as np

from ...kernels.jit import always_inlined, compiled
from ...kernels.simd import lane_max, lanes, load, splat, store, where_greater
from ..compiled_random import next_uniform
from .compiled_inequalities import LONGEST, count_terms, put_in_order, sign_of

Array = np.ndarray
# This is added to the score of a node that must not be chosen.
_BARRED = -1e6


@compiled
def violated_triangles(matrix: Array, size: int, least: float) -> tuple[Array, Array]:
    """For each pair of nodes, the worst triangle with a later node, if it is violated by `least`; and by how much."""
    found = np.full((size * size // 2, LONGEST), -1, np.int16)
    violations = np.empty(len(found), np.float32)
    width = lanes(matrix)
    stride = matrix.shape[1]
    numbers = np.arange(stride).astype(np.float32)
    zero = splat(matrix, 0)
    count = 0
    for first in range(size):
        for second in range(first + 1, size - 1):
            pair = splat(matrix, matrix[first, second])
            worst = splat(matrix, 1 + least)
            places = zero
            for column in range((second + 1) // width * width, size, width):
                one = load(matrix, first * stride + column)
                other = load(matrix, second * stride + column)
                alike = one + other
                unlike = one - other
                alike = where_greater(alike, zero, alike, zero - alike) - pair
                unlike = where_greater(unlike, zero, unlike, zero - unlike) + pair
                number = load(numbers, column)
                score = where_greater(alike, unlike, alike, unlike)
                score = where_greater(number, splat(matrix, second), score, zero)
                places = where_greater(score, worst, number, places)
                worst = where_greater(score, worst, score, worst)
            top = lane_max(worst)
            third = int(lane_max(where_greater(splat(matrix, top), worst, zero, places)))
            if not second < third < size:
                continue
            total = matrix[first, third] + matrix[second, third]
            difference = matrix[first, third] - matrix[second, third]
            is_unlike = abs(difference) + matrix[first, second] > abs(total) - matrix[first, second]
            found[count, 0] = 2 * first
            found[count, 1] = 2 * second + is_unlike
            found[count, 2] = 2 * third + ((difference if is_unlike else total) > 0)
            violations[count] = top - 1
            count += 1
    return found[:count], violations[:count]


@always_inlined
def _add_row(matrix: Array, size: int, term: int, sign: int, product: Array) -> None:
    factor = splat(matrix, sign * sign_of(term))
    for column in range(0, size, lanes(matrix)):
        store(product, column, load(product, column) + factor * load(matrix, (term >> 1) * matrix.shape[1] + column))


@always_inlined
def _best_term(size: int, product: Array, bars: Array, numbers: Array) -> int:
    """The term that lowers bᵀXb most, given the product Xb."""
    best = splat(product, -1)
    places = zero = splat(product, 0)
    for column in range(0, size, lanes(product)):
        values = load(product, column)
        score = values * values + load(bars, column)
        places = where_greater(score, best, load(numbers, column), places)
        best = where_greater(score, best, score, best)
    node = int(lane_max(where_greater(splat(product, lane_max(best)), best, zero, places)))
    return 2 * node + (product[node] > 0)


@compiled
def violated_longer(
    matrix: Array, size: int, seeds: Array, length: int, trials: int, least: float, random: Array
) -> tuple[Array, Array]:
    """Inequalities of `length` terms, and their violations. There must be that many nodes.

    Each trial takes some terms of a random one of `seeds`, adds a random term, completes that greedily, and then
    exchanges one term at a time for as long as that helps.
    """
    found = np.empty((trials, LONGEST), np.int16)
    violations = np.empty(trials, np.float32)
    numbers = np.arange(matrix.shape[1]).astype(np.float32)
    product = np.empty(matrix.shape[1], np.float32)
    bars = np.zeros(matrix.shape[1], np.float32)
    for node in range(size, len(bars)):
        bars[node] = _BARRED
    count = 0
    for _ in range(trials):
        terms = found[count]
        seed = seeds[int(next_uniform(random) * len(seeds))]
        seed_length = count_terms(seed)
        turn = int(next_uniform(random) * seed_length)
        kept = min(seed_length, length - 2)
        for column in range(0, size, lanes(matrix)):
            store(product, column, splat(matrix, 0))
        value = 0.0
        for at in range(length):
            term = seed[(turn + at) % seed_length] if at < kept else int(next_uniform(random) * 2 * size)
            if at == kept and product[term >> 1] * sign_of(term) > 0:
                term ^= 1
            if at > kept or bars[term >> 1]:
                term = _best_term(size, product, bars, numbers)
            value += 1 + 2 * sign_of(term) * product[term >> 1]
            terms[at] = term
            bars[term >> 1] = _BARRED
            _add_row(matrix, size, term, 1, product)

        at = 0
        unchanged = 1
        while unchanged < length:
            old = terms[at]
            bars[old >> 1] = 0
            _add_row(matrix, size, old, -1, product)
            term = _best_term(size, product, bars, numbers)
            change = 2 * (sign_of(term) * product[term >> 1] - sign_of(old) * product[old >> 1])
            if change < -1e-4:
                value += change
                unchanged = 1
            else:
                term = old
                unchanged += 1
            terms[at] = term
            bars[term >> 1] = _BARRED
            _add_row(matrix, size, term, 1, product)
            at = at + 1 if at + 1 < length else 0

        for at in range(length):
            bars[terms[at] >> 1] = 0
        if (1 - value) / 2 > least:
            put_in_order(terms, length)
            violations[count] = (1 - value) / 2
            count += 1
    return found[:count], violations[:count]
