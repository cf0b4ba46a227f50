"""torchsdp as a sampler of dimod's, the model library of D-Wave's Ocean."""

import secrets
from typing import Any

import numpy as np

from .maxcut.coefficients import read_coefficients
from .maxcut.cut_form import CutForm
from .maxcut.ocean import BinaryQuadraticModel, is_model
from .maxcut.quadratic import solve_form
from .maxcut.samples import varied_cuts
from .maxcut.solve import MOST_SWEEPS, MaxCutOptions
from .runtime import checks
from .runtime.budget import Budget

try:
    import dimod
    from dimod import Sampler
except ModuleNotFoundError as error:
    # The name must load without it, for `from torchsdp import *`.
    _MISSING: ModuleNotFoundError | None = error
    Sampler = object  # type: ignore[assignment,misc]
else:
    _MISSING = None

_PARAMETERS = "num_reads", "tol", "seed", "search_sweeps", "time_limit", "device"
# With several reads, the first one and its bound get this share of a time limit.
_FIRST_READ_SHARE = 0.6


class DimodSampler(Sampler):
    """A dimod sampler, with `sample`, `sample_qubo` and `sample_ising`, that also bounds the least energy.

    Example:
        >>> samples = ts.DimodSampler().sample_ising({}, {(0, 1): 1, (1, 2): 1, (0, 2): 1}, num_reads=3)
        >>> samples.record.energy.tolist(), samples.info["is_optimal"]
        ([-1.0, -1.0, -1.0], True)
    """

    def __init__(self) -> None:
        if _MISSING is not None:
            raise ModuleNotFoundError('DimodSampler needs dimod: pip install "torchsdp[dimod]"') from _MISSING

    @property
    def parameters(self) -> dict[str, list[str]]:
        return {name: [] for name in _PARAMETERS}

    @property
    def properties(self) -> dict[str, object]:
        return {}

    def sample(  # type: ignore[override]
        self,
        bqm: BinaryQuadraticModel,
        *,
        num_reads: int = 1,
        tol: float = 1e-4,
        seed: int | None = 0,
        search_sweeps: int | None = None,
        time_limit: float | None = None,
        device: checks.Device = None,
        **unknown: object,
    ) -> "dimod.SampleSet":
        """Samples in rising order of energy. They are distinct, unless the model has fewer states than reads.

        The set's `info` holds `lower_bound`, `optimality_gap`, `is_optimal`, `failure_probability` and `status`.

        Args:
            bqm: the model.
            num_reads: how many samples. One comes from a whole search, and the others from short ones.
            seed: of all that is random; None draws a new one.
            tol, search_sweeps, time_limit, device: as for `solve_qubo`.
            unknown: other samplers' options are dropped with dimod's warning.
        """
        self.remove_unknown_kwargs(**unknown)
        if not is_model(bqm):
            raise ValueError(f"sample takes a BinaryQuadraticModel, not a {type(bqm).__name__}; see also sample_qubo")
        model: Any = bqm
        num_reads = checks.integer("num_reads", num_reads)
        options = MaxCutOptions(tol, secrets.randbits(63) if seed is None else seed, search_sweeps)
        is_binary = model.vartype is dimod.BINARY
        with Budget(time_limit) as budget:
            form = CutForm.of(read_coefficients(is_binary, model, None), is_binary, maximize=False)
            with Budget(budget.remaining(1.0 if num_reads == 1 else _FIRST_READ_SHARE), MOST_SWEEPS) as first:
                result, cut = solve_form("DimodSampler", form, options, first, device)
            cuts = varied_cuts(form.graph, cut, num_reads, options.seed, budget)

        points = form.point(cuts).numpy().astype(np.int8)
        labels = list(result.variables)
        energies = model.energies((points, labels))
        order = energies.argsort(kind="stable")
        names = "lower_bound", "optimality_gap", "is_optimal", "failure_probability"
        info = {name: getattr(result, name) for name in names} | {"status": result.status.value}
        return dimod.SampleSet.from_samples((points[order], labels), model.vartype, energies[order], info=info)
