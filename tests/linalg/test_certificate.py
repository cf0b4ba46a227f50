import pytest
import torch

from tests.helpers import random_adjacency
from torchsdp.linalg import certificate
from torchsdp.linalg.blocks import Blocks
from torchsdp.linalg.operators import as_operator

H = random_adjacency(300, 0.02, signed=True)
LOWEST, OPERATOR = float(torch.linalg.eigvalsh(H)[0]), as_operator(H.to_sparse())


@pytest.fixture(params=[0.0, 1e-9])
def probability(request, monkeypatch):
    monkeypatch.setattr(certificate, "_CHEAPER_THAN_LANCZOS", 0)
    if request.param:
        monkeypatch.setattr(certificate, "_CHEAP_FACTORIZATION", 0)
        monkeypatch.setattr(certificate, "_MOST_DENSE_ENTRIES", 0)
    return request.param


@pytest.mark.parametrize("slack", [1e-2, 1e-6])
def test_the_bound_is_valid_and_tight(probability, slack):
    bound = certificate.Certifier(Blocks.single(300, H.device)).bound(OPERATOR, slack)
    assert LOWEST - 2 * slack <= bound.value <= LOWEST
    assert bound.failure_probability == probability


@pytest.mark.parametrize("error", [-0.3, 1e-5, 1e-2, 1.0, 50.0])
@pytest.mark.parametrize("degree", [1, 5, 50_000])
def test_no_estimate_and_no_cap_on_the_degree_makes_it_invalid(probability, error, degree):
    assert (
        certificate.Certifier(Blocks.single(300, H.device)).bound(OPERATOR, 1e-6, LOWEST + error, degree).value
        <= LOWEST
    )


def test_the_growth_test_fails_as_rarely_as_it_says():
    """One eigenvalue far below the others makes the χ² quantile the only safety margin."""
    operator = as_operator(torch.tensor([-1.0, 0.1, 0.5, 1.0]).double().diag().to_sparse())
    bounds = [
        certificate.growth_bound(operator, torch.randn(4, 16).double(), (-2, 0, 1), 1e-3, 0.2, 8) for _ in range(500)
    ]
    assert 0.14 < sum(bound > -1 for bound in bounds) / 500 < 0.26


def test_one_huge_eigenvalue_costs_the_bound_little():
    """The entries are integers, so the lowest eigenvalue is exactly −3."""
    matrix = 1e6 * torch.ones(100, 100).double() - 3 * torch.eye(100)
    bound = certificate.Certifier(Blocks.single(100, H.device)).bound(as_operator(matrix), 1e-9)
    assert -3 - 4e-6 <= bound.value <= -3
