"""What the benchmarks share. Each prints Markdown tables."""

import argparse
import csv
import multiprocessing
import os
import resource
import sys
import time
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import torch

from torchsdp.cli import running

Section = Callable[[argparse.Namespace], None]


def timed(function: Callable[[], Any]) -> tuple[float, Any]:
    began = time.perf_counter()
    result = function()
    if torch.cuda.is_available():
        torch.cuda.synchronize()
    return time.perf_counter() - began, result


def race(*functions: Callable[[], Any], rounds: int = 3, repeats: int = 1) -> list[tuple[float, Any]]:
    """The best time of each and its result. They take turns, so that a busy spell hits all alike."""
    best: list[tuple[float, Any]] = [(float("inf"), None)] * len(functions)
    for _ in range(rounds):
        for position, function in enumerate(functions):
            time.sleep(0.15)  # lets the other library's threads stop spinning
            best[position] = min(best[position], *(timed(function) for _ in range(repeats)), key=lambda run: run[0])
    return best


def _with_peak(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    warnings.simplefilter("ignore")
    result = function(*arguments)
    if sys.platform == "linux":  # ru_maxrss would include the parent's peak
        return result, int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e9
    return result, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9


def isolated(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    """The result from a new process, and that process's peak resident memory in GB."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_with_peak, function, *arguments).result()


def header(*names: str) -> None:
    print("\n| " + " | ".join(names) + " |\n|" + "---|" * len(names))


def row(*cells: Any) -> None:
    def text(cell: Any) -> str:
        if isinstance(cell, float):
            return (
                f"{cell:,.0f}"
                if abs(cell) >= 100
                else f"{cell:.3g}"
                if abs(cell) >= 1e-3 or not cell
                else f"{cell:.0e}"
            )
        return f"{cell:,}" if isinstance(cell, int) else "–" if cell is None else str(cell)

    print("| " + " | ".join(map(text, cells)) + " |", flush=True)


def data_folder(name: str) -> Path:
    if "TORCHSDP_DATA" not in os.environ:
        raise FileNotFoundError("TORCHSDP_DATA is not set")
    return Path(os.environ["TORCHSDP_DATA"]) / name


def expected(folder: Path) -> dict[str, list[str]]:
    with (folder / "expected.tsv").open() as stream:
        return {name: rest for name, *rest in list(csv.reader(stream, delimiter="\t"))[1:]}


def main(description: str, sections: Sequence[Section], *options: tuple[str, str]) -> None:
    """Run the sections named on the command line, or all. One whose data or peer is missing is skipped."""
    by_name = {section.__name__: section for section in sections}
    parser = running.Parser(description=description)
    parser.add_argument("sections", nargs="*", help=f"any of: {', '.join(by_name)}")
    parser.add_argument("--device", default="cpu", help="for torchsdp; peers and memory figures stay on the CPU")
    for flag, text in options:
        parser.add_argument(flag, help=text)
    arguments = parser.parse_args()
    if unknown := set(arguments.sections) - set(by_name):
        parser.error(f"there is no section {unknown.pop()!r}")
    arguments.device = running.pick_device(arguments.device)
    warnings.simplefilter("ignore")
    for name in arguments.sections or by_name:
        print(f"\n## {name}")
        try:
            by_name[name](arguments)
        except (FileNotFoundError, ImportError) as error:
            print(f"skipped: {error}")
