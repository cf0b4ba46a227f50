"""Each cone against its definition."""

import numpy as np
import pytest

from torchsdp.conic.cones import Exponential, Nonnegative, Power, Product, SecondOrder, Semidefinite, Zero

COUNT = 200
EXPONENTS = np.linspace(0.05, 0.95, COUNT)


def matrix(rows):
    order = int((2 * len(rows)) ** 0.5)
    upper = np.zeros((order, order))
    upper[np.triu_indices(order)] = rows
    return upper + np.triu(upper, 1).T


def exponential_room(x, y, z):
    return min(y, z, y * np.log(z / y) - x) if min(y, z) > 0 else min(y, z, -x)


# Each with a function of one cone's rows and its number, which is nonnegative just inside.
CONES = {
    "zero": (Zero(COUNT), lambda s, _: -abs(s[0])),
    "nonnegative": (Nonnegative(COUNT), lambda s, _: s[0]),
    "second_order": (SecondOrder(COUNT, 5), lambda s, _: min(s[0], s[1], s[0] * s[1] - s[2:] @ s[2:])),
    "semidefinite": (Semidefinite(COUNT, 4), lambda s, _: np.linalg.eigvalsh(matrix(s))[0]),
    "exponential": (Exponential(COUNT), lambda s, _: exponential_room(*s)),
    "power": (
        Power(EXPONENTS),
        lambda s, k: min(s[0], s[1], abs(s[0]) ** EXPONENTS[k] * abs(s[1]) ** (1 - EXPONENTS[k]) - abs(s[2])),
    ),
}
every_cone = pytest.mark.parametrize("name", CONES)


def sample(cone, seed=0):
    random = np.random.default_rng(seed)
    return random.standard_normal(cone.size), random.uniform(0.5, 2, cone.size)


def rooms(name, point):
    return np.array([CONES[name][1](rows, number) for number, rows in enumerate(point.reshape(COUNT, -1))])


@every_cone
def test_a_projection_lands_in_the_cone_and_goes_no_further_than_it_must(name):
    cone = CONES[name][0]
    point, sizes = sample(cone)
    projected, was_inside = cone.project(point, sizes), rooms(name, point) >= 0
    assert rooms(name, projected).min() > -1e-12
    assert np.array_equal(projected.reshape(COUNT, -1)[was_inside], point.reshape(COUNT, -1)[was_inside])
    assert (rooms(name, point + 0.5 * (projected - point))[~was_inside] < 0).all()


@every_cone
def test_the_dual_cone_has_no_obtuse_angle_with_the_cone(name):
    cone = CONES[name][0]
    slacks, multipliers = (
        np.stack([each.project(*sample(each, seed)).reshape(COUNT, -1) for seed in seeds])
        for each, seeds in ((cone, range(60)), (cone.dual(), range(60, 120)))
    )
    products = np.einsum("aki,bki->abk", slacks, multipliers)
    assert products.min() > -1e-10
    assert np.array_equal(cone.dual().dual().project(*sample(cone)), cone.project(*sample(cone)))


@pytest.mark.parametrize(
    ("cone", "slack", "multiplier"),
    [
        (SecondOrder(1, 3), [1, 4, 2], [4, 1, -4]),
        (Semidefinite(1, 2), [1, 2, 4], [4, -4, 1]),
        (Exponential(1), [2, 1, np.exp(2)], [-1, 1, np.exp(-2)]),
        (Power(np.array([0.25])), [16, 1, 2], [0.5 / 16, 1.5, -1]),
    ],
)
def test_the_dual_cone_holds_the_normal_at_a_point_of_the_boundary(cone, slack, multiplier):
    assert np.dot(slack, multiplier) == pytest.approx(0, abs=1e-15)
    for each, point in ((cone, slack), (cone.dual(), multiplier)):
        np.testing.assert_allclose(each.project(np.array(point, float), np.ones(3)), point, atol=1e-14)


@pytest.mark.parametrize("name", sorted(CONES.keys() - {"exponential"}))
def test_scaling_commutes_with_the_projection(name):
    cone = Product((CONES[name][0],))
    (point, sizes), scalings = sample(cone), cone.scalings()
    exponents = np.random.default_rng(1).uniform(-14, 14, scalings.freedoms)
    factors = np.exp((scalings.weights * exponents[scalings.sources]).sum(axis=1))
    np.testing.assert_allclose(cone.implied_sizes(factors), factors, rtol=1e-12)
    scaled = cone.project(factors * point, factors * sizes) / factors
    np.testing.assert_allclose(scaled, cone.project(point, sizes), atol=1e-9)


def test_a_large_matrix_is_measured_as_a_small_one_is():
    cone, factor = Semidefinite(1, 60), np.random.default_rng(0).standard_normal((60, 3))
    for shift in (0.0, 1e-3):
        point = (factor @ factor.T - shift * np.eye(60))[tuple(cone.positions)]
        assert np.abs(cone.project(point, np.full(cone.size, 10.0)) - point).max() == pytest.approx(shift, abs=1e-11)
