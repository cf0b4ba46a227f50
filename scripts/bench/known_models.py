"""Small CVXPY models whose answers are known, each written in random units.

A family states its model in units where everything is about 1. `Writer` then rescales each variable, each row and the
cost by up to 1e6 either way, repeats some rows, and adds limits up to 1e30 that never bind.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import cvxpy as cp
import numpy as np

Array = np.ndarray
Random = np.random.Generator


class Rule(NamedTuple):
    """A constraint in plain units, and its copies in the model with the factor of each one's multiplier."""

    plain: cp.Constraint
    copies: list[tuple[cp.Constraint, Array]]


@dataclass
class Known:
    objective: cp.Expression  # to minimize
    value: float  # infinite if the model is infeasible, and minus that if it is unbounded
    dual_error: Callable[[], float] = lambda: 0.0


@dataclass
class Writer:
    random: Random
    spread: float  # in powers of ten
    is_uniform: bool  # whether all entries of a variable, and all rows of a constraint, share one factor
    has_limits: bool
    rules: list[Rule] = field(default_factory=list)
    limits: list[cp.Constraint] = field(default_factory=list)
    cost_factor: float = 1.0

    def factors(self, shape: tuple[int, ...] = ()) -> Array:
        return np.ones(shape) * 10.0 ** self.random.uniform(-self.spread, self.spread, () if self.is_uniform else shape)

    def vector(self, size: int, may_limit: bool = True) -> cp.Expression:
        variable, units = cp.Variable(size), self.factors((size,))
        if may_limit:
            self._limit(variable, units)
        return cp.multiply(1 / units, variable)

    def matrix(self, order: int) -> cp.Expression:
        """Symmetric."""
        variable, units = cp.Variable((order, order), symmetric=True), np.sqrt(self.factors((order,)))
        self._limit(cp.diag(variable), units**2)
        return cp.multiply(1 / np.outer(units, units), variable)

    def _limit(self, entries: cp.Expression, units: Array) -> None:
        for sign in (-1, 1):
            if self.has_limits and self.random.random() < 0.7:
                least = np.log10(1e3 * units.max())
                self.limits.append(
                    sign * entries <= 10.0 ** self.random.choice([self.random.uniform(least, 30), 20, 30])
                )

    def _add(self, write: Callable[[Array], cp.Constraint], shape: tuple[int, ...], is_matrix: bool = False) -> Rule:
        copies = []
        for _ in range(1 + (self.random.random() < 0.25)):
            factors = self.factors(shape)
            factors = np.sqrt(np.outer(factors, factors)) if is_matrix else factors
            copies.append((write(factors), factors))
        self.rules.append(Rule(write(np.ones_like(copies[0][1])), copies))
        return self.rules[-1]

    def equal(self, left: cp.Expression, right: Array | float) -> Rule:
        return self._add(lambda factors: cp.multiply(factors, left) == factors * right, left.shape)

    def at_most(self, left: cp.Expression, right: Array | float) -> Rule:
        return self._add(lambda factors: cp.multiply(factors, left) <= factors * right, left.shape)

    def semidefinite(self, matrix: cp.Expression) -> Rule:
        return self._add(lambda factors: cp.multiply(factors, matrix) >> 0, matrix.shape[:1], is_matrix=True)

    def second_order(self, vector: cp.Expression) -> Rule:
        return self._add(lambda factor: cp.SOC(factor * vector[0], factor * vector[1:]), ())

    def multiplier(self, rule: Rule) -> Array:
        """In plain units."""
        total = 0.0
        for copy, factors in rule.copies:
            dual = copy.dual_value
            total += factors * (np.concatenate([np.ravel(each) for each in dual]) if isinstance(dual, list) else dual)
        return total / self.cost_factor

    def expect(self, rule: Rule, multiplier: Array | float) -> Callable[[], float]:
        return lambda: float(np.abs(self.multiplier(rule) - multiplier).max() / max(np.abs(multiplier).max(), 1))


# Conic models with a planted solution or ray.


class _Part(NamedTuple):
    """A cone, with a complementary slack and multiplier, and a point inside it."""

    kind: str
    slack: Array
    multiplier: Array
    inside: Array


