"""A thermal state's partition function and expectations as a layer."""

import dataclasses
import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..core.evaluation import Context
from ..core.exact import Exact
from ..core.free_energy import Estimator
from ..core.sampled import Sampled
from ..entropy.estimates import accurate_enough, chosen_estimator
from ..entropy.observables import Observables, ObservablesLike, Term, read_terms, stacked
from ..entropy.settings import SETTINGS
from ..entropy.spectrum import Spectrum
from ..linalg import dense_exponential as dense
from ..linalg.blocks import eigenvalues
from ..linalg.expm import MatrixExponential
from ..runtime import checks
from ..runtime.memory import require_memory
from . import modes
from .host import on_host_if_needed
from .learnable import WithOptionalParameters, checked_beta, present_beta, warn_of_constants
from .opaque import Opaque

# Backward holds about this many arrays of probes for each degree of the expansion.
_ARRAYS_PER_DEGREE = 2
# With probes in float64 the expansion is exact to rounding, so that finite differences see a smooth function.
_DOUBLE_TOL = 1e-14


class GibbsOutput(NamedTuple):
    log_partition: Tensor
    expectations: Tensor


@dataclass(frozen=True, eq=False)
class _ExactStates:
    """Functions of a batch of coefficients in float64."""

    observables: Observables

    def run(self, coefficients: Tensor) -> tuple[Tensor, Tensor]:
        spectrum = Spectrum.of(self.observables, coefficients)
        return spectrum.log_partition, self.observables.traces(spectrum.density)

    def pullback(
        self, wanted: list[int], coefficients: Tensor, by_partition: Tensor | None, by_expectation: Tensor | None
    ) -> list[Tensor]:
        spectrum = Spectrum.of(self.observables, coefficients)
        expectations = self.observables.traces(spectrum.density)
        gradient = torch.zeros_like(coefficients)
        if by_partition is not None:
            gradient -= by_partition[:, None] * expectations
        if by_expectation is not None:
            gradient -= spectrum.hessian_product(self.observables, expectations, by_expectation)
        return [gradient]

    def recorded(self, coefficients: Tensor) -> tuple[Tensor, Tensor]:
        """By scaling and squaring, since eigenvectors have no derivative where eigenvalues repeat."""
        matrices = self.observables.matrix(coefficients)
        energies = eigenvalues(matrices.detach()).real
        lowest = energies[:, 0]
        identity = torch.eye(self.observables.size, dtype=torch.float64, device=matrices.device)
        width = float((energies[:, -1] - lowest).max())
        weights = dense.by_squaring(lowest[:, None, None] * identity - matrices, width)
        traces = weights.diagonal(dim1=1, dim2=2).real.sum(1)
        return traces.log() - lowest, self.observables.traces(weights) / traces[:, None]


@dataclass(frozen=True, eq=False)
class _SampledState:
    observables: Observables
    estimator: Sampled
    seed: int

    def recorded(self, coefficients: Tensor) -> tuple[Tensor, Tensor]:
        """For one vector of coefficients."""
        estimator = accurate_enough(self.estimator, self.observables.size)
        operator = self.observables.operator(coefficients)
        exponential = MatrixExponential(
            operator, -0.5, _DOUBLE_TOL if operator.dtype == torch.float64 else estimator.tol
        )
        if torch.is_grad_enabled():
            arrays = _ARRAYS_PER_DEGREE * exponential.series.degree
            needed = arrays * operator.size * estimator.count * operator.dtype.itemsize
            require_memory(needed, f"a derivative through {estimator.count} probes", operator.device, "use fewer")
        log_scale = exponential.log_scale
        trace = coefficients.new_zeros((), dtype=torch.float64)
        sums = torch.zeros_like(coefficients, dtype=torch.float64)
        for _, piece, weight in estimator.factors(
            None, exponential, log_scale, Context(self.seed), range(estimator.count)
        ):
            trace = trace + weight * piece.square().sum(1).sum(dtype=torch.float64)
            sums = sums + weight * self.observables.summed_forms(piece)
        # A complex probe's entries have a squared modulus of 2.
        return trace.log() + 2 * log_scale - math.log(2 * estimator.count), sums / trace


