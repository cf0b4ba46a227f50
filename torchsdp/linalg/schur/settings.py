"""The cost model that picks how each constraint's part of the Schur matrix is computed."""

from dataclasses import dataclass


@dataclass(frozen=True)
class SchurSettings:
    """Work is counted in the operations of a dense matrix product. All these weights were fitted on a server CPU."""

    # The compiled kernel reads one number from a scattered place for this much work.
    gathered_work: float = 50
    # It passes over one entry of a contiguous row for this much.
    row_entry_work: float = 6
    # Starting on a row costs it as much as this many entries.
    row_overhead: int = 16
    # A torch operation streams one number through memory for this much.
    streamed_work: float = 150
    # A sparse product takes this much for each multiplication.
    sparse_product_work: float = 30
    # Without the compiled kernel, each pair of entries takes this much.
    portable_pair_work: float = 200
    # The calls that a dense part makes cost this much, however small it is.
    dense_part_overhead: float = 10**7
    # Below this work everything is multiplied out densely, which spares a small problem the compiler.
    least_compiled_work: float = 2 * 10**7

    # Dense constraint matrices are multiplied in batches of this many entries, which stay in cache.
    batch_entries: int = 2**21
    # Up to this many of their entries, or 270 MB, are held from one iteration to the next.
    most_held_entries: int = 2**25


SETTINGS = SchurSettings()