def _parts(random: Random, kinds: tuple[str, ...]) -> list[_Part]:
    parts = []
    for kind in kinds:
        size = int(random.integers(3, 6))
        if kind == "zero":
            parts.append(_Part(kind, np.zeros(2), random.standard_normal(2), np.zeros(2)))
        elif kind == "nonnegative":
            sizes, is_active = random.uniform(0.5, 2, 2 * size), np.arange(2 * size) < 2
            parts.append(_Part(kind, sizes * ~is_active, sizes * is_active, sizes))
        elif kind == "second_order":
            direction = random.standard_normal(size)
            edge = np.append(1, direction / np.linalg.norm(direction))
            parts.append(_Part(kind, edge, np.append(1, -edge[1:]), np.append(1, edge[1:] / 2)))
        else:
            basis = np.linalg.qr(random.standard_normal((size, size)))[0]
            values, is_active = random.uniform(0.5, 2, size), np.arange(size) < random.integers(1, 3)
            spectra = values * ~is_active, values * is_active, values
            parts.append(_Part(kind, *((basis * each @ basis.T).ravel() for each in spectra)))
    return parts


def _coefficients(random: Random, part: _Part, count: int) -> Array:
    """Dense, or sparse with no empty row."""
    rows = len(part.slack)
    is_used = random.random((rows, count)) < random.choice([0.3, 1.0])
    is_used[np.arange(rows), random.integers(count, size=rows)] = True
    A = random.standard_normal((rows, count)) * is_used
    if part.kind != "semidefinite":
        return A
    square = A.reshape(round(rows**0.5), -1, count)
    return (square + square.transpose(1, 0, 2)).reshape(rows, count) / 2


def _state(writer: Writer, part: _Part, A: Array, b: Array, x: cp.Expression) -> Rule:
    if part.kind in ("zero", "nonnegative"):
        return (writer.equal if part.kind == "zero" else writer.at_most)(A @ x, b)
    if part.kind == "second_order":
        return writer.second_order(b - A @ x)
    order = round(len(b) ** 0.5)
    return writer.semidefinite(cp.reshape(b - A @ x, (order, order), order="C"))


def _outside(kind: str, y: Array) -> float:
    """How far a multiplier is from its cone."""
    if kind == "semidefinite":
        return -np.linalg.eigvalsh(y.reshape(round(len(y) ** 0.5), -1))[0]
    return {"zero": 0.0, "nonnegative": -y.min(), "second_order": np.linalg.norm(y[1:]) - y[0]}[kind]


def planted(writer: Writer, kinds: tuple[str, ...], end: str = "optimal", is_quadratic: bool = False) -> Known:
    random, count = writer.random, int(writer.random.integers(4, 8))
    parts = _parts(random, kinds)
    ends = np.cumsum([len(part.slack) for part in parts])[:-1]
    A = np.vstack([_coefficients(random, part, count) for part in parts])
    slack, y, inside = (np.concatenate([part[field] for part in parts]) for field in (1, 2, 3))
    best, F = random.standard_normal(count), random.standard_normal((2, count)) * is_quadratic
    b, c = A @ best + slack, -A.T @ y - F.T @ F @ best
    value = float(c @ best + np.sum((F @ best) ** 2) / 2)
    if end == "infeasible":
        A = A - np.outer(inside, inside @ A) / (inside @ inside)
        b, c, value = b - inside * (b @ inside + 1) / (inside @ inside), -A.T @ inside, np.inf
    elif end == "unbounded":
        ray = random.standard_normal(count)
        A = A - np.outer(A @ ray + inside, ray) / (ray @ ray)
        F = F - np.outer(F @ ray, ray) / (ray @ ray)
        b, c, value = A @ best + inside, c - ray * (c @ ray + 1) / (ray @ ray), -np.inf

    x = writer.vector(count, may_limit=end != "unbounded")
    rules = [_state(writer, *each, x) for each in zip(parts, np.split(A, ends), np.split(b, ends), strict=True)]

    def dual_error() -> float:
        """They need not be the planted ones, so the conditions of optimality are checked."""
        found = [writer.multiplier(rule).ravel() for rule in rules]
        outside = max(_outside(part.kind, each) for part, each in zip(parts, found, strict=True))
        y = np.concatenate(found)
        size = max(np.abs(y).max(), 1.0)
        if end == "infeasible":
            return max(outside, np.abs(A.T @ y).max()) / -(b @ y) if b @ y < 0 else np.inf
        return max(outside, np.abs(F.T @ F @ best + c + A.T @ y).max(), abs(y @ slack)) / size

    objective = c @ x + cp.sum_squares(F @ x) / 2 if is_quadratic else c @ x
    return Known(objective, value, dual_error)


