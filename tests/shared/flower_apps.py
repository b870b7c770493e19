"""FLStrategy's scenarios, as the apps that `flwr run` starts. One run serves them all."""

from helpers import local_flower  # noqa: F401  # isort: skip

import logging
import logging.handlers
import random
import time

import torch
from flwr.app import ArrayRecord, ConfigRecord
from flwr.clientapp import ClientApp
from flwr.serverapp import ServerApp

from helpers import clients
from torch_fl import FLMomentum
from torch_fl.flower import FLStrategy, reply

BOUND, CLIENTS = 0.1, 4
client = ClientApp()  # `flwr run` reads the source, and finds only plain assignments
server = ServerApp()


def new_pair():
    torch.manual_seed(0)
    model = torch.nn.Linear(3, 1).double()
    return model, FLMomentum(model.parameters(), lr=0.7, momentum=0.5)


def client_loss(model, number):
    x, y, owner = clients.draw(features=3)
    logits = model(x[owner == number])[:, 0]
    return torch.nn.functional.binary_cross_entropy_with_logits(logits, y[owner == number])


def answer(number, message):
    """In a faulty run, client 1 fails in a new way in each of rounds 3 to 7."""
    config = message.content["config"]
    fault = config["server-round"] - 3 if config["faulty"] and number == 1 else -1
    made = reply(message, new_pair()[0], lambda model: client_loss(model, number))
    if fault == 0:
        raise RuntimeError("out of memory")
    if fault == 1:
        made.content["metrics"]["loss"] = float("nan")
    if fault == 2:
        made.content["gradient"] = ArrayRecord({"weight": torch.zeros(9), "bias": torch.zeros(1)})
    if fault == 3:
        del made.content["gradient"]
    if fault == 4:
        time.sleep(7)
    return made


def weights(grid, rounds, faulty=False, timeout=300, **options):
    """The model's weights after each round."""
    (model, optimizer), path = new_pair(), []
    random.seed(0)
    strategy = FLStrategy(model, optimizer, BOUND, min_available_nodes=CLIENTS, **options)
    note = lambda _, arrays: path.append(arrays.to_torch_state_dict()["weight"])
    config = ConfigRecord({"faulty": faulty})
    strategy.start(grid, ArrayRecord(model.state_dict()), rounds, timeout, config, evaluate_fn=note)
    return torch.stack(path[1:])


@client.train()
def train(message, context):
    return answer(context.node_config["partition-id"], message)


@server.main()
def main(grid, context):
    results = {"all": weights(grid, 10)}
    log = logging.handlers.BufferingHandler(10**6)
    logging.getLogger("flwr").addHandler(log)
    results["faulty"] = weights(grid, 30, faulty=True, timeout=5)
    results["log"] = [r.getMessage() for r in log.buffer if "leaves out" in r.getMessage()]
    torch.save(results, context.run_config["output"])
