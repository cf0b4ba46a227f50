"""What a run may spend: time, steps and the user's patience. Each ends it at its next consistent point."""

import math
import signal
import sys
import threading

from . import checks, clock
from .status import Status

# Work may run past the limit, or past Ctrl-C, by this share of the time spent. Long work is worth a wait for its proof.
_GRACE = 0.1
# It may always run over by this many seconds.
LEAST_GRACE = 0.2


class _FirstInterrupt:
    """A SIGINT handler that notes the first Ctrl-C and lets the second one through."""

    seen = False
    # This is a time on the clock.
    at = math.inf

    def __call__(self, *_: object) -> None:
        if self.seen:
            raise KeyboardInterrupt
        self.seen = True
        self.at = clock.peek()


class Budget:
    """Use as a context manager. Nested budgets share the outermost one's view of Ctrl-C.

    Time spent compiling is not counted.
    """

    def __init__(self, seconds: float | None = None, max_steps: int | None = None) -> None:
        self.steps = 0
        self._max_steps = sys.maxsize if max_steps is None else checks.integer("max_steps", max_steps)
        self._start = clock.now()
        self._limit = math.inf if seconds is None else checks.positive("time_limit", seconds, or_zero=True)
        self._interrupt = _FirstInterrupt()
        self._installed = False

    def __enter__(self) -> "Budget":
        if threading.current_thread() is threading.main_thread():
            handler = signal.getsignal(signal.SIGINT)
            if isinstance(handler, _FirstInterrupt):
                self._interrupt = handler
            elif handler is signal.default_int_handler:
                # A program's own handler stays in place.
                signal.signal(signal.SIGINT, self._interrupt)
                self._installed = True
        return self

    def __exit__(self, *_: object) -> None:
        if self._installed:
            signal.signal(signal.SIGINT, signal.default_int_handler)

    @property
    def elapsed(self) -> float:
        return clock.now() - self._start

    @property
    def steps_left(self) -> int:
        return max(self._max_steps - self.steps, 0)

    def forbid_steps(self) -> None:
        self._max_steps = self.steps

    def remaining(self, share: float = 1.0) -> float | None:
        """Seconds until `share` of the limit has passed, or None without a limit."""
        return None if self._limit == math.inf else max(0.0, share * self._limit - self.elapsed)

    def expired(self, share: float = 1.0) -> Status | None:
        """Whether Ctrl-C has come, or `share` of the time has passed."""
        if self._interrupt.seen:
            return Status.INTERRUPTED
        return Status.TIME_LIMIT if self.remaining(share) == 0 else None

    def why_cut_short(self) -> Status:
        """The status of a run that left work undone for lack of time, even if the limit has not quite passed."""
        return Status.INTERRUPTED if self._interrupt.seen else Status.TIME_LIMIT

    def has_time_for(self, seconds: float) -> bool:
        """Whether work of that length would end within the grace after the limit or Ctrl-C."""
        end = max(min(self._limit, self._interrupt.at - self._start), 0.0)
        return self.elapsed + seconds <= end + max(_GRACE * end, LEAST_GRACE)

    def exhausted(self, share: float = 1.0) -> Status | None:
        """As `expired`, or the steps are used up."""
        return self.expired(share) or (None if self.steps_left else Status.MAX_STEPS)
