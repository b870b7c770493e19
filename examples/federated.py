"""Adult, split among five unlike clients by schooling: FLFedAvg beside FedAvg, on Flower."""

from helpers import local_flower  # isort: skip

import argparse
import logging
from functools import cache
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
BOUND = 0.5
client = ClientApp()
server = ServerApp()


def new_model() -> nn.Module:
    torch.manual_seed(0)
    return nn.Linear(90, 1)


@cache
def partitions() -> list[tuple[Tensor, Tensor]]:
    """Schooling decides the client, and is no feature. So one model must serve unlike groups."""
    x, y = (column[:8000] for column in adult.load()[0][:2])
    level = x[:, 1].unique(return_inverse=True)[1] + 1  # the column education-num
    owner = torch.bucketize(level, torch.tensor([8, 9, 12, 13]))
    x = torch.cat([x[:, :1], x[:, 2:14], x[:, 30:]], 1)
    return [(x[owner == number], y[owner == number]) for number in range(len(CLIENTS))]


def cross_entropy(model: nn.Module, x: Tensor, y: Tensor) -> Tensor:
    return F.binary_cross_entropy_with_logits(model(x).squeeze(1), y)


@client.train()
def train(message: Message, context: Context) -> Message:
    x, y = partitions()[int(context.node_config["partition-id"])]

    def local_steps(model: nn.Module) -> None:
        optimizer = torch.optim.SGD(model.parameters(), lr=0.3)
        for rows in torch.randint(len(x), (10, 128)):
            optimizer.zero_grad()
            cross_entropy(model, x[rows], y[rows]).backward()
            optimizer.step()

    model = new_model()
    torch.manual_seed(int(message.content["config"]["server-round"]))
    return local_reply(message, model, lambda m: cross_entropy(m, x, y), local_steps, len(x))


def losses_under(strategy: Strategy, grid: Grid, rounds: int) -> Tensor:
    name, model, curve = type(strategy).__name__, new_model(), []

    def watch(number: int, arrays: ArrayRecord) -> None:  # for the plot: a real server has no data
        model.load_state_dict(arrays.to_torch_state_dict())
        curve.append(
            each := torch.tensor([cross_entropy(model, *own).item() for own in partitions()])
        )
        if number % 10 == 0 or number == rounds:
            print(
                f"{name} round {number:3}  mean loss {each.mean():.4f}  worst {each.max():.4f}",
                flush=True,
            )

    strategy.start(grid, ArrayRecord(model.state_dict()), rounds, evaluate_fn=watch)
    return torch.stack(curve)


@server.main()
def main(grid: Grid, context: Context) -> None:
    logging.getLogger("flwr").setLevel(logging.ERROR)
    options = {"fraction_evaluate": 0, "min_available_nodes": 5, "min_train_nodes": 5}
    strategies = {"FedAvg": FedAvg(**options), "FLFedAvg": FLFedAvg(at_most=BOUND, **options)}
    curves = [losses_under(s, grid, int(context.run_config["rounds"])) for s in strategies.values()]
    for name, before, after in zip(CLIENTS, *(curve[-1] for curve in curves), strict=True):
        print(f"{name:14}{before:.3f} -> {after:.3f}")

    figure = Figure(figsize=(9, 3.6), layout="constrained")
    for axes, name, curve in zip(
        figure.subplots(1, 2, sharey=True), strategies, curves, strict=True
    ):
        axes.plot(curve, label=CLIENTS)
        axes.axhline(BOUND, c="k", ls="--", label="the bound")
        axes.set(title=name, xlabel="round", ylim=(0.1, 0.9))
    figure.axes[0].set_ylabel("each client's cross-entropy")
    figure.axes[1].legend(ncols=2)
    figure.savefig(str(context.run_config["output"]))
    print("saved", context.run_config["output"], flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=80)
    parser.add_argument("--output", type=Path, default="federated.png")
    args = parser.parse_args()
    local_flower.run(Path(__file__), 5, rounds=args.rounds, output=str(args.output.resolve()))