class GibbsLayer(WithOptionalParameters):
    """log Z and the expectations of the state exp(−β Σ c_i A_i)/Z, differentiable in the coefficients c.

    The coefficients may have leading axes, which are a batch. With probes, the same ones serve every call, so the
    outputs are smooth functions and the derivatives are those functions' own.

    Args:
        observables: the A_i, as for `max_entropy`. They are constants.
        beta: the inverse temperature. It is learned if it is a tensor that requires a gradient.
        estimator: `Exact()` or `Sampled(probes)`. By default exact up to 11 qubits, and then 32 probes.
        seed: of the probes.

    Example:
        >>> field = torch.tensor([0.5], requires_grad=True)
        >>> ts.nn.GibbsLayer(["X"])(field).log_partition.backward()
        >>> field.grad  # tanh ½
        tensor([0.4621])
    """

    def __init__(
        self,
        observables: ObservablesLike,
        *,
        beta: float | Tensor = 1.0,
        estimator: Estimator | None = None,
        seed: int = 0,
    ) -> None:
        super().__init__()
        listed = observables if isinstance(observables, list | tuple) else [observables]
        if any(isinstance(each, Tensor) and each.requires_grad for each in listed):
            raise ValueError("GibbsLayer's observables are constants, but one requires a gradient; detach it")
        self.beta = checked_beta(beta)
        warn_of_constants("GibbsLayer", probes=getattr(estimator, "probes", None))
        self.seed = checks.integer("seed", seed, minimum=0)
        self.terms: list[Term] = read_terms(observables)
        self._stacked: dict[torch.device, Observables] = {}
        device = next((each.device for each in self.terms if isinstance(each, Tensor)), torch.device("cpu"))
        self.estimator = chosen_estimator(self._observables(device), estimator) or Sampled(SETTINGS.first_probes)
        if isinstance(self.estimator, Sampled) and self.estimator.distributed:
            raise ValueError("a distributed estimate is not differentiable; use distributed=False")

    def __getstate__(self) -> dict:
        """A pickle holds only plain data, so that the inside may change."""
        return super().__getstate__() | {"_stacked": {}}

    def extra_repr(self) -> str:
        return f"{len(self.terms)} observables, beta={self.beta}, estimator={self.estimator}"

    def _observables(self, device: torch.device) -> Observables:
        if device not in self._stacked:
            # They outlive this call, so they must belong to no mode or transform.
            def build() -> list[Tensor]:
                self._stacked[device] = stacked(self.terms, device)
                return []

            modes.isolated(build)()
        return self._stacked[device]

    @torch.compiler.disable
    @on_host_if_needed
    def forward(self, coefficients: Tensor) -> GibbsOutput:
        given = checks.as_floating("coefficients", coefficients)
        count = len(self.terms)
        if given.ndim == 0 or given.shape[-1] != count or not given.numel():
            raise ValueError(f"coefficients must have shape (..., {count}) and not be empty, not {tuple(given.shape)}")
        dtype = torch.promote_types(given.dtype, torch.float32)
        observables = self._observables(given.device)
        beta = present_beta(self.beta, given) if isinstance(self.beta, Tensor) else self.beta
        batch = beta * modes.saveable(given).reshape(-1, count).to(dtype)
        if isinstance(self.estimator, Exact):
            log_partition, expectations = _exact(observables)(batch.double())
        else:
            state = _SampledState(observables, dataclasses.replace(self.estimator, fixed=False), self.seed)
            function = Opaque.of(lambda each: state.recorded(checks.finite("coefficients", each)))
            log_partition, expectations = map(torch.stack, zip(*map(function, batch), strict=True))  # type: ignore[arg-type]
        return GibbsOutput(
            log_partition.reshape(given.shape[:-1]).to(dtype), expectations.reshape(given.shape).to(dtype)
        )


def _exact(observables: Observables) -> Opaque:
    states = _ExactStates(observables)
    run = modes.isolated(lambda coefficients: states.run(checks.finite("coefficients", coefficients)))
    return Opaque(run, states.recorded, pullback=modes.isolated(states.pullback))
