"""The options of `solve` that are passed on to whichever method is chosen."""

from dataclasses import dataclass, field

from ..core.free_energy import Estimator
from ..program.cones import Start
from ..runtime.bar import IterationLog


@dataclass(frozen=True, kw_only=True)
class MethodOptions:
    tol: float = 1e-4
    estimator: Estimator | None = None
    start: Start | None = None
    seed: int = 0
    progress: bool = False
    excluded: tuple[str, ...] = ()  # These methods have had their turn, and are not chosen again.
    log: IterationLog = field(default_factory=IterationLog)
