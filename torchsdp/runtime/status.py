"""Why a run ended, and what to try when it ended short."""

import contextlib
import enum
import re
import sys
import warnings
from collections.abc import Iterator
from typing import Any


class ConvergenceWarning(UserWarning):
    """A solve stopped before reaching its tolerance.

    Example:
        >>> with warnings.catch_warnings(action="ignore", category=ts.ConvergenceWarning):
        ...     ts.solve(ts.lovasz_theta(networkx.path_graph(5)), max_steps=1).status
        'max_steps'
    """


class Status(enum.StrEnum):
    """Why a run ended. Each equals its name in lower case, and has `advice` on what to try.

    Example:
        >>> ts.Status.TIME_LIMIT == "time_limit", ts.Status.TIME_LIMIT.advice
        (True, 'allow more time, or loosen the tolerance')
    """

    CONVERGED = "converged"
    MAX_STEPS = "max_steps"
    TIME_LIMIT = "time_limit"
    NOISE_FLOOR = "noise_floor"
    STALLED = "stalled"
    DIVERGED = "diverged"
    STOPPED = "stopped"
    INTERRUPTED = "interrupted"
    INFEASIBLE = "infeasible"
    TRACE_BOUND = "trace_bound"
    UNBOUNDED = "unbounded"

    def __repr__(self) -> str:
        return repr(self.value)

    @property
    def advice(self) -> str:
        return _ADVICE[self]


_ADVICE = {
    Status.CONVERGED: "the tolerance was met",
    Status.MAX_STEPS: "allow more steps, or loosen the tolerance",
    Status.TIME_LIMIT: "allow more time, or loosen the tolerance",
    Status.NOISE_FLOOR: "sampling noise hides further progress; four times the probes halve it",
    Status.STALLED: "no further progress is possible at this precision; loosen the tolerance or use float64",
    Status.DIVERGED: "a value stopped being finite; lower β, rescale the problem or use float64",
    Status.STOPPED: "a callback ended the run",
    Status.INTERRUPTED: "the run was interrupted, and this is the best result so far",
    Status.INFEASIBLE: "no point satisfies the constraints",
    Status.UNBOUNDED: "the objective improves without end along the certificate",
    Status.TRACE_BOUND: "the solution presses against trace_bound; raise it, or the problem may be unbounded",
}


# A warning points at the first frame outside these packages. contextlib holds the frames of our decorators.
_INSIDE = ("torchsdp", "torch", "cvxpy", "cvxpylayers", "contextlib")


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the first line outside this package, torch and CVXPY, so that the message points at the caller."""
    frame = sys._getframe()
    level = 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in _INSIDE:
        frame = frame.f_back
        level = level + 1
    warnings.warn(message, category, stacklevel=level)


@contextlib.contextmanager
def filtered(action: str, message: str) -> Iterator[None]:
    """Apply a warning filter to the messages that start with a pattern.

    `warnings.catch_warnings` swaps the whole list of filters, so two threads that use it at once leave each other's
    filters behind for good. This adds one entry, and removes that same entry.
    """
    filters: Any = warnings.filters
    entry = action, re.compile(message), Warning, None, 0
    filters.insert(0, entry)
    try:
        yield
    finally:
        # Another thread may have reset the list meanwhile, or replaced it by a copy.
        current: Any = warnings.filters
        for held in (filters,) if current is filters else (filters, current):
            with contextlib.suppress(ValueError):
                held.remove(entry)


def warn_short(what: str, status: Status, measure: str, residual: float, tol: float, advice: str | None = None) -> None:
    warn(
        f"{what} stopped ({status}) with {measure} {residual:.3g} at tolerance {tol:.3g}: {advice or status.advice}",
        ConvergenceWarning,
    )
