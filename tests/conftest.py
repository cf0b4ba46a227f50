import os
from pathlib import Path

import hypothesis
import pytest
import torch

from torchsdp import kernels

hypothesis.settings.register_profile(
    "quick",
    derandomize=True,
    deadline=None,
    max_examples=40,
    database=None,
    suppress_health_check=list(hypothesis.HealthCheck),
)
hypothesis.settings.load_profile("quick")

if "PYTEST_XDIST_WORKER" in os.environ:  # the workers already fill the cores
    torch.set_num_threads(1)
    os.environ["OMP_NUM_THREADS"] = "1"


def pytest_runtest_setup(item):
    if item.get_closest_marker("cuda") and not torch.cuda.is_available():
        pytest.skip("no CUDA device")


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.fixture(scope="session")
def shared():
    if "TORCHSDP_DATA" not in os.environ:
        pytest.skip("TORCHSDP_DATA is not set")
    return Path(os.environ["TORCHSDP_DATA"])


@pytest.fixture
def threads():
    """Sets torch's thread count for one test."""
    before = torch.get_num_threads()
    yield torch.set_num_threads
    torch.set_num_threads(before)


@pytest.fixture
def device_forms(monkeypatch):
    """Sends CPU tensors down the code paths that a GPU takes."""
    monkeypatch.setattr(kernels, "has_cpu_kernel", lambda tensor: False)


@pytest.fixture
def tune(monkeypatch):
    """Changes fields of a frozen settings object for one test."""

    def change(settings, **values):
        for name, value in values.items():
            assert hasattr(settings, name)
            monkeypatch.setitem(vars(settings), name, value)

    return change
