"""The one test of whether a method still makes progress."""

import math
from dataclasses import dataclass, field


@dataclass(eq=False)
class StallDetector:
    """Counts the work since any of several errors last set a record.

    No single error falls at every step, so a record in any of them counts. The method decides how much idle work it
    will bear.
    """

    factor: float  # An error sets a record by falling below this share of its last one.
    idle: int = 0
    _records: dict[str, float] = field(default_factory=dict)

    def count(self, work: int = 1) -> None:
        self.idle += work

    def note(self, name: str, error: float, *, factor: float | None = None, goal: float = 0.0) -> bool:
        """Whether the error sets a record. Once it has met its `goal`, falling further is no progress."""
        is_record = error < (factor or self.factor) * self._records.get(name, math.inf)
        if is_record:
            self._records[name] = error if error > goal else 0.0
            self.note_progress()
        return is_record

    def note_progress(self) -> None:
        """For a sign of progress that is not a record."""
        self.idle = 0

    def restart(self) -> None:
        """Forget the records, after a change that makes the errors incomparable."""
        self.idle = 0
        self._records.clear()
