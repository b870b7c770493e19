"""Adult, split among five unlike clients by schooling: FLFedAvg beside FedAvg, on Flower."""

from helpers import local_flower  # isort: skip

import argparse
import logging
from functools import cache, partial
from pathlib import Path

import torch
from flwr.app import ArrayRecord, Context, Message
from flwr.clientapp import ClientApp
from flwr.serverapp import Grid, ServerApp
from flwr.serverapp.strategy import FedAvg, Strategy
from matplotlib.figure import Figure
from torch import Tensor, nn
from torch.nn import functional as F

from helpers import adult
from torch_fl.flower import FLFedAvg, local_reply

CLIENTS = ["no diploma", "high school", "some college", "bachelor's", "graduate"]
LAST_LEVELS = [8, 9, 12, 13]  # the highest level of schooling in each client but the last
PEOPLE = 8000
BOUND = 0.5  # on each client's loss
LOCAL_STEPS = 10
BATCH_SIZE = 128

# Where Adult's features tell of schooling: as a number, and as one-hot categories.
SCHOOLING_COLUMN = 1
EDUCATION_COLUMNS = range(14, 30)

Batch = tuple[Tensor, Tensor]  # features, and labels

client = ClientApp()
server = ServerApp()


@cache
def partitions() -> list[Batch]:
    """Return each client's data.

    Schooling decides the client, and is no feature. So one model must serve unlike groups.
    """
    everyone, _ = adult.load()
    people = everyone.select(torch.arange(PEOPLE))

    # The column is standardized, so ranking its values gives back the levels 1 to 16.
    _, ranks = people.x[:, SCHOOLING_COLUMN].unique(return_inverse=True)
    owner = torch.bucketize(ranks + 1, torch.tensor(LAST_LEVELS))

    is_feature = torch.ones(people.x.shape[1], dtype=torch.bool)
    is_feature[[SCHOOLING_COLUMN, *EDUCATION_COLUMNS]] = False
    x = people.x[:, is_feature]
    return [(x[owner == index], people.y[owner == index]) for index in range(len(CLIENTS))]


def new_model() -> nn.Module:
    torch.manual_seed(0)
    return nn.Linear(90, 1)


def loss(model: nn.Module, batch: Batch) -> Tensor:
    x, y = batch
    return F.binary_cross_entropy_with_logits(model(x).squeeze(1), y)


@client.train()
def train(message: Message, context: Context) -> Message:
    """Answer one round. A client takes plain SGD steps, and knows nothing of the bound."""
    x, y = partitions()[int(context.node_config["partition-id"])]

    def local_steps(model: nn.Module) -> None:
        optimizer = torch.optim.SGD(model.parameters(), lr=0.3)
        for rows in torch.randint(len(x), (LOCAL_STEPS, BATCH_SIZE)):
            batch = (x[rows], y[rows])
            optimizer.zero_grad()
            loss(model, batch).backward()
            optimizer.step()

    model = new_model()
    server_round = int(message.content["config"]["server-round"])
    torch.manual_seed(server_round)
    client_loss = partial(loss, batch=(x, y))
    return local_reply(message, model, client_loss, local_steps, num_examples=len(x))


def run_strategy(strategy: Strategy, grid: Grid, rounds: int) -> Tensor:
    """Train a new model. Return the clients' losses, in a row for the start and for each round."""
    name = type(strategy).__name__
    model = new_model()
    history = []

    # This is for the plot alone: a real server has no data.
    def record_losses(server_round: int, arrays: ArrayRecord) -> None:
        model.load_state_dict(arrays.to_torch_state_dict())
        losses = torch.tensor([loss(model, partition).item() for partition in partitions()])
        history.append(losses)
        if server_round % 10 == 0 or server_round == rounds:
            figures = f"mean loss {losses.mean():.4f}  worst {losses.max():.4f}"
            print(f"{name} round {server_round:3}  {figures}", flush=True)

    strategy.start(grid, ArrayRecord(model.state_dict()), rounds, evaluate_fn=record_losses)
    return torch.stack(history)


def draw(histories: dict[str, Tensor]) -> Figure:
    """Return a figure of the clients' losses by round, with a panel for each of two strategies."""
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    left, right = figure.subplots(1, 2, sharey=True)
    for axes, name in zip((left, right), histories, strict=True):
        axes.plot(histories[name], label=CLIENTS)
        axes.axhline(BOUND, color="black", linestyle="--", label="the bound")
        axes.set(title=name, xlabel="round", ylim=(0.1, 0.9))
    left.set_ylabel("each client's cross-entropy")
    right.legend(ncols=2)
    return figure


@server.main()
def compare_strategies(grid: Grid, context: Context) -> None:
    """Run FedAvg and then FLFedAvg, and print and draw the clients' losses under both."""
    logging.getLogger("flwr").setLevel(logging.ERROR)
    rounds = int(context.run_config["rounds"])
    output = str(context.run_config["output"])
    options = {
        "fraction_evaluate": 0,
        "min_available_nodes": len(CLIENTS),
        "min_train_nodes": len(CLIENTS),
    }
    free = run_strategy(FedAvg(**options), grid, rounds)
    bounded = run_strategy(FLFedAvg(at_most=BOUND, **options), grid, rounds)

    for name, free_loss, bounded_loss in zip(CLIENTS, free[-1], bounded[-1], strict=True):
        print(f"{name:14}{free_loss:.3f} -> {bounded_loss:.3f}")
    figure = draw({"FedAvg": free, "FLFedAvg": bounded})
    figure.savefig(output)
    print("saved", output, flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=80)
    parser.add_argument("--output", type=Path, default="federated.png")
    args = parser.parse_args()

    output = str(args.output.resolve())  # the server runs in another folder
    local_flower.run(Path(__file__), len(CLIENTS), rounds=args.rounds, output=output)


if __name__ == "__main__":
    main()
