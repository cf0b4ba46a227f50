"""What callbacks see of a proof under way, and what a checkpoint keeps of it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from ...core.state import TrainerState
from .tree import Tree


@dataclass(frozen=True, eq=False)
class TreeState:
    """A tree for each block of the reduced graph. `fingerprint` is a digest of those blocks.

    Nodes were closed at the tolerance `tol`, which is 0 for whole weights.
    """

    step: int
    fingerprint: str
    tol: float
    trees: Sequence[Tree] = field(repr=False)
    is_distributed: bool = field(default=False, repr=False)


@dataclass(frozen=True, eq=False)
class TreeReport:
    """What a callback is given after each step, which is about a fifth of a second's work.

    `objective` is the best cut or energy so far, and `bound` the tightest that is proved.
    """

    step: int
    objective: float
    bound: float
    open_nodes: int
    branches: int
    _state: Callable[[], TreeState] = field(repr=False)

    @property
    def state(self) -> TreeState:
        """A copy of the run as it is now, for `resume`."""
        return self._state()


# `load_checkpoint` is typed as giving a Trainer's state, so this admits one. At run time it is refused.
Resumable = TreeState | TrainerState
# It stops the run by returning True. If it has a method `finish`, that gets the last report.
TreeCallback = Callable[[TreeReport], bool | None]
