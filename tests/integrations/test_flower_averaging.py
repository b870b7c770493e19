"""FLFedAvg in one process, against Flower's FedAvg and SciPy."""

from helpers import local_flower  # noqa: F401  # isort: skip

import io
import logging
import random
import threading

import numpy as np
import pytest
import scipy.optimize
import torch
from torch import nn

from tests.shared.support import close, tensor

pytest.importorskip("flwr", reason="needs scripts/test.sh --full")

from flwr.app import ArrayRecord, Error, Message, MetricRecord, RecordDict  # noqa: E402
from flwr.serverapp.strategy import FedAvg  # noqa: E402
from harness.in_process import InProcess  # noqa: E402

from torch_fl import FLProximal  # noqa: E402
from torch_fl.flower import FLFedAvg, FLStrategy, local_reply, reply  # noqa: E402

CENTRES = tensor([[0, 0], [0.5, 0], [0, 0.5], [-0.5, 0.2], [2, 1], [0.3, -1.4]])
SIZES = np.array([100, 80, 120, 60, 30, 50])


@pytest.fixture(autouse=True)
def _quiet():
    random.seed(0)
    logging.getLogger("flwr").setLevel(logging.WARNING)


def point():
    return nn.ParameterDict({"w": torch.zeros(2, dtype=torch.float64)})


def distance(model, number):
    return (model["w"] - CENTRES[number % 6]).square().sum()


def client(node, message, lr=0.05):
    def train(model):
        optimizer = torch.optim.SGD(model.parameters(), lr)
        for _ in range(3):
            optimizer.zero_grad(), distance(model, node).backward(), optimizer.step()

    if message.metadata.message_type == "evaluate":
        metrics = MetricRecord({"node": node, "num-examples": 1})
        return Message(RecordDict({"metrics": metrics}), reply_to=message)
    return local_reply(
        message, point(), lambda m: distance(m, node), train, int(SIZES[node % 6]), node % 6
    )


def path(strategy, rounds, grid=None, start=None):
    seen, arrays = [], ArrayRecord(start or point().state_dict())
    note = lambda _, arrays: seen.append(arrays.to_torch_state_dict())
    strategy.start(grid or InProcess(client, 6), arrays, rounds, evaluate_fn=note)
    return {key: torch.stack([each[key] for each in seen]) for key in seen[0]}


def optimum(at_most=100, gap=100, weighted=True):
    shares = SIZES / SIZES.sum() if weighted else np.full(6, 1 / 6)
    losses = lambda w: np.square(w - CENTRES.numpy()).sum(1)
    room = lambda w: np.r_[at_most - losses(w), gap + shares @ losses(w) - losses(w)]
    limits = {"type": "ineq", "fun": room}
    return scipy.optimize.minimize(
        lambda w: shares @ losses(w), [0, 0], constraints=limits, tol=1e-12
    ).x


@pytest.mark.parametrize(
    "bounds", [{"at_most": 2.6}, {"gap": 1.6}, {"at_most": 2.4, "weighted": False}], ids=str
)
@pytest.mark.slow
def test_it_ends_at_the_constrained_optimum(bounds):
    close(path(strategy := FLFedAvg(**bounds), 400)["w"][-1], optimum(**bounds), 1e-4)
    assert strategy.multipliers["4"] > 0.5 and strategy.multipliers["0"] == 0


def test_with_a_third_of_the_clients_it_steps_on_every_round_and_ends_nearby():
    slow = InProcess(lambda *given: client(*given, lr=0.005), 6)
    steps = path(FLFedAvg(at_most=2.6, fraction_train=0.34), 1000, slow)["w"]
    assert steps.diff(dim=0).norm(dim=1).min() > 0
    close(steps[-500:].mean(0), optimum(at_most=2.6), 0.08)


def test_within_its_bounds_it_is_fedavg_also_for_batch_norm():
    new = lambda: nn.Sequential(nn.Linear(2, 3), nn.BatchNorm1d(3)).double()
    x, start = torch.randn(6, 16, 2, dtype=torch.float64) + CENTRES[:, None], new().state_dict()

    def normed(node, message):
        def train(model):
            model(x[node])[:8].sum().backward()
            torch.optim.SGD(model.parameters(), 0.01).step()

        return local_reply(
            message, new(), lambda m: m(x[node]).square().mean(), train, int(SIZES[node])
        )

    ours, theirs = (
        path(strategy, 5, InProcess(normed, 6), start)
        for strategy in (FLFedAvg(at_most=100, fraction_evaluate=0), FedAvg(fraction_evaluate=0))
    )
    assert ours.pop("1.num_batches_tracked").tolist() == list(range(6))  # FedAvg rounds it down
    for key in ours:
        close(ours[key], theirs[key], 1e-12)


