"""The arguments that only `exact=True` has a use for."""

from collections.abc import Sequence
from dataclasses import dataclass

from .state import TreeCallback, TreeState


@dataclass(frozen=True)
class ExactOptions:
    callbacks: Sequence[TreeCallback]
    resume: TreeState | None
    distributed: bool


def exact_options(
    exact: bool, callbacks: Sequence[TreeCallback], resume: object, distributed: bool
) -> ExactOptions | None:
    """None unless `exact`."""
    if not isinstance(callbacks, Sequence) or not all(map(callable, callbacks)):
        raise ValueError("callbacks must be a list of functions")
    if not (resume is None or isinstance(resume, TreeState)):
        cause = f"resume takes what load_checkpoint read from a run with exact=True, not a {type(resume).__name__}"
        raise ValueError(cause)
    if not exact and (callbacks or resume or distributed):
        raise ValueError("callbacks, resume and distributed belong to the branching tree, so they need exact=True")
    return ExactOptions(callbacks, resume, distributed) if exact else None
