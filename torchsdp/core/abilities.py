"""What a problem may offer beyond the paper's needs. It offers one by defining the method, with no inheritance."""

from typing import TYPE_CHECKING, Protocol, TypeGuard, TypeVar, runtime_checkable

from torch import Tensor

from ..linalg.krylov import LinearMap
from ..optim.newton import Hessian
from .evaluation import Context, Evaluation, Iterate

if TYPE_CHECKING:
    from .exact import Exact
    from .sampled import Sampled

_Ability = TypeVar("_Ability")


@runtime_checkable
class Scalable(Protocol):
    def scaling_step(self, point: Iterate) -> Tensor:
        """The change in λ that would make the point feasible if C commuted with the constraints."""


@runtime_checkable
class Curved(Protocol):
    def curvature(self, point: Iterate) -> Tensor:
        """A positive estimate of the Hessian's diagonal over β, for preconditioning. Too low a one stalls Newton."""


@runtime_checkable
class OwnHessian(Protocol):
    def hessian(self, point: Iterate) -> Hessian:
        """∇²f, or products with it, from a point that carries no autograd graph."""


@runtime_checkable
class Preconditioned(Protocol):
    def preconditioner(self, point: Iterate) -> LinearMap:
        """An estimate of β times the Hessian's inverse, where `curvature` alone would be a poor one."""


@runtime_checkable
class Gauged(Protocol):
    def gauge(self) -> Tensor | None:
        """A direction of λ that doesn't change X, if one is known."""


@runtime_checkable
class Centred(Protocol):
    def centre(self, dual: Tensor) -> Tensor:
        """An equivalent dual point, chosen to stay small."""


@runtime_checkable
class ClosedForm(Protocol):
    def closed_form(self, dual: Tensor, beta: float, context: Context) -> Evaluation:
        """The exact evaluation, which stands in for any estimator."""


@runtime_checkable
class OwnEvaluation(Protocol):
    def evaluate(self, dual: Tensor, beta: float, estimator: "Exact | Sampled", context: Context) -> Evaluation:
        """What the estimator would give, for a problem that knows a better way or must correct the result."""


@runtime_checkable
class SharedProbes(Protocol):
    def probe_rows(self) -> Tensor:
        """Which row of the random probes each row of X takes."""


def offers(problem: object, ability: type[_Ability]) -> TypeGuard[_Ability]:
    """Asks the class, since that answer is cached and `isinstance` would cost a tenth of a transport step."""
    return issubclass(type(problem), ability)


def curvature(problem: object, point: Iterate) -> Tensor:
    return problem.curvature(point).detach() if offers(problem, Curved) else point.dual.new_ones(point.dual.shape)


def centred(problem: object, dual: Tensor) -> Tensor:
    return problem.centre(dual) if offers(problem, Centred) else dual


def hessian(problem: object, point: Iterate) -> Hessian:
    """The transposed Jacobian of Tr[A X], which is ∇²f when gradients are exact."""
    return problem.hessian(point) if offers(problem, OwnHessian) else point.jacobian_product
