"""What --exact adds to the commands for Max-Cut and QUBOs: a checkpoint, and the ranks of torchrun."""

import contextlib
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch

from ..io.stored.checkpoint import Checkpoint, load_checkpoint
from .running import is_first_rank, joined_ranks, note


@contextlib.contextmanager
def exact_arguments(options: Namespace) -> Iterator[dict[str, Any]]:
    """The solver's, for as long as the ranks are joined."""
    if not options.exact:
        if options.checkpoint:
            raise ValueError("--checkpoint saves the branching tree, so it needs --exact")
        yield {}
        return
    arguments: dict[str, Any] = {"exact": True}
    if options.checkpoint and is_first_rank():
        arguments["callbacks"] = [Checkpoint(options.checkpoint)]
        if Path(options.checkpoint).exists():
            arguments["resume"] = load_checkpoint(options.checkpoint)
            note(f"going on from {options.checkpoint}")
    # The tree is searched on the CPU, whatever device the relaxation had.
    with joined_ranks(torch.device("cpu")) as is_distributed:
        yield arguments | {"distributed": is_distributed}
