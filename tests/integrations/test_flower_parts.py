"""Only part of a model travels, as with LoRA or FedBN."""

from helpers import local_flower  # noqa: F401  # isort: skip

import copy

import pytest
import torch
from torch import nn

from tests.shared.support import close

pytest.importorskip("flwr", reason="needs scripts/test.sh --full")

import peft  # noqa: E402
from flwr.app import ArrayRecord  # noqa: E402
from harness.in_process import InProcess  # noqa: E402

from torch_fl import FLProximal  # noqa: E402
from torch_fl.flower import FLFedAvg, FLStrategy, local_reply, reply  # noqa: E402

X = torch.linspace(-1, 1, 90).view(3, 10, 3).sin()


def loss(model, node):
    return (model(X[node] + node)[:, 0] - X[node].sum(1) * node).square().mean()


def adapted():
    torch.manual_seed(0)
    base = nn.Sequential(nn.Linear(3, 4), nn.Tanh(), nn.Linear(4, 1))
    return peft.get_peft_model(base, peft.LoraConfig(r=1, target_modules=["0", "2"]))


def normalized():
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(3, 4), nn.BatchNorm1d(4), nn.Linear(4, 1))


def federated(kind, build, travels):
    """The server's last arrays, each client's model, and the names that were ever sent."""
    server, models, sent = build(), [build() for _ in range(3)], set()

    def client(node, message):
        def train(model):
            optimizer = torch.optim.SGD(model.parameters(), 0.02)
            optimizer.zero_grad(), loss(model, node).backward(), optimizer.step()

        own = message, models[node], lambda model: loss(model, node)
        made = reply(*own) if kind is FLStrategy else local_reply(*own, train, 10)
        for each in (message, made):
            sent.update(*each.content.array_records.values())
        return made

    strategy = FLFedAvg(gap=0.1, fraction_evaluate=0)
    if kind is FLStrategy:
        strategy = FLStrategy(server, FLProximal(server.parameters(), lr=0.02, gain=0.1), 1.0)
    start = ArrayRecord({k: v for k, v in server.state_dict().items() if travels(k)})
    result = strategy.start(InProcess(client, 3), start, 5)
    return result.arrays.to_torch_state_dict(), models, sent


@pytest.mark.parametrize("kind", [FLFedAvg, FLStrategy])
def test_adapters_alone_train_as_the_whole_model_does(kind):
    part, _, sent = federated(kind, adapted, lambda name: "lora" in name)
    whole, start = federated(kind, adapted, lambda _: True)[0], adapted().state_dict()
    assert sent == part.keys() == {name for name in whole if "lora" in name}
    for name, value in part.items():
        close(value, whole[name], 1e-6)
        assert not value.equal(start[name])


@pytest.mark.parametrize("kind", [FLFedAvg, FLStrategy])
def test_each_client_keeps_its_own_normalization(kind):
    start = copy.deepcopy(normalized().state_dict())
    arrays, models, sent = federated(kind, normalized, lambda name: not name.startswith("1."))
    assert sent == {"0.weight", "0.bias", "2.weight", "2.bias"}
    assert not arrays["2.weight"].equal(start["2.weight"])
    assert not models[0][1].running_mean.equal(models[1][1].running_mean)
    assert models[0][1].num_batches_tracked == 5


def test_names_that_the_model_lacks_are_refused():
    model = adapted()
    grid = InProcess(lambda node, message: local_reply(message, model, float, print, 1), 2)
    with pytest.raises(ValueError, match="the model lacks.*state_dict"):
        FLFedAvg().start(grid, ArrayRecord(peft.get_peft_model_state_dict(model)), 1)
