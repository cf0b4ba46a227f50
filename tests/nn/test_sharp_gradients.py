"""At a high β most Gibbs weights underflow. Every output's gradient must still match finite differences."""

import pytest
import torch

import torchsdp as ts
from tests.helpers import random_adjacency


def maxcut(beta, estimator=None):
    A = random_adjacency(12, 0.5, signed=True)
    index = A.triu().nonzero().T
    layer = ts.nn.MaxCutLayer(beta, estimator=estimator, tol=1e-10)
    return lambda weights: layer(index, weights)[:2], [A[*index]]


def sampled_maxcut(beta):
    return maxcut(beta / 10, ts.Sampled(32))


def transport(beta):
    def outputs(cost, mu, nu):
        return ts.nn.TransportLayer(beta)(10 * cost, mu.softmax(0), nu.softmax(0))

    return outputs, [torch.rand(shape).double() for shape in ((6, 7), 6, 7)]


def sync(beta):
    return lambda scores: ts.nn.SyncLayer(beta)(scores + scores.T, [2, 3, 3]), [torch.rand(8, 8).double()]


def sdp(beta):
    A, (C, root) = torch.randn(5, 6, 6).double(), torch.randn(2, 6, 6).double()
    A, X = A + A.mT, root @ root.T / 6
    layer = ts.nn.SDPLayer(A, beta, sense=["==", "==", "<=", ">=", "<="], maximize=True, trace=float(X.trace()))
    return layer, [C, (A * X).sum((1, 2))]


@pytest.mark.parametrize("beta", [30, 1000])
@pytest.mark.parametrize("family", [maxcut, sampled_maxcut, transport, sync, sdp])
def test_gradients_match_finite_differences(family, beta):
    function, inputs = family(beta)
    directions, step = [torch.randn_like(each) for each in inputs], torch.zeros((), dtype=torch.float64)
    weights = [torch.randn_like(output) for output in function(*inputs)]

    def along(step):
        outputs = function(*(each + step * direction for each, direction in zip(inputs, directions, strict=True)))
        return torch.stack([(output * weight).sum() for output, weight in zip(outputs, weights, strict=True)])

    expected = (along(step + 1e-5) - along(step - 1e-5)) / 2e-5
    torch.testing.assert_close(torch.autograd.functional.jacobian(along, step), expected, rtol=2e-3, atol=1e-4)
