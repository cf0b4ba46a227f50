"""Each layer as a function of one float64 vector, with an ordinary point and one of repeated eigenvalues."""

import torch

import torchsdp as ts

COMPLETE = torch.combinations(torch.arange(4)).T
CONSTRAINTS = torch.stack([torch.eye(3), torch.tensor([1.0, -1, 0]).diag(), 1 - torch.eye(3)]).double()


def maxcut(**options):
    layer = ts.nn.MaxCutLayer(1.5, **options)
    edges, batch = torch.cat([COMPLETE, torch.tensor([[4], [5]])], dim=1), torch.tensor([0, 0, 0, 0, 1, 1])
    return lambda x: tuple(layer(edges, x, batch=batch))[:2], torch.ones(7)


def sampled_maxcut(**options):
    layer = ts.nn.MaxCutLayer(0.5, estimator=ts.Sampled(8), **options)
    return lambda x: tuple(layer(COMPLETE[:, [0, 1, 3]], x)), torch.ones(3)


def dense_maxcut(**options):
    layer = ts.nn.MaxCutLayer(1.5, **options)
    return lambda x: tuple(layer(x.view(3, 3) + x.view(3, 3).T))[:2], torch.zeros(9)


def masses(x):
    return 2 * x.exp() / x.exp().sum()


def transport(**options):
    layer = ts.nn.TransportLayer(3.0, **options)
    return lambda x: tuple(layer(x[:6].view(2, 3), masses(x[6:8]), masses(x[8:]))), torch.zeros(11)


def sync(**options):
    layer = ts.nn.SyncLayer(0.7, **options)

    def run(x):
        output = layer({(0, 1): ([[0, 0], [1, 1]], x[:2]), (1, 2): ([[0, 0]], x[2:])}, [2, 2, 1])
        return output.value, *output.matches.values()

    return run, torch.ones(3)


def dense_sync(**options):
    layer = ts.nn.SyncLayer(0.7, **options)
    return lambda x: tuple(layer(x.outer(x), [2, 1])), torch.ones(3)


def sdp(**options):
    layer = ts.nn.SDPLayer(CONSTRAINTS, 1.5, sense=["==", "<=", ">="], **options)
    return lambda x: tuple(layer(x[:3].outer(x[:3]), x[3:] / 4 + x.new_tensor([2, 3, 0.5]))), torch.zeros(6)


def sampled_sdp(**options):
    layer = ts.nn.SDPLayer(CONSTRAINTS[:2], 0.5, estimator=ts.Sampled(8), **options)
    return lambda x: tuple(layer(x[:2].repeat(2)[:3].diag(), x[2:] / 4 + x.new_tensor([2, 0.2]))), torch.zeros(4)


MAIN = [maxcut, transport, sync, sdp]
ALL = [*MAIN, sampled_maxcut, dense_maxcut, dense_sync, sampled_sdp]


def ordinary(case, **options):
    function, point = case(**options)
    return function, point.double() + torch.randn(len(point), dtype=torch.float64) / 3


def loss_of(function):
    return lambda x: sum((output + 0.3).pow(3).sum() for output in function(x))


def differences(function, point, direction, step=1e-5):
    return (function(point + step * direction) - function(point - step * direction)) / (2 * step)
