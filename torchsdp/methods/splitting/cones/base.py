"""What the splitting method asks of a cone."""

from abc import ABC, abstractmethod

from torch import Tensor

from ....linalg.krylov import LinearMap


class Projector(ABC):
    """A batch of `count` cones of one kind, each of `length` consecutive rows. It may remember its last projection."""

    def __init__(self, count: int, length: int) -> None:
        self.count = count
        self.length = length
        self.size = count * length

    @abstractmethod
    def project(self, point: Tensor, out: Tensor, allowed_error: float) -> None:
        """Write the nearest point of the cones to `out`. It may be off by `allowed_error`, in the Euclidean norm."""

    @abstractmethod
    def derivative(self, point: Tensor) -> LinearMap:
        """The projection's there. It is symmetric, with eigenvalues in [0, 1]. At a kink it is one side's."""
