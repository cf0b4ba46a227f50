"""The numbers that a batch needs beside the splitting method's own."""

from dataclasses import dataclass


@dataclass(frozen=True)
class BatchSettings:
    # Items are tested after every this many steps. A test costs about two steps, and waits for the device.
    steps_between_tests: int = 10
    # Finished items are dropped once they are this share of the batch, since that copies all the rest.
    dropped_share: float = 0.2
    # The least-squares scaling takes at most this many passes. Most models tie all their variables by short paths.
    logarithmic_passes: int = 30
    # It ends once the logarithms of the weights move apart by less than this.
    settled_logarithm: float = 0.02
    # A revision changes a penalty by at most this factor. The slowest item sets the time, so overshooting costs more.
    max_change: float = 5.0
    # Rays are looked for after every this many steps. Few items have one.
    steps_between_rays: int = 50
    # A ray must meet its equations to this share of their terms, and miss by this share of what it gains.
    ray_error: float = 1e-6
    # Where all of a residual's own terms may be 0, it is measured against this share of those of the other equation.
    cross_floor: float = 1e-3
    # The residuals may be worth this many times the tolerance in the objective, whose terms cancel more than a row's.
    gap_factor: float = 10.0
    # An item has stalled if its error has not halved in this many steps, nor in as many as came before.
    patience: int = 1000

    # A matrix is held densely if that has at most this many times its nonzeros. Fitted.
    dense_growth: float = 6.0
    # A row is short if it has at most one of these numbers of entries.
    short_row_lengths: tuple[int, ...] = (1, 3)
    # A block of up to this many variables is tiny. All are padded to the largest.
    largest_block: int = 6
    # The dense matrices of a batch's linear system may take this share of the memory.
    memory_share: float = 0.05
    # Beyond this order, conjugate gradients are sooner than an inverse for each item. Fitted.
    max_order: int = 3000
    # This share of the diagonal is added to them. More would bias the derivative, and less cost a singular one digits.
    ridge: float = 1e-10

    # The derivative's system is solved to the forward tolerance, but within this range.
    backward_tol_range: tuple[float, float] = (1e-10, 1e-4)
    # Its residual makes progress by falling to this share of its record.
    backward_progress: float = 0.9
    # It gives up after this many steps without progress, or after a third of all its steps if that is more.
    backward_patience: int = 100
    # It takes an eigenvalue below this for zero. Splitting itself would not converge on a model that had one.
    least_eigenvalue: float = 1e-7
    # A residual of more than this, and than a hundred times the tolerance, shows that there is no derivative.
    no_derivative: float = 1e-3


SETTINGS = BatchSettings()
