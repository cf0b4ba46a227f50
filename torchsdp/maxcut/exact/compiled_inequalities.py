"""Sets of triangle, pentagonal and heptagonal inequalities, and the matrices that they stand for.

An odd number k of spins cannot sum to 0, whatever their signs σ. So every cut has

    Σ_{a<b} σ_a σ_b X_ab + (k − 1)/2 ≥ 0,

even if a node is among them more than once. An inequality is a row of `LONGEST` *terms*. A term is twice its node, plus
1 if its sign is negative. Terms rise, the first is positive, and −1 fills the rest.
"""

import numpy as np

from ...kernels.jit import always_inlined, compiled

Array = np.ndarray
LONGEST = 7
# The diagonal's constraints get this norm, where the inequalities have 1. Their curvature is the higher.
_DIAGONAL_NORM = 0.5


@always_inlined
def count_terms(terms: Array) -> int:
    return 3 if terms[3] < 0 else 5 if terms[5] < 0 else LONGEST


@always_inlined
def sign_of(term: int) -> int:
    return 1 - 2 * (term & 1)


@always_inlined
def put_in_order(terms: Array, count: int) -> None:
    """Bring the first `count` terms to their one written form."""
    for at in range(1, count):
        term = terms[at]
        while at and terms[at - 1] > term:
            terms[at] = terms[at - 1]
            at -= 1
        terms[at] = term
    flip = terms[0] & 1
    for at in range(LONGEST):
        terms[at] = terms[at] ^ flip if at < count else -1


@compiled
def first_equal(inequalities: Array) -> Array:
    """For each row, the first row that equals it."""
    mask = 15
    while mask < 2 * len(inequalities):
        mask = 2 * mask + 1
    table = np.full(mask + 1, -1, np.int32)
    firsts = np.empty(len(inequalities), np.int64)
    for row in range(len(inequalities)):
        code = np.uint64(0)
        for at in range(LONGEST):
            code = (code + np.uint64(inequalities[row, at] + 1)) * np.uint64(0x9E3779B97F4A7C15)
        slot = np.int64(code >> np.uint64(36)) & mask
        while table[slot] >= 0:
            differences = 0
            for at in range(LONGEST):
                differences += inequalities[table[slot], at] != inequalities[row, at]
            if not differences:
                break
            slot = (slot + 1) & mask
        if table[slot] < 0:
            table[slot] = row
        firsts[row] = table[slot]
    return firsts


@compiled
def renamed(inequalities: Array, new_terms: Array) -> tuple[Array, Array]:
    """The inequalities after each term t has become new_terms[t], and whether each has lost terms.

    Two terms of one node with opposite signs cancel. That leaves the inequality's value as it is.
    """
    result = np.empty_like(inequalities)
    has_shrunk = np.empty(len(inequalities), np.bool_)
    for row in range(len(inequalities)):
        terms = result[row]
        count = 0
        for given in range(count_terms(inequalities[row])):
            term = new_terms[inequalities[row, given]]
            at = 0
            while at < count and terms[at] != term ^ 1:
                at += 1
            if at < count:
                count -= 1
                terms[at] = terms[count]
            else:
                terms[count] = term
                count += 1
        put_in_order(terms, count)
        has_shrunk[row] = count < count_terms(inequalities[row])
    return result, has_shrunk


@compiled
def lay_out(
    inequalities: Array, scales: Array, correlations: Array, stride: int, rows: tuple[Array, ...], responses: Array
) -> Array:
    """Fill the `Constraints` of the scaled matrix, the diagonal's first. Returns the norm that each was divided by.

    At the optimum y = diag(MX), so a change of γ_t calls for a change of y along diag(T_t X). Each inequality is given
    that *response* as its diagonal, for X = `correlations`. It takes about half of the steps off L-BFGS.
    """
    starts, places, coefficients, sides = rows
    size = len(scales)
    norms = np.empty(size + len(inequalities))
    for node in range(size):
        starts[node] = node
        places[node] = node * stride + node
        coefficients[node] = -_DIAGONAL_NORM
        norms[node] = scales[node] ** 2 / _DIAGONAL_NORM
        sides[node] = 1 / norms[node]
    entry = size
    for row in range(len(inequalities)):
        terms = inequalities[row]
        count = count_terms(terms)
        starts[size + row] = entry
        squares = 0.0
        for at in range(LONGEST):
            responses[row, at] = 0
        for second in range(1, count):
            high = terms[second] >> 1
            for first in range(second):
                low = terms[first] >> 1
                sign = sign_of(terms[first] ^ terms[second])
                places[entry] = high * stride + low
                coefficients[entry] = sign * scales[high] * scales[low]
                squares += coefficients[entry] ** 2
                entry += 1
                responses[row, first] += sign * correlations[high, low] / 2
                responses[row, second] += sign * correlations[high, low] / 2

        side = (count - 1) / 2
        for at in range(count):
            node = terms[at] >> 1
            places[entry] = node * stride + node
            coefficients[entry] = -responses[row, at] * scales[node] ** 2
            side += responses[row, at]
            entry += 1
        norm = np.sqrt(squares / 2)
        for at in range(np.int64(starts[size + row]), entry):
            coefficients[at] *= 1 / norm
        norms[size + row] = norm
        sides[size + row] = side / norm
    starts[len(norms)] = entry
    return norms


@compiled
def total_response(size: int, inequalities: Array, responses: Array, multipliers: Array) -> Array:
    """The part of y that `lay_out` has tied to the multipliers."""
    total = np.zeros(size)
    for row in range(len(inequalities)):
        for at in range(count_terms(inequalities[row])):
            total[inequalities[row, at] >> 1] += responses[row, at] * multipliers[row]
    return total


@compiled
def subtract_from(matrix: Array, inequalities: Array, multipliers: Array) -> float:
    """Take Σ γ_t T_t off a float64 matrix, where T_t·X is the inequality's sum. Returns Σ γ_t (k_t − 1)/2."""
    total = 0.0
    for row in range(len(inequalities)):
        terms = inequalities[row]
        count = count_terms(terms)
        total += multipliers[row] * (count // 2)
        for second in range(1, count):
            for first in range(second):
                half = multipliers[row] / 2 * sign_of(terms[first]) * sign_of(terms[second])
                matrix[terms[first] >> 1, terms[second] >> 1] -= half
                matrix[terms[second] >> 1, terms[first] >> 1] -= half
    return total
