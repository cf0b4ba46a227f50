import io

import chains
import numpy as np
import pytest
import torch

import torchsdp as ts

STRINGS = ["XYII", "IZZI", "YIIX", "IIIZ"]
MATRICES = np.stack([chains.matrix(each).toarray() for each in STRINGS])
FORMS = {"strings": STRINGS, "sparse": MATRICES, "dense": MATRICES + 0.01}


def reference(stack, coefficients, beta):
    stack = torch.tensor(stack)
    weights = torch.matrix_exp(-beta * torch.tensordot(coefficients + 0j, stack, 1))
    trace = weights.diagonal(dim1=-2, dim2=-1).sum(-1).real
    return trace.log(), torch.einsum("kij,...ji->...k", stack, weights).real / trace[..., None]


@pytest.mark.parametrize("form", FORMS)
def test_a_batch_matches_the_dense_exponential_with_its_gradients(form):
    stack = MATRICES if form == "strings" else FORMS[form]
    coefficients = torch.randn(2, 3, 4).double()
    coefficients[0, 0] = 0  # Every eigenvalue is repeated here.
    coefficients[0, 1] *= 30
    coefficients.requires_grad_()
    cotangents = torch.randn(2, 3).double(), torch.randn(2, 3, 4).double()
    ours, theirs = ts.nn.GibbsLayer(FORMS[form], beta=1.5)(coefficients), reference(stack, coefficients, 1.5)
    torch.testing.assert_close(tuple(ours), theirs)
    torch.testing.assert_close(*(torch.autograd.grad(each, coefficients, cotangents) for each in (ours, theirs)))


@pytest.mark.parametrize("estimator", [ts.Exact(), ts.Sampled(3)], ids=type)
@pytest.mark.parametrize("form", FORMS)
def test_gradcheck_in_both_modes_and_to_second_order(form, estimator):
    layer = ts.nn.GibbsLayer(FORMS[form], estimator=estimator)
    coefficients = (0.5 * torch.randn(2, 4)).double().requires_grad_()
    assert torch.autograd.gradcheck(layer, coefficients, check_forward_ad=True, fast_mode=True)
    assert torch.autograd.gradgradcheck(layer, coefficients, fast_mode=True)


def test_transforms_modes_dtypes_and_pickles():
    layer = ts.nn.GibbsLayer(STRINGS)
    coefficients = torch.randn(3, 4)
    with torch.inference_mode():
        expected = layer(coefficients)
    assert expected.expectations.dtype == torch.float32
    torch.testing.assert_close(torch.func.vmap(layer)(coefficients), expected)
    hessian = torch.func.hessian(lambda each: layer(each).log_partition)(coefficients[0])
    torch.testing.assert_close(hessian, -torch.func.jacrev(lambda each: layer(each).expectations)(coefficients[0]))
    torch.save(layer, stream := io.BytesIO())
    assert b"torchsdp.entropy" not in stream.getvalue()
    torch.testing.assert_close(torch.load(io.BytesIO(stream.getvalue()), weights_only=False)(coefficients), expected)


def test_a_boltzmann_machine_learns_the_state_of_largest_entropy():
    values = torch.tensor([0.3, -0.2, 0.1, 0.5]).double()
    layer = ts.nn.GibbsLayer(STRINGS)
    coefficients = torch.zeros(4).double().requires_grad_()
    optimizer = torch.optim.SGD([coefficients], lr=1.0)
    for _ in range(60):
        optimizer.zero_grad()
        (layer(coefficients).log_partition + coefficients @ values).backward()
        optimizer.step()
    torch.testing.assert_close(coefficients.detach(), ts.max_entropy(STRINGS, values).coefficients, atol=1e-6, rtol=0)


def test_fourteen_qubits_have_the_gradient_of_free_fermions():
    coefficients = (0.3 * torch.arange(27.0).sin()).requires_grad_()
    log_partition, expectations = chains.free_fermions(coefficients.detach())
    out = ts.nn.GibbsLayer(chains.ising_strings(14))(coefficients)
    out.log_partition.backward()
    assert out.log_partition.item() == pytest.approx(log_partition, abs=0.01)
    for found in (out.expectations.detach(), -coefficients.grad):
        assert (found - expectations).abs().max() < 0.01


def test_bad_input():
    layer = ts.nn.GibbsLayer(STRINGS)
    with pytest.raises(ValueError, match=r"shape \(\.\.\., 4\)"):
        layer(torch.zeros(3))
    with pytest.raises(ValueError, match="finite"):
        layer(torch.full((4,), torch.nan))
    with pytest.raises(ValueError, match="requires a gradient"):
        ts.nn.GibbsLayer([torch.eye(2, requires_grad=True)])
