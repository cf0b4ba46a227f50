"""Models of the Hessian of log Z, with damping, for the coefficients times their observables' sizes."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ..linalg.cholesky import is_factor
from ..linalg.krylov import LinearMap, conjugate_gradients
from .covariance import exact_covariance, sketch_columns
from .problem import MaxEntropy
from .settings import SETTINGS
from .spectrum import Spectrum


class AddedCurvature(NamedTuple):
    """The damping, and any diag(d) − u uᵀ that error bars add."""

    damping: float
    bars: tuple[Tensor, Tensor] | None = None

    def product(self, vector: Tensor) -> Tensor:
        if self.bars is None:
            return self.damping * vector
        diagonal, term = self.bars
        return (self.damping + diagonal) * vector - term * (term @ vector)

    def factor(self, matrix: Tensor, is_free: Tensor) -> Tensor:
        """Of the matrix with this added, on the free entries."""
        if self.bars is not None:
            diagonal, term = self.bars
            matrix = matrix + diagonal.diag() - torch.outer(term, term)
        return damped_factor(matrix[is_free][:, is_free], self.damping)


class Hessian(ABC):
    @abstractmethod
    def product(self, vector: Tensor) -> Tensor:
        """With what is added."""

    @abstractmethod
    def solve(self, right: Tensor, is_free: Tensor, tol: float) -> Tensor:
        """On the free entries alone, and zero on the others. `right` is zero there too."""


def scaled(problem: MaxEntropy, covariance: Tensor) -> Tensor:
    """The observables' part, for the scaled coefficients."""
    return covariance[: problem.count, : problem.count] / problem.scales / problem.scales[:, None]


def damped_factor(matrix: Tensor, damping: float) -> Tensor:
    """Cholesky's. If rounding has left the matrix indefinite, the damping grows until it is not."""
    identity = torch.eye(len(matrix), dtype=matrix.dtype, device=matrix.device)
    while True:
        factor, info = torch.linalg.cholesky_ex(matrix + damping * identity)
        if is_factor(factor, info):
            return factor
        damping = 100 * max(damping, SETTINGS.min_damping)
        if damping > 1e6:
            raise ValueError("the state's curvature is not finite; rescale the observables")


def _solver(factor: Tensor, is_free: Tensor) -> LinearMap:
    def solve(right: Tensor) -> Tensor:
        return torch.zeros_like(right).masked_scatter_(is_free, torch.cholesky_solve(right[is_free, None], factor))

    return solve


class FormedHessian(Hessian):
    def __init__(self, matrix: Tensor, added: AddedCurvature) -> None:
        self._matrix = matrix
        self._added = added

    def product(self, vector: Tensor) -> Tensor:
        return self._matrix @ vector + self._added.product(vector)

    def solve(self, right: Tensor, is_free: Tensor, tol: float) -> Tensor:
        return _solver(self._added.factor(self._matrix, is_free), is_free)(right)


class ExactHessian(Hessian):
    """By its products, which take four dense ones each. The covariance preconditions them."""

    def __init__(self, problem: MaxEntropy, spectrum: Spectrum, added: AddedCurvature) -> None:
        self._added = added
        self._problem = problem
        self._spectrum = spectrum
        self._expectations = problem.terms.traces(spectrum.density)
        self._is_single = False
        self._needs_covariance = False

    @cached_property
    def covariance(self) -> Tensor:
        return scaled(self._problem, exact_covariance(self._problem.terms, self._spectrum, self._expectations))

    def product(self, vector: Tensor) -> Tensor:
        problem = self._problem
        direction = problem.of_terms(vector / problem.scales, prior=0.0)
        change = self._spectrum.hessian_product(problem.terms, self._expectations, direction, self._is_single)
        return change[: problem.count] / problem.scales + self._added.product(vector)

    def solve(self, right: Tensor, is_free: Tensor, tol: float) -> Tensor:
        def product(vector: Tensor) -> Tensor:
            return self.product(vector) * is_free

        can_form = self._problem.count <= SETTINGS.max_formed
        forming_cost = self._forming_cost()
        if not can_form or (forming_cost > SETTINGS.cheap_forming and not self._needs_covariance):
            max_steps = int(min(forming_cost, SETTINGS.max_products)) if can_form else SETTINGS.max_products
            plain = conjugate_gradients(product, right, tol=tol, max_steps=max_steps)
            if plain.residual <= tol or not can_form:
                return plain.solution
            self._needs_covariance = True
        factor = self._added.factor(self.covariance, is_free)
        self._is_single = float(factor.diagonal().min()) ** 2 >= SETTINGS.least_single_pivot
        precondition = _solver(factor, is_free)
        return conjugate_gradients(
            product, right, tol=tol, max_steps=SETTINGS.max_products, precondition=precondition
        ).solution

    def _forming_cost(self) -> float:
        """Of the covariance and its factor, in products."""
        terms = self._problem.terms
        forming = 4 * terms.count**2 * terms.size * sketch_columns(terms) + terms.count**3 / 3
        return forming / (32 * terms.size**3 + SETTINGS.product_overhead)
