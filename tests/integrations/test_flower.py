"""FLStrategy under `flwr run`, on loopback."""

from helpers import local_flower  # isort: skip

import re
from pathlib import Path

import pytest
import torch

from tests.shared.support import close, run

pytest.importorskip("flwr", reason="needs scripts/test.sh --full")

from harness.in_process import InProcess  # noqa: E402

from tests.shared import flower_apps as apps  # noqa: E402

pytestmark = [
    pytest.mark.xdist_group("flower"),
    pytest.mark.filterwarnings(
        "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
    ),
]
FAULTS = [
    "it failed",
    "NaN or infinite",
    "wrong shape",
    "not from torch_fl",
    "did not reply in time",
]


def central(steps):
    model, optimizer = apps.new_pair()
    losses = lambda: torch.stack([apps.client_loss(model, k) for k in range(apps.CLIENTS)])
    gaps = lambda: losses() - losses().mean() - apps.BOUND
    path = []
    for _ in range(steps):
        run(optimizer, lambda: losses().mean(), ineq=gaps)
        path.append(model.weight.detach().clone())
    assert optimizer.multipliers["ineq"].any()
    return torch.stack(path)


@pytest.fixture(scope="module")
def outcomes(tmp_path_factory):
    output = tmp_path_factory.mktemp("flower") / "outcomes.pt"
    local_flower.run(Path(apps.__file__), apps.CLIENTS, output=str(output))
    return torch.load(output)


@pytest.mark.slow
def test_flower_with_all_clients_takes_the_central_steps(outcomes):
    close(outcomes["all"], central(10), 1e-10)


def test_flower_converges_on_half_the_clients_a_round():
    path = apps.weights(InProcess(apps.answer, apps.CLIENTS), 40, fraction_train=0.5)
    close(path[1::2], central(20), 1e-10)
    close(path[-1], central(200)[-1], 0.04)


@pytest.mark.slow
def test_flower_logs_and_outlasts_faulty_clients(outcomes):
    for number, fault in enumerate(FAULTS, 3):
        assert any(f"Round {number} " in line and fault in line for line in outcomes["log"])
    close(outcomes["faulty"][-1], central(200)[-1], 0.01)


@pytest.mark.long
def test_the_example_under_flwr_run(example, tmp_path):
    output = example("federated.py", "--rounds", "20", "--output", tmp_path / "plot.png")
    fedavg, ours = map(float, re.findall(r"round  20 .* worst ([\d.]+)", output))
    assert ours < 0.56 < 0.59 < fedavg and (tmp_path / "plot.png").exists()
