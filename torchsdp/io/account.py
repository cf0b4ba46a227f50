"""How a file was read, in words: its form, the use of each part, and the reason for each part left out."""

import os
from collections.abc import Iterable
from typing import Any

from ..runtime.status import warn
from .files import PathLike

# A message names this many items, and counts the rest.
_MOST_LISTED = 4


def listed(items: Iterable[Any]) -> str:
    words = list(map(str, items))
    more = len(words) - _MOST_LISTED
    return ", ".join(words[:_MOST_LISTED]) + f" and {more:,} more" if more > 1 else ", ".join(words)


def counted(count: int, thing: str) -> str:
    return f"{count:,} {thing}{'s' * (count != 1)}"


class Account:
    """Doubts wait for `close`, so that a reading that is tried and given up leaves no warning."""

    def __init__(self, path: PathLike, form: str = "") -> None:
        self.path = path
        self.form = form
        self._notes: list[str] = []
        self._doubts: list[str] = []

    def note(self, text: str, is_doubtful: bool = False) -> None:
        self._notes.append(text)
        if is_doubtful:
            self._doubts.append(text)

    def doubt(self, text: str) -> None:
        """For a choice that could change the answer, and that the file does not settle."""
        self.note(text, True)

    def close(self) -> str:
        for text in self._doubts:
            warn(f"{os.fspath(self.path)}: {text}")
        return " ".join("; ".join([self.form, *self._notes]).split())
