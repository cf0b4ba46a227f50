"""What `progress=True` shows: a bar, and a line for each iteration."""

import contextlib
import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass


@contextlib.contextmanager
def progress_bar(enabled: bool, label: str, total: int | None = None) -> Iterator[Callable[..., None]]:
    """Yields `advance(count, **figures)`, which draws on stderr if enabled and otherwise does nothing."""
    if not enabled:
        yield lambda *_, **__: None
        return
    from tqdm.auto import tqdm

    with tqdm(total=total, desc=label, leave=False) as bar:

        def advance(count: int, **figures: float | str) -> None:
            bar.set_postfix(figures, refresh=False)
            bar.update(count)

        yield advance


@dataclass(eq=False)
class IterationLog:
    """A table on stderr. A step is shown once, and its objective times `sign`."""

    enabled: bool = False
    sign: float = 1.0
    _last_step: int | None = None

    def __call__(self, step: int, objective: float, gap: float, residual: float) -> None:
        if not self.enabled or step == self._last_step:
            return
        if self._last_step is None:
            print(f"{'step':>6} {'objective':>17} {'gap':>9} {'residual':>9}", file=sys.stderr)
        self._last_step = step
        print(f"{step:6d} {self.sign * objective:17.10g} {gap:9.2e} {residual:9.2e}", file=sys.stderr, flush=True)
