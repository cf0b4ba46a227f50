"""Names for the forms in which users may pass things. Other libraries' types are told by their shape."""

from collections.abc import Sequence
from typing import Protocol, TypeAlias

import numpy as np
import torch
from torch import Tensor


class ScipySparse(Protocol):
    def tocoo(self) -> object: ...


Device: TypeAlias = torch.device | str | None
Numbers: TypeAlias = Sequence["float | Tensor | np.ndarray | Numbers"]
ArrayLike: TypeAlias = Tensor | np.ndarray | Numbers | float
# A tensor may be dense, COO or CSR.
MatrixLike: TypeAlias = ArrayLike | ScipySparse
