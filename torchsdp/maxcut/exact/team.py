"""The workers that share a tree: this process's threads, and those of the other ranks of torch.distributed.

Every rank holds the whole tree, and takes in everybody's reports after each turn. So a rank that is lost takes no open
node with it, and each of the others can go on alone.
"""

from collections.abc import Callable
from typing import TypeVar

import torch

from ...core import ranks
from ...kernels.threads import run_parallel
from ...runtime.memory import total_memory
from ...runtime.status import Status, warn
from .settings import SETTINGS
from .tree import Expander, Report, Tree

_Shared = TypeVar("_Shared")


class Team:
    def __init__(self, is_distributed: bool) -> None:
        self.is_distributed = is_distributed
        self._rank = ranks.own_rank() if is_distributed else 0
        own_bytes = min(SETTINGS.queue_bytes, SETTINGS.queue_memory_share * total_memory())
        threads, limits = zip(*self.gathered((torch.get_num_threads(), own_bytes)), strict=True)
        self._threads = list(threads)
        self._most_bytes = min(limits)

    def gathered(self, own: _Shared) -> list[_Shared]:
        """Every rank's value, or only this one's once a rank has been lost."""
        if not self.is_distributed:
            return [own]
        try:
            return ranks.gather(own)
        except RuntimeError as error:
            warn(f"a rank was lost, so this one goes on alone ({str(error).splitlines()[0]})")
            self.is_distributed = False
            self._rank = 0
            self._threads = [torch.get_num_threads()]
            return [own]

    def take_turn(self, tree: Tree, expander: Expander, reason_to_stop: Callable[[], Status | None]) -> Status | None:
        """Returns any rank's reason to stop, which is then the same on all."""
        turn = tree.deal(sum(self._threads), self._most_bytes)
        first = sum(self._threads[: self._rank])
        own = [range(hand, hand + 1) for hand in range(len(turn.hands))][first : first + self._threads[self._rank]]

        def play(share: range) -> Report:
            return turn.play(share.start, expander, reason_to_stop)

        by_rank = self.gathered((run_parallel(play, own) if own else [], reason_to_stop()))
        reports = [report for own_reports, _ in by_rank for report in own_reports]
        # After a loss some reports are missing, and the turn does not count.
        if len(reports) == len(turn.hands):
            tree.take(turn, reports)
        return next((reason for _, reason in by_rank if reason), None)
