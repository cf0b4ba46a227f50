"""Lets threads share a compiled loop whose phases must follow each other, with no return to Python in between.

Work is a list of chunks, repeated for some turns. In each phase a thread takes its own chunk, whose rows then stay in
its cache, and after that any that nobody has taken. Any number of threads gives the same result.
"""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import torch

from .jit import inlined, intrinsic, types
from .threads import run_parallel

# The counters lie this far apart: first that of the chunks that are done, then each chunk's last turn.
_LINE = 16
# A chunk of fewer vector operations gains less than handing its rows to another core costs. Fitted.
_SMALLEST_CHUNK = 4000
# If a whole turn has fewer, its data fits one core's cache, and sharing only moves it. Fitted.
_SMALLEST_SHARED = 200_000


def chunks(phases: Iterable[range], offsets: np.ndarray, vectors: int) -> np.ndarray:
    """Rows (first, last, the chunks before its phase, those in it), for rows of `vectors` cache lines each.

    The rows of a phase must be independent. Small phases are joined, and run in order on one thread.
    """
    work = (offsets.astype(np.int64) + 4 * np.arange(len(offsets))) * vectors
    threads = torch.get_num_threads() if work[-1] >= _SMALLEST_SHARED else 1
    found: list[list[int]] = []
    # This says whether the last chunk is alone in its phase.
    is_open = False
    for phase in phases:
        low = int(work[phase.start])
        high = int(work[phase.stop])
        parts = min(threads, (high - low) // _SMALLEST_CHUNK)
        if parts > 1:
            ends = np.searchsorted(work, np.linspace(low, high, parts + 1)).tolist()
            found += [[ends[part], ends[part + 1], len(found), parts] for part in range(parts)]
        elif is_open:
            found[-1][1] = phase.stop
        else:
            found.append([phase.start, phase.stop, len(found), 1])
        is_open = parts <= 1
    return np.array(found, np.int64)


def run(kernel: Callable[..., None], plan: np.ndarray, *arguments: Any) -> None:
    """Call `kernel(plan, counters, thread, *arguments)` on as many threads as the plan can occupy."""
    counters = np.zeros(_LINE * (len(plan) + 1), np.int64)
    threads = [range(thread, thread + 1) for thread in range(int(plan[:, 3].max()))]
    run_parallel(lambda thread: kernel(plan, counters, thread.start, *arguments), threads)


@intrinsic
def _atomic(_: Any, operation: Any, counters: Any, place: Any, amount: Any) -> Any:
    """Change a counter after all of this thread's earlier writes, and return its earlier value."""
    if not isinstance(operation, types.StringLiteral):
        return None

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = builder.gep(context.make_array(counters)(context, builder, args[1]).data, [args[2]])
        if operation.literal_value == "read":
            return builder.load_atomic(address, "acquire", 8)
        return builder.atomic_rmw(operation.literal_value, address, args[3], "acq_rel")

    return types.int64(operation, counters, types.int64, types.int64), build


@inlined
def begin(plan: np.ndarray, counters: np.ndarray, thread: int, slot: int) -> int:
    """This thread's chunk for a slot in range(turns · chunks), once earlier phases are done; −1 if another has it."""
    turn = slot // len(plan)
    place = slot % len(plan)
    chunk = plan[place, 2] + (place - plan[place, 2] + thread) % plan[place, 3]
    if _atomic("max", counters, _LINE * (chunk + 1), turn + 1) > turn:
        return -1
    while _atomic("read", counters, 0, 0) < turn * len(plan) + plan[place, 2]:
        pass
    return chunk


@inlined
def finish(counters: np.ndarray) -> None:
    _atomic("add", counters, 0, 1)