def test_an_impossible_bound_ends_near_the_least_worst_loss():
    ended = path(FLFedAvg(at_most=0.1), 300)["w"][-1]
    losses = lambda w: np.square(w - CENTRES.numpy()).sum(1).max()
    least = scipy.optimize.minimize(losses, [1, 0], method="Nelder-Mead").fun
    assert losses(ended.numpy()) < 1.15 * least < losses(optimum())


def test_evaluation_rounds_are_flowers():
    result = FLFedAvg(gap=1).start(InProcess(client, 6), ArrayRecord(point().state_dict()), 2)
    assert result.evaluate_metrics_clientapp[2]["node"] == pytest.approx(2.5)
    assert result.train_metrics_clientapp[1]["violation"] > 0


def test_a_stopped_server_resumes_though_the_nodes_have_new_ids():
    whole = path(FLFedAvg(gap=1.6), 20)["w"]
    path(first := FLFedAvg(gap=1.6), 10)
    torch.save(first.state_dict(), file := io.BytesIO())
    saved, rounds = torch.load(io.BytesIO(file.getvalue()), weights_only=True), set()
    (second := FLFedAvg(gap=1.6)).load_state_dict(saved)
    grid = InProcess(
        lambda n, m: rounds.add(m.content["config"]["server-round"]) or client(n, m), 0
    )
    grid.nodes = list(range(6, 12))
    close(path(second, 10, grid, saved["arrays"])["w"], whole[10:], 1e-12)
    assert rounds == set(range(11, 21))
    with pytest.raises(ValueError, match="not FLFedAvg's"):
        second.load_state_dict({"state": {}})


def spoil(answer, message, fault):
    if fault == "did not reply":
        return None
    if fault == "it failed":
        return Message(Error(1, "out of memory"), reply_to=message)
    if fault == "NaN or infinite":
        answer.content["arrays"] = ArrayRecord({"w": tensor([np.nan, 0])})
    if fault == "wrong shape":
        answer.content["arrays"] = ArrayRecord({"w": torch.zeros(3)})
    if fault == "no samples":
        answer.content["metrics"]["num-examples"] = 0
    if fault == "not as local_reply":
        del answer.content["metrics"]["train_loss"]
    return answer


@pytest.mark.parametrize(
    "fault",
    [
        "did not reply",
        "it failed",
        "NaN or infinite",
        "wrong shape",
        "no samples",
        "not as local_reply",
    ],
)
def test_a_faulty_client_is_left_out_with_a_warning(fault, caplog):
    grid = InProcess(lambda n, m: spoil(client(n, m), m, fault * (n == 5)), 6)
    make = lambda: FLFedAvg(gap=1, fraction_evaluate=0)
    close(path(make(), 5, grid)["w"], path(make(), 5, InProcess(client, 5))["w"], 1e-12)
    assert sum("client 5" in line and fault in line for line in caplog.messages) == 5


@pytest.mark.parametrize("is_local", [True, False])
def test_both_strategies_wait_through_an_outage(is_local):
    def make():
        model = point()
        exact = FLStrategy(model, FLProximal(model.parameters(), 0.1), 1.6)
        return FLFedAvg(gap=1.6, fraction_evaluate=0, min_train_nodes=6) if is_local else exact

    def answer(node, message):
        return (
            client(node, message)
            if is_local
            else reply(message, point(), lambda m: distance(m, node))
        )

    def vanishing(node, message):
        if message.content["config"]["server-round"] == 5 and grid.nodes:
            grid.nodes = []
            threading.Timer(0.3, setattr, (grid, "nodes", list(range(6)))).start()
        return answer(node, message)

    grid = InProcess(vanishing, 6)
    close(path(make(), 10, grid)["w"], path(make(), 10, InProcess(answer, 6))["w"], 1e-12)
