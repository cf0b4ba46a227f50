"""The optimizers on plain tensors, with no problem in sight."""

import pytest
import torch

from torchsdp.optim.anderson import Mixing
from torchsdp.optim.lbfgs import remember
from torchsdp.optim.line_search import LineSearch
from torchsdp.optim.newton import newton_step


def definite(n):
    root = torch.randn(n, n).double()
    return root @ root.T / n + 0.05 * torch.eye(n)


def test_the_compact_form_equals_the_bfgs_update():
    hessian, steps, gradient, pairs = definite(6), torch.randn(5, 6).double(), torch.randn(6).double(), None
    for step in steps:
        pairs = remember(pairs, step, hessian @ step, depth=3)
    assert remember(pairs, steps[0], -steps[0], depth=3) is pairs
    last = hessian @ steps[-1]
    inverse = torch.eye(6).double() * (steps[-1] @ last) / (last @ last)
    for step in steps[-3:]:
        turn = torch.eye(6) - step.outer(hessian @ step) / (step @ hessian @ step)
        inverse = turn @ inverse @ turn.T + step.outer(step) / (step @ hessian @ step)
    torch.testing.assert_close(pairs.direction(gradient, lambda columns: 7 * columns), -inverse @ gradient)


@pytest.mark.parametrize("length", [1e-4, 1, 1e4])
def test_a_line_search_ends_on_wolfes_conditions(length):
    base = torch.tensor([2.0, -1.0]).double()
    search = LineSearch(base, base.tanh(), float(base.cosh().log().sum()), -length * base.tanh())

    def value(point):
        return torch.logaddexp(point, -point).sum() - 2 * torch.tensor(2.0).double().log()

    while not search.accepts(point := search.trial, value(point), point.tanh()):
        assert not search.has_failed
    assert value(point) < search.objective and point.tanh() @ search.direction >= 0.9 * base.tanh() @ search.direction


@pytest.mark.parametrize("is_formed", [False, True])
def test_a_newton_step_solves_the_damped_system_on_its_free_entries(is_formed):
    hessian, free = definite(8), torch.arange(8) != 3
    gradient, diagonal = torch.randn(8).double() * free, hessian.diag()
    options = {"diagonal": diagonal, "damping": 0.1, "free": free, "tol": 1e-12, "max_products": 50}
    step = newton_step(hessian if is_formed else hessian.mv, gradient, **options)
    expected = torch.linalg.solve((hessian + 0.1 * diagonal.diag())[free][:, free], -gradient[free])
    torch.testing.assert_close(step, torch.zeros(8).double().masked_scatter(free, expected))


@pytest.mark.parametrize("batch", [(), (3,)])
def test_anderson_solves_a_linear_map_in_as_many_steps_as_unknowns(batch):
    matrix, shift = 0.9 * torch.linalg.qr(torch.randn(5, 5).double())[0], torch.randn(*batch, 5).double()
    point, merit = shift, torch.zeros(batch).double()
    mixing = Mixing.start(shift, shift, merit, depth=5)
    for _ in range(6):
        image = point @ matrix + shift
        point = mixing.advance(image, image - point, merit, lambda last: last)
    torch.testing.assert_close(point, shift @ torch.linalg.inv(torch.eye(5) - matrix), atol=1e-5, rtol=0)
