"""These tests need only torch, NumPy, SciPy and pytest. `scripts/gpu.sh` runs them."""

import pytest
import torch

from tests.device import machine


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


def pytest_report_header():
    return f"torch {torch.__version__} on {machine.DEVICE}"
