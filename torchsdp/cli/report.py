"""What a command has to show and to save."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple


class Report(NamedTuple):
    result: Any
    summary: dict[str, Any]
    header: Sequence[str]
    rows: Callable[[], Iterable[Sequence[Any]]]
    figure: Callable[[], Any]
    json_fields: dict[str, Any]
