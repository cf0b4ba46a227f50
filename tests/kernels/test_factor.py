import pytest
import torch

from torchsdp.kernels import Pattern, factor


@pytest.mark.parametrize("backend", ["compiled", "portable"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(("size", "columns"), [(1, 1), (70, 20), (3000, 50)])
def test_both_products_agree_with_dense_ones(backend, dtype, size, columns, request):
    if backend == "portable":
        request.getfixturevalue("device_forms")
    generator, width = torch.Generator().manual_seed(size), factor.padded_width(columns, dtype)
    dense = torch.randn(size, size, generator=generator, dtype=dtype)
    dense[1:] *= torch.rand(size - 1, size, generator=generator) < 4 / size  # a hub, and some empty rows
    sparse, (left, right) = dense.to_sparse(), torch.randn(2, size, width, generator=generator, dtype=dtype)
    pattern, close = Pattern.of(sparse), {"rtol": 0, "atol": size * 100 * torch.finfo(dtype).eps}
    torch.testing.assert_close(factor.product(pattern, sparse.values(), right), dense @ right, **close)
    onto = left.clone()
    assert factor.product(pattern, sparse.values(), right, onto) is onto
    torch.testing.assert_close(onto, left + dense @ right, **close)
    entries = torch.stack([right @ right.T, left @ right.T + right @ left.T])[:, *sparse.indices()]
    torch.testing.assert_close(factor.sampled(pattern, right, left), entries, **close)
    torch.testing.assert_close(factor.sampled(pattern, right), entries[:1], **close)
