"""What a command has to show and to save."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

from .output import as_json, as_text


class Report(NamedTuple):
    result: Any
    summary: dict[str, Any]
    header: Sequence[str]
    rows: Callable[[], Iterable[Sequence[Any]]]
    figure: Callable[[], Any]
    json_fields: dict[str, Any]
    read_as: dict[str, str]  # The key is the file.

    def as_json(self) -> str:
        return as_json(self.json_fields | {"read_as": self.read_as})

    def as_text(self, ending: dict[str, Any]) -> str:
        files = [f"read {name} as {how}" for name, how in self.read_as.items()]
        return "\n".join([*files, as_text(self.summary | ending)])
