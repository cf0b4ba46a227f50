"""Checkpoints of a Trainer's run."""

from dataclasses import KW_ONLY, dataclass

from .. import _checks
from ..core import ranks
from ..core.state import Fit, History, Progress, TrainerState
from . import store
from .files import PathLike

_FIELDS = ("step", "beta", "dual", "settings", "loop_memory", "rule_memory", "problem_memory")


def save_checkpoint(fit: Fit | Progress | TrainerState, path: PathLike) -> None:
    """Write the state of a run, atomically. `trainer.fit(problem, resume=load_checkpoint(path))` goes on from it."""
    state = fit.state if isinstance(fit, Fit | Progress) else fit
    if not isinstance(state, TrainerState):
        raise ValueError(f"save_checkpoint takes a Trainer's fit, not {type(fit).__name__}; results need save_result")
    content = {name: getattr(state, name) for name in _FIELDS}
    store.write(path, "checkpoint", {**content, "fingerprint": state.fingerprint(), "history": vars(state.history)})


def load_checkpoint(path: PathLike) -> TrainerState:
    content = store.read(path, "checkpoint")
    fields = {name: content[name] for name in _FIELDS}
    return TrainerState(fingerprint=lambda: content["fingerprint"], history=History(**content["history"]), **fields)


@dataclass(frozen=True)
class Checkpoint:
    """A callback that saves the run every `every` steps and when it ends. In a distributed run, rank 0 writes."""

    path: PathLike
    _: KW_ONLY
    every: int = 100

    def __post_init__(self) -> None:
        _checks.integer("every", self.every)

    def __call__(self, progress: Progress) -> None:
        if progress.step % self.every == 0:
            self.finish(progress)

    def finish(self, fit: Fit | Progress) -> None:
        if not fit.state.is_distributed or ranks.is_first():
            save_checkpoint(fit, self.path)
