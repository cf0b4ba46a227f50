"""The progress bar."""

import contextlib
from collections.abc import Callable, Iterator


@contextlib.contextmanager
def progress_bar(enabled: bool, label: str, total: int | None = None) -> Iterator[Callable[..., None]]:
    """Yields `advance(count, **figures)`, which draws on stderr if enabled and otherwise does nothing."""
    if not enabled:
        yield lambda *_, **__: None
        return
    from tqdm.auto import tqdm

    with tqdm(total=total, desc=label, leave=False) as bar:

        def advance(count: int, **figures: float) -> None:
            bar.set_postfix(figures, refresh=False)
            bar.update(count)

        yield advance
