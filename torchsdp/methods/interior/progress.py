"""Tells when a path has stalled."""

from ...certify.stall import StallDetector
from .iterate import PathPoint
from .settings import SETTINGS

# An objective beyond this is about to overflow in the products, so its growth leads nowhere.
_OVERFLOWING = 1e60


class PathProgress:
    def __init__(self) -> None:
        self._detector = StallDetector(SETTINGS.progress)
        self._steps = 0
        self._is_late = False

    def note(self, point: PathPoint, relative_error: float) -> None:
        self._steps += 1
        self._is_late = self._is_late or relative_error < SETTINGS.late_error
        detector = self._detector
        detector.count()
        # The records are of absolute errors, since the objective's own size changes on the way.
        detector.note("primal", point.primal_error)
        detector.note("dual", point.dual_error)
        detector.note("complementarity", point.complementarity)
        # On the way to a ray no error falls, but an objective runs off.
        reach = max(point.dual_objective, -point.objective)
        if 0 < reach < _OVERFLOWING:
            detector.note("run-off", 1 / reach, factor=1 / SETTINGS.run_off_progress)

    @property
    def has_stalled(self) -> bool:
        patience = SETTINGS.late_patience if self._is_late else SETTINGS.early_patience
        return self._detector.idle >= patience or self._steps >= SETTINGS.max_path_steps
