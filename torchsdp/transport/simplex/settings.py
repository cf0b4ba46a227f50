"""The tuning numbers of the network simplex."""

from dataclasses import dataclass


@dataclass(frozen=True)
class SimplexSettings:
    # With at most this many entries, all pairs are listed, and a batch is solved together. Fitted.
    largest_listed: int = 2**16
    # A pass offers this many rows to each column. Fitted.
    column_classes: int = 8
    # The coarse problem that gives the starting potentials has this share of the points. Fitted.
    coarse_share: float = 0.25
    # A side with no more points than this is kept whole in the coarse problem.
    smallest_side: int = 64
    # The penalty on unrouted mass grows by this factor. A small penalty keeps the potentials near their start, so
    # that the pairs that were priced stay the ones that matter. Fitted.
    penalty_growth: float = 16.0
    # A pivot takes the best of a block of pairs, whose length is this share of the root of their number. Fitted.
    block_share: float = 0.5
    # The clock and Ctrl-C are looked at after this many pivots times nodes, which take some hundredths of a second.
    pivot_work: int = 10**9
    # A forbidden pair is priced at this many times the dearest path, so that the penalty stays below it.
    forbidding_margin: float = 1e6
    # This share of the mass may stay unrouted, since the marginals are rounded that much.
    negligible_mass: float = 2e-15


SETTINGS = SimplexSettings()