# Models as users write them, with closed forms.


def least_squares(writer: Writer) -> Known:
    A, b = writer.random.standard_normal((12, 4)), writer.random.standard_normal(12)
    return Known(cp.sum_squares(A @ writer.vector(4) - b), float(np.linalg.lstsq(A, b)[1][0]))


def exact_fit(writer: Writer) -> Known:
    A = writer.random.standard_normal((8, 3))
    return Known(cp.norm(A @ writer.vector(3) - A @ writer.random.standard_normal(3)), 0.0)


def lasso(writer: Writer) -> Known:
    """The design is orthogonal, so the solution is a soft threshold."""
    Q, b = np.linalg.qr(writer.random.standard_normal((8, 5)))[0], writer.random.standard_normal(8)
    best, x = np.sign(Q.T @ b) * np.maximum(np.abs(Q.T @ b) - 0.5, 0), writer.vector(5)
    value = np.sum((Q @ best - b) ** 2) + np.abs(best).sum()
    return Known(cp.sum_squares(Q @ x - b) + cp.norm1(x), float(value))


def hinge_loss(writer: Writer) -> Known:
    """The points lie in mirrored pairs, and the first axis separates them with a margin of 1."""
    across = writer.random.standard_normal((3, 2))
    points = np.column_stack([np.tile([1.0, 1.5, 2.0], 2), np.vstack([across, -across])])
    w = writer.vector(3)
    return Known(cp.sum(cp.pos(1 - points @ w)) + 0.1 * cp.norm1(w), 0.1)


def simplex(writer: Writer) -> Known:
    costs, x = writer.random.permutation(5) + writer.random.uniform(0.5, 1, 5), writer.vector(5)
    writer.at_most(-x, 0.0)
    return Known(costs @ x, float(costs.min()), writer.expect(writer.equal(cp.sum(x), 1.0), -costs.min()))


def knapsack(writer: Writer) -> Known:
    """Only limits bound it, so they cannot be told from the idle ones by their kind."""
    gains, x = np.sort(writer.random.uniform(1, 2, 4)) + np.arange(4), writer.vector(4)
    writer.at_most(-x, 0.0)
    writer.at_most(x, 1.0)
    return Known(-gains @ x, float(-gains[3] - gains[2] / 2), writer.expect(writer.at_most(cp.sum(x), 1.5), gains[2]))


def origin(writer: Writer) -> Known:
    """The solution is zero, so the data gives no size but that of the idle limits."""
    costs, x = writer.random.uniform(0.5, 2, 3), writer.vector(3)
    return Known(costs @ x, 0.0, writer.expect(writer.at_most(-x, 0.0), costs))


def ball(writer: Writer) -> Known:
    """A square in a constraint, which CVXPY writes as a cone with a constant 1 in it."""
    costs, x, size = writer.random.standard_normal(4), writer.vector(4), float(writer.factors())
    rule = writer.at_most(cp.sum_squares(size * x) / size**2, 1.0)
    length = float(np.linalg.norm(costs))
    return Known(costs @ x, -length, writer.expect(rule, length / 2))


def least_eigenvalue(writer: Writer) -> Known:
    C, X = writer.random.standard_normal((4, 4)), writer.matrix(4)
    writer.semidefinite(X)
    least = float(np.linalg.eigvalsh(C + C.T)[0])
    return Known(cp.sum(cp.multiply(C + C.T, X)), least, writer.expect(writer.equal(cp.sum(cp.diag(X)), 1.0), -least))


def odd_cycle(writer: Writer) -> Known:
    """Its Max-Cut relaxation."""
    order = int(writer.random.choice([3, 5, 7]))
    X, cosine = writer.matrix(order), np.cos(np.pi / order)
    writer.semidefinite(X)
    objective = cp.sum(cp.multiply(np.roll(np.eye(order), 1, 0), X))
    return Known(objective, float(-order * cosine), writer.expect(writer.equal(cp.diag(X), 1.0), cosine))


def nearest_semidefinite(writer: Writer) -> Known:
    G, X = writer.random.standard_normal((3, 3)), writer.matrix(3)
    values, vectors = np.linalg.eigh(G + G.T)
    negative = np.maximum(-values, 0)
    expected = writer.expect(writer.semidefinite(X), 2 * vectors * negative @ vectors.T)
    return Known(cp.sum_squares(X - G - G.T), float(negative @ negative), expected)


