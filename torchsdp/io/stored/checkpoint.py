"""Checkpoints of a Trainer or of a branching tree, and the stored form of a Trainer's typed state."""

import dataclasses
import math
from dataclasses import KW_ONLY, dataclass
from typing import Any, TypeVar, cast

from ...core import ranks
from ...core.evaluation import Anchor
from ...core.rules.anderson import AndersonMemory
from ...core.rules.line_search import SearchMemory
from ...core.state import Fit, History, Setting, Stage, StepReport, TrainerState
from ...maxcut.exact.state import TreeReport, TreeState
from ...optim.anderson import Mixing
from ...optim.lbfgs import Pairs
from ...optim.line_search import LineSearch
from ...runtime import checks
from ..files import PathLike
from . import store

_Part = TypeVar("_Part")
# The file's keys, in the order of each class's fields. Renaming a field leaves the format alone.
_KEYS: dict[type, tuple[str, ...]] = {
    History: ("feasibility", "objective", "beta", "seconds"),
    Anchor: ("anchor", "anchor_beta"),
    LineSearch: ("base", "gradient", "objective", "direction", "length", "low", "high", "trials"),
    Pairs: ("steps", "changes", "overlaps"),
    Mixing: ("image", "residual", "merit", "image_changes", "residual_changes", "gram", "count"),
}


def _stored(part: Any) -> dict[str, Any]:
    if part is None:
        return {}
    values = (getattr(part, field.name) for field in dataclasses.fields(part))
    return dict(zip(_KEYS[type(part)], values, strict=True))


def _restored(kind: type[_Part], content: dict[str, Any]) -> _Part:
    return kind(*(content[key] for key in _KEYS[kind]))


def _stored_memory(memory: AndersonMemory | SearchMemory | None) -> dict[str, Any]:
    if memory is None:
        return {}
    if isinstance(memory, AndersonMemory):
        return {"weights": memory.weights} | _stored(memory.mixing)
    if memory.search is None:
        return {"failed": True}
    model = {"damping": memory.model} if isinstance(memory.model, float) else _stored(memory.model)
    return _stored(memory.search) | {"is_fallback": memory.is_fallback} | model


def _restored_memory(content: dict[str, Any]) -> AndersonMemory | SearchMemory | None:
    if "weights" in content:
        return AndersonMemory(content["weights"], _restored(Mixing, content))
    if "base" not in content:
        return SearchMemory(None, None) if content else None
    model = _restored(Pairs, content) if "steps" in content else content.get("damping")
    return SearchMemory(_restored(LineSearch, content), model, content["is_fallback"])


def save_checkpoint(fit: Fit | StepReport | TrainerState | TreeReport | TreeState, path: PathLike) -> None:
    """Write the state of a run, atomically.

    Args:
        fit: a `Fit`, its `state`, or what a callback is given.
        path: the file, in safetensors format.

    Example:
        >>> ts.save_checkpoint(ts.Trainer(beta=2, max_steps=5).fit(ts.MaxCut(networkx.star_graph(3))), "run")
        >>> ts.load_checkpoint("run").step
        5
    """
    state = fit.state if isinstance(fit, Fit | StepReport | TreeReport) else fit
    if isinstance(state, TreeState):
        from . import trees

        store.write(path, "checkpoint", trees.stored(state))
        return
    if not isinstance(state, TrainerState):
        raise ValueError(f"save_checkpoint takes a Trainer's fit, not {type(fit).__name__}; results need save_result")
    stage = state.stage
    loop: dict[str, Any] = {"stage_steps": stage.steps, "noisy_steps": stage.noisy_steps}
    if stage.best_dual is not None:
        loop |= {"best_dual": stage.best_dual, "best_feasibility": stage.best_feasibility}
    content = {
        "step": state.step,
        "beta": state.beta,
        "dual": state.dual,
        "settings": dict(state.settings),
        "loop_memory": loop,
        "rule_memory": _stored_memory(stage.memory),
        "problem_memory": _stored(state.anchor),
        "fingerprint": state.fingerprint(),
        "history": _stored(state.history),
    }
    store.write(path, "checkpoint", content)


def load_checkpoint(path: PathLike) -> TrainerState:
    """The state of a run, for `Trainer.fit`'s `resume` or `init`, or for `resume` beside `exact=True`.

    Args:
        path: a file that `save_checkpoint` or `Checkpoint` wrote, in this release or an earlier one.

    Example:
        >>> problem = ts.MaxCut(networkx.star_graph(3))
        >>> ts.save_checkpoint(ts.Trainer(beta=2, max_steps=5).fit(problem), "run")
        >>> ts.Trainer(beta=2, max_steps=8).fit(problem, resume=ts.load_checkpoint("run")).steps
        8
    """
    content = store.read(path, "checkpoint")
    if "trees" in content:
        from . import trees

        # Typed callers of the Trainer must not have to narrow the result, so a tree's state goes under the same type.
        return cast(TrainerState, trees.restored(content))
    loop = content["loop_memory"]
    anchor = content["problem_memory"]
    stage = Stage(
        loop["stage_steps"],
        loop["noisy_steps"],
        loop.get("best_dual"),
        loop.get("best_feasibility", math.inf),
        _restored_memory(content["rule_memory"]),
    )
    return TrainerState(
        content["step"],
        content["beta"],
        content["dual"],
        lambda: content["fingerprint"],
        tuple(Setting(*item) for item in content["settings"].items()),
        _restored(History, content["history"]),
        stage,
        _restored(Anchor, anchor) if anchor else None,
    )


@dataclass(frozen=True)
class Checkpoint:
    """A callback that saves the run as it goes and when it ends. In a distributed run, rank 0 writes.

    Args:
        path: the file, which each save replaces.
        every: steps between saves.

    Example:
        >>> trainer = ts.Trainer(beta=2, max_steps=25, callbacks=[ts.Checkpoint("run", every=10)])
        >>> trainer.fit(ts.MaxCut(networkx.star_graph(3))).steps == ts.load_checkpoint("run").step
        True
    """

    path: PathLike
    _: KW_ONLY
    every: int = 100

    def __post_init__(self) -> None:
        checks.integer("every", self.every)

    def __call__(self, progress: StepReport | TreeReport) -> None:
        if progress.step % self.every == 0:
            self.finish(progress)

    def finish(self, fit: Fit | StepReport | TreeReport) -> None:
        if not fit.state.is_distributed or ranks.is_first():
            save_checkpoint(fit, self.path)
