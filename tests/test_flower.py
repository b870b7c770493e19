"""FLStrategy on Flower's simulation runtime, on loopback. One simulation serves all scenarios."""

from helpers import local_flower  # isort: skip

import logging
import logging.handlers
import random
import re
import time

import pytest
import torch
from support import close, run

from helpers import clients
from torch_fl import FLMomentum

pytest.importorskip("flwr", reason="needs scripts/test.sh --full")
pytestmark = [
    pytest.mark.xdist_group("flower"),
    pytest.mark.filterwarnings(
        "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
    ),
]
BOUND = 0.1
FAULTS = [
    "it failed",
    "NaN or infinite",
    "wrong shape",
    "not from torch_fl",
    "did not reply in time",
]


def new_pair():
    torch.manual_seed(0)
    model = torch.nn.Linear(3, 1).double()
    return model, FLMomentum(model.parameters(), lr=0.7, momentum=0.5)


def client_loss(model, client):
    x, y, owner = clients.draw(features=3)
    logits = model(x[owner == client])[:, 0]
    return torch.nn.functional.binary_cross_entropy_with_logits(logits, y[owner == client])


def central(steps):
    model, optimizer = new_pair()
    losses = lambda: torch.stack([client_loss(model, client) for client in range(4)])
    path = []
    for _ in range(steps):
        run(optimizer, lambda: losses().mean(), ineq=lambda: losses() - losses().mean() - BOUND)
        path.append(model.weight.detach().clone())
    assert optimizer.multipliers["ineq"].any()
    return torch.stack(path)


@pytest.fixture(scope="module")
def outcomes():
    from flwr.app import ArrayRecord, ConfigRecord
    from flwr.clientapp import ClientApp
    from flwr.serverapp import ServerApp

    from torch_fl.flower import FLStrategy, reply

    client, server, results = ClientApp(), ServerApp(), {}

    @client.train()
    def train(message, context):
        number, config = context.node_config["partition-id"], message.content["config"]
        fault = config["server-round"] - 3 if config["faulty"] and number == 1 else -1
        answer = reply(message, new_pair()[0], lambda model: client_loss(model, number))
        if fault == 0:
            raise RuntimeError("out of memory")
        if fault == 1:
            answer.content["metrics"]["loss"] = float("nan")
        if fault == 2:
            answer.content["gradient"] = ArrayRecord(
                {"weight": torch.zeros(9), "bias": torch.zeros(1)}
            )
        if fault == 3:
            del answer.content["gradient"]
        if fault == 4:
            time.sleep(7)
        return answer

    def simulate(grid, rounds, faulty=False, timeout=300, **options):
        (model, optimizer), path = new_pair(), []
        strategy = FLStrategy(model, optimizer, BOUND, min_available_nodes=4, **options)
        note = lambda _, arrays: path.append(arrays.to_torch_state_dict()["weight"])
        config = ConfigRecord({"faulty": faulty})
        strategy.start(
            grid, ArrayRecord(model.state_dict()), rounds, timeout, config, evaluate_fn=note
        )
        return torch.stack(path[1:])

    @server.main()
    def main(grid, context):
        random.seed(0)
        results["all"] = simulate(grid, 10)
        results["half"] = simulate(grid, 40, fraction_train=0.5)
        log = logging.handlers.BufferingHandler(10**6)
        logging.getLogger("flwr").addHandler(log)
        results["faulty"] = simulate(grid, 30, faulty=True, timeout=5)
        results["log"] = [r.getMessage() for r in log.buffer if "leaves out" in r.getMessage()]

    local_flower.simulate(server, client, 4)
    return results


def test_flower_with_all_clients_takes_the_central_steps(outcomes):
    close(outcomes["all"], central(10), 1e-10)


def test_flower_converges_on_half_the_clients_a_round(outcomes):
    close(outcomes["half"][1::2], central(20), 1e-10)
    close(outcomes["half"][-1], central(200)[-1], 0.04)


def test_flower_logs_and_outlasts_faulty_clients(outcomes):
    for number, fault in enumerate(FAULTS, 3):
        assert any(f"Round {number} " in line and fault in line for line in outcomes["log"])
    close(outcomes["faulty"][-1], central(200)[-1], 0.01)


def test_the_example_under_flwr_run(example, tmp_path):
    output = example("federated.py", "--rounds", "20", "--output", tmp_path / "plot.png")
    fedavg, ours = map(float, re.findall(r"round  20 .* worst ([\d.]+)", output))
    assert ours < 0.56 < 0.59 < fedavg and (tmp_path / "plot.png").exists()