def entropy(writer: Writer) -> Known:
    costs, x = writer.random.standard_normal(4), writer.vector(4)
    free_energy = float(np.log(np.exp(-costs).sum()))
    rule = writer.equal(cp.sum(x), 1.0)
    return Known(costs @ x - cp.sum(cp.entr(x)), -free_energy, writer.expect(rule, free_energy - 1))


def log_determinant(writer: Writer) -> Known:
    S, X = np.cov(writer.random.standard_normal((3, 12))), writer.matrix(3)
    return Known(cp.sum(cp.multiply(S, X)) - cp.log_det(X), float(3 + np.linalg.slogdet(S)[1]))


def weighted_mean(writer: Writer) -> Known:
    """Of two numbers that add up to 1, through a power cone."""
    share, x = float(writer.random.uniform(0.2, 0.8)), writer.vector(3)
    writer.limits.append(cp.PowCone3D(x[0], x[1], x[2], share))
    mean = share**share * (1 - share) ** (1 - share)
    return Known(-x[2], -mean, writer.expect(writer.equal(x[0] + x[1], 1.0), mean))


def _planted_family(kinds: tuple[str, ...], end: str, is_quadratic: bool = False) -> Callable[[Writer], Known]:
    return lambda writer: planted(writer, kinds, end, is_quadratic)


_LINEAR = "zero", "nonnegative"
_MIXED = *_LINEAR, "second_order", "semidefinite"
LOWERED: dict[str, Callable[[Writer], Known]] = {
    "linear": _planted_family(_LINEAR, "optimal"),
    "quadratic": _planted_family(_LINEAR, "optimal", True),
    "mixed": _planted_family(_MIXED, "optimal"),
    "mixed_quadratic": _planted_family(_MIXED, "optimal", True),
    **{f"linear_{end}": _planted_family(_LINEAR, end) for end in ("infeasible", "unbounded")},
    **{f"mixed_{end}": _planted_family(_MIXED, end, True) for end in ("infeasible", "unbounded")},
    **{each.__name__: each for each in (least_squares, exact_fit, lasso, hinge_loss, simplex, knapsack, origin, ball)},
    **{each.__name__: each for each in (least_eigenvalue, odd_cycle, nearest_semidefinite)},
}
FAMILIES = LOWERED | {each.__name__: each for each in (entropy, log_determinant, weighted_mean)}


class Model(NamedTuple):
    family: str
    problem: cp.Problem
    known: Known
    writer: Writer

    @property
    def methods(self) -> list[str | None]:
        """Those that accept it."""
        own = ["interior", "low_rank", "entropic"] if self.family in LOWERED else []
        is_diagonal = self.family == "odd_cycle" and len(self.problem.constraints) == 2
        return [None, "clarabel", "splitting", *own, *["maxcut"] * is_diagonal]


def model(seed: int) -> Model:
    random = np.random.default_rng(seed)
    family = list(FAMILIES)[seed % len(FAMILIES)]
    writer = Writer(random, random.choice([0, 3, 6, 6]), random.random() < 0.5, random.random() < 0.6)
    writer.cost_factor = float(writer.factors())
    known = FAMILIES[family](writer)
    constraints = [copy for rule in writer.rules for copy, _ in rule.copies] + writer.limits
    return Model(family, cp.Problem(cp.Minimize(writer.cost_factor * known.objective), constraints), known, writer)


class Errors(NamedTuple):
    """In plain units."""

    value: float = 0.0
    violation: float = 0.0
    multipliers: float = 0.0


def errors_of(solved: Model) -> Errors:
    """Of a model that was given a status with a claim in it. A false status is an infinite error."""
    problem, known, writer = solved.problem, solved.known, solved.writer
    if not (np.isfinite(known.value) and problem.status.startswith("optimal")):
        if problem.status != {np.inf: "infeasible", -np.inf: "unbounded"}.get(known.value):
            return Errors(value=np.inf)
        has_certificate = problem.status == "infeasible" and problem.constraints[0].dual_value is not None
        return Errors(multipliers=known.dual_error() if has_certificate else 0.0)
    value = problem.solution.opt_val if not np.isfinite(problem.value) else problem.value
    value_error = abs(value / writer.cost_factor - known.value) / max(abs(known.value), 1)
    checked = [rule.plain for rule in writer.rules] + [
        each for each in writer.limits if not isinstance(each, cp.PowCone3D)
    ]
    violation = max((float(np.max(each.violation())) for each in checked), default=0.0)
    return Errors(value_error, violation, known.dual_error())
