"""A thermal state's numbers, exactly or from probes with their standard errors.

For complex probes z and w = exp(−H/2) z, the mean of wᴴA w is Tr[A exp(−H)] (Hams and De Raedt, 2000). Every number is
a smooth function of such means, so its standard error comes from leaving out one probe at a time, by the jackknife.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..core import ranks
from ..core.evaluation import Context
from ..core.exact import Exact
from ..core.free_energy import Estimator, check_estimator
from ..core.sampled import Sampled
from ..linalg.expm import MatrixExponential
from ..linalg.hermitian import ComplexGibbs
from ..linalg.psd import FactorGibbs, Gibbs, Piece
from .observables import DenseObservables, Observables
from .settings import SETTINGS
from .spectrum import Spectrum, state_of

# A fit uses the probes of step 0, so these are independent of it.
_FRESH_STEP = 1
# Sums of this many rows in the probes' own precision lose no digits, and need no wide copy.
_SUMMED_ROWS = 2**12


@dataclass(frozen=True, eq=False)
class Estimates:
    """The squares of `deviations` sum to each expectation's variance. An exact state has no columns there."""

    state: Gibbs
    expectations: Tensor
    deviations: Tensor
    log_partition: float
    entropy: float
    log_partition_error: float = 0.0
    entropy_error: float = 0.0

    @property
    def standard_errors(self) -> Tensor:
        return torch.linalg.vector_norm(self.deviations, dim=1)

    def largest_error(self, scales: Tensor) -> float:
        """Among the first observables, against these sizes of theirs."""
        return float((self.standard_errors[: len(scales)] / scales).max())

    @property
    def probes(self) -> int:
        return self.deviations.shape[1]


def chosen_estimator(observables: Observables, estimator: Estimator | None) -> Estimator | None:
    """None stands for probes whose number is still to be found. Dense observables cost more than their spectrum."""
    if isinstance(check_estimator(estimator), Sampled):
        assert isinstance(estimator, Sampled)
        if isinstance(estimator.probes, Tensor) or estimator.count < 2:
            raise ValueError("standard errors need Sampled(probes) with a count of at least 2")
    is_small = observables.size <= SETTINGS.largest_exact_size or isinstance(observables, DenseObservables)
    return estimator or (Exact() if is_small else None)


def accurate_enough(estimator: Sampled, size: int) -> Sampled:
    return replace(estimator, tol=min(estimator.tol, SETTINGS.expansion_share / math.sqrt(size)))


def probes_for(tol: float, error: float, probes: int, size: int) -> int:
    """If that many `probes` leave this standard error."""
    wanted = probes * (SETTINGS.aimed_errors * error / tol) ** 2
    most = min(SETTINGS.max_probe_entries // size, SETTINGS.max_probes)
    return max(probes, SETTINGS.probe_multiple * math.ceil(min(wanted, most) / SETTINGS.probe_multiple))


def exact_estimates(observables: Observables, spectrum: Spectrum) -> Estimates:
    expectations = observables.traces(spectrum.density)
    no_deviations = expectations.new_zeros(observables.count, 0)
    numbers = float(spectrum.log_partition), float(spectrum.entropy)
    return Estimates(state_of(spectrum.factor), expectations, no_deviations, *numbers)


def sampled_estimates(observables: Observables, coefficients: Tensor, estimator: Sampled, seed: int) -> Estimates:
    """For H = Σ coefficients · observables, in the coefficients' precision."""
    operator = observables.operator(coefficients)
    exponential = MatrixExponential(operator, -0.5, estimator.tol)
    log_scale = exponential.log_scale
    fresh = replace(estimator, fixed=False)
    everything = range(fresh.count)

    # The last row has each probe's squared length.
    sums = coefficients.new_zeros(observables.count + 1, fresh.count, dtype=torch.float64)
    held: Piece | None = None
    for chunk, piece, weight in fresh.factors(
        None, exponential, log_scale, Context(seed, _FRESH_STEP), fresh.own_columns()
    ):
        sums[:, chunk.start : chunk.stop] = weight * sums_by_probe(observables, piece)
        held = (piece, weight) if chunk == everything else None
    if fresh.distributed:
        sums = ranks.add_up(sums)
    trace = float(sums[-1].sum())

    def pieces() -> Iterator[Piece]:
        if held is not None:
            return iter([(held[0], held[1] / trace)])
        again = fresh.factors(None, exponential, log_scale, Context(seed, _FRESH_STEP), everything)
        return ((piece, weight / trace) for _, piece, weight in again)

    def numbers(means: Tensor) -> Tensor:
        """The expectations, log Z and the entropy. A complex probe's entries have a squared modulus of 2."""
        expectations = means[:-1] / means[-1]
        log_partition = (means[-1:] / 2).log() + 2 * log_scale
        return torch.cat([expectations, log_partition, log_partition + coefficients.double() @ expectations])

    values = numbers(sums.mean(1, keepdim=True))[:, 0]
    deviations = jackknife_deviations(numbers(means_without_each(sums)))
    state = ComplexGibbs(FactorGibbs(pieces, operator, (operator.size, fresh.count)))
    errors = torch.linalg.vector_norm(deviations[-2:], dim=1)
    return Estimates(state, values[:-2], deviations[:-2], *values[-2:].tolist(), *errors.tolist())


def sums_by_probe(observables: Observables, piece: Tensor) -> Tensor:
    """Each observable's form, and last the squared length, in float64."""
    partial_sums = torch.stack([rows.square().sum(0) for rows in piece.split(_SUMMED_ROWS)])
    return torch.cat([observables.forms(piece), partial_sums.sum(0, keepdim=True, dtype=torch.float64)])


def means_without_each(sums: Tensor) -> Tensor:
    return (sums.sum(1, keepdim=True) - sums) / (sums.shape[1] - 1)


def jackknife_deviations(values: Tensor) -> Tensor:
    """From the values with each probe left out in turn."""
    count = values.shape[1]
    return (values - values.mean(1, keepdim=True)) * math.sqrt((count - 1) / count)
