"""SciPy's sparse matrices, which set-up works on, as the tensors that the steps multiply by."""

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from ...runtime.checks import spend_sparse_notices

# A dense product is the faster on a matrix of this few entries, or with this share of nonzeros. Fitted.
_SMALL_MATRIX = 50_000
_FULL_SHARE = 0.4


def as_tensor(matrix: sparse.sparray, device: torch.device) -> Tensor:
    """Dense or CSR, whichever multiplies faster. On a CPU a CSR tensor shares the matrix's memory."""
    if matrix.shape[0] * matrix.shape[1] <= max(_SMALL_MATRIX, matrix.nnz / _FULL_SHARE):
        return torch.from_numpy(matrix.toarray(order="C")).to(device)
    matrix = sparse.csr_array(matrix)
    matrix.sort_indices()
    index_type = np.int32 if max(matrix.nnz, *matrix.shape) < 2**31 else np.int64
    offsets, columns = (
        torch.from_numpy(each.astype(index_type, copy=False)) for each in (matrix.indptr, matrix.indices)
    )
    spend_sparse_notices()
    values = torch.from_numpy(matrix.data)
    return torch.sparse_csr_tensor(offsets, columns, values, matrix.shape, device=device, check_invariants=False)


def squared_entries(matrix: sparse.csr_array) -> sparse.csr_array:
    return sparse.csr_array((np.square(matrix.data), matrix.indices, matrix.indptr), shape=matrix.shape)


def with_rows_scaled(matrix: sparse.csr_array, factors: np.ndarray) -> sparse.csr_array:
    values = matrix.data * np.repeat(factors, np.diff(matrix.indptr))
    return sparse.csr_array((values, matrix.indices.copy(), matrix.indptr.copy()), shape=matrix.shape)
