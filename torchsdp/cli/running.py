"""What the command and the scripts share: options, devices, ranks, messages and exit codes."""

import argparse
import contextlib
import io
import os
import re
import sys
import warnings
from collections.abc import Callable, Iterator
from datetime import timedelta
from pathlib import Path
from typing import Any, NoReturn

from ..runtime import clock

# These are the exit codes. The last is the shell's own for Ctrl-C.
BAD_INPUT = 2
NOT_CONVERGED = 3
INTERRUPTED = 130
# For a rank that hangs. One that dies is noticed at once.
_RANK_TIMEOUT = timedelta(minutes=10)
# torch, the CUDA libraries and the loader each have their own words.
_OUT_OF_MEMORY = re.compile(
    r"out of memory|(can't|cannot) allocate|not enough memory|bad_alloc|_ALLOC_FAILED|failed to map segment",
    re.IGNORECASE,
)


class Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(BAD_INPUT, f"{self.prog}: error: {message} (see --help)\n")


def add_common_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--seed", type=int, default=0, help="default: %(default)s")
    parser.add_argument(
        "--device", default="cpu", help="cpu or cuda; where a GPU cannot be used, one line says why and the CPU runs"
    )
    parser.add_argument("--json", action="store_true", help="print one JSON object")
    parser.add_argument("--plot", metavar="FILE", help="draw the result (.png, .pdf or .svg)")


def is_first_rank() -> bool:
    return os.environ.get("RANK", "0") == "0"


def note(message: str) -> None:
    if is_first_rank():
        print(message, file=sys.stderr)


def shows_progress() -> bool:
    return sys.stderr.isatty() and is_first_rank()


def guarded(main: Callable[[], int | None], program: str | None = None, *, announces: bool = True) -> int:
    """Run `main`. Bad input, each warning and, if it `announces`, the start of compiling become a line on stderr."""
    program = program or Path(sys.argv[0]).name
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A console's code page may lack β.
        sys.stdout.reconfigure(errors="replace")
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_: note(f"{program}: warning: {message}")  # type: ignore[assignment]
        if announces:
            clock.on_compiling.append(lambda: note(f"{program}: compiling kernels, which later runs will find cached"))
        try:
            code = main() or 0
            sys.stdout.flush()
            return code
        except BrokenPipeError:
            # The reader, `head` perhaps, has seen enough.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return 0
        except Exception as error:
            if (cause := _cause(error)) is None:
                raise
            print(f"{program}: error: {' '.join(cause.split())}", file=sys.stderr)
            return BAD_INPUT
        except KeyboardInterrupt:
            note(f"{program}: interrupted")
            return INTERRUPTED
        finally:
            clock.on_compiling.clear()


def _cause(error: Exception) -> str | None:
    """None for a fault of ours, which keeps its traceback."""
    if isinstance(error, ValueError | OSError):
        return f"{error.filename}: {error.strerror}" if isinstance(error, OSError) and error.filename else str(error)
    if not isinstance(error, MemoryError) and not _OUT_OF_MEMORY.search(str(error)):
        return None
    amount = re.search(r"allocate ([\d.]+ \w+)", str(error))
    place, advice = (
        ("GPU memory", "; try --device cpu") if re.search("CUDA|CU\\w+_STATUS", str(error)) else ("memory", "")
    )
    return f"out of {place}" + (f", asking for {amount[1]}" if amount else "") + advice


def check_outputs(*outputs: str | None, plot: str | None = None, inputs: tuple[str | None, ...] = ()) -> None:
    """Fail before a long run, not after it."""
    if plot and Path(plot).suffix.lower() not in (".png", ".pdf", ".svg", ".jpg", ".jpeg"):
        raise ValueError(f"{plot}: a plot must end in .png, .pdf, .svg or .jpg")
    taken = [Path(name).resolve() for name in inputs if name]
    for name in filter(None, (*outputs, plot)):
        path = Path(name).resolve()
        if path in taken:
            raise ValueError(f"{name}: writing here would overwrite an input or another output")
        if path.is_dir() or not (path.is_char_device() or path.is_fifo() or os.access(path.parent, os.W_OK)):
            raise ValueError(f"{name}: cannot be written; it must be a file in a folder that exists")
        taken.append(path)


def pick_device(name: str) -> Any:
    from ..runtime.checks import resolve_device
    from ..runtime.devices import why_no_cuda

    name = f"cuda:{os.environ.get('LOCAL_RANK', 0)}" if name == "cuda" else name
    index = name.removeprefix("cuda:")
    if name.startswith("cuda") and (cause := why_no_cuda(int(index) if index.isdecimal() else None)):
        note(f"{cause}; running on the CPU")
        name = "cpu"
    return resolve_device(name)


@contextlib.contextmanager
def joined_ranks(device: Any) -> Iterator[bool]:
    """Join the process group if torchrun started several ranks, and say whether it did."""
    if int(os.environ.get("WORLD_SIZE", 1)) == 1:
        yield False
        return
    import torch

    if device.type == "cuda":
        torch.cuda.set_device(device)
    torch.distributed.init_process_group("nccl" if device.type == "cuda" else "gloo", timeout=_RANK_TIMEOUT)
    try:
        yield True
    finally:
        torch.distributed.destroy_process_group()
