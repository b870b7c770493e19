"""Adult, split among five unlike clients by schooling: FLStrategy beside FedAvg, on Flower."""

import local_flower  # isort: skip

import argparse
import logging

import torch
from flwr.app import ArrayRecord, ConfigRecord, Context, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from flwr.serverapp import Grid, ServerApp
from flwr.serverapp.strategy import FedAvg, Strategy
from matplotlib.figure import Figure
from torch import Tensor, nn
from torch.nn import functional as F

import adult
import torch_fl
from torch_fl.flower import FLStrategy, reply

CLIENTS = ["no diploma", "high school", "some college", "bachelor's", "graduate"]
BOUND, RIDGE = 0.06, 1e-3


def new_model() -> nn.Module:
    torch.manual_seed(0)
    return nn.Linear(107, 1)


def partitions() -> list[tuple[Tensor, Tensor]]:
    train, _ = adult.load()
    level = train.x[:, 1].unique(return_inverse=True)[1] + 1  # the column education-num
    client = torch.bucketize(level, torch.tensor([8, 9, 12, 13]))
    return [(train.x[client == c][:1500], train.y[client == c][:1500]) for c in range(len(CLIENTS))]


def cross_entropy(model: nn.Module, x: Tensor, y: Tensor) -> Tensor:
    return F.binary_cross_entropy_with_logits(model(x).squeeze(1), y)


def client_app(data: list[tuple[Tensor, Tensor]]) -> ClientApp:
    app = ClientApp()

    def local_loss(model: nn.Module, context: Context) -> Tensor:
        own = data[int(context.node_config["partition-id"])]
        return cross_entropy(model, *own) + RIDGE / 2 * model.weight.square().sum()

    @app.train()
    def train(message: Message, context: Context) -> Message:
        model = new_model()
        if message.content["config"]["strategy"] == "FLStrategy":
            return reply(message, model, lambda model: local_loss(model, context))
        model.load_state_dict(message.content["arrays"].to_torch_state_dict())
        for _ in range(10):  # FedAvg's local steps
            model.zero_grad()
            local_loss(model, context).backward()
            for p in model.parameters():
                p.data -= 0.5 * p.grad
        weights, size = ArrayRecord(model.state_dict()), MetricRecord({"num-examples": 1})
        return Message(RecordDict({"arrays": weights, "metrics": size}), reply_to=message)

    return app


def main(rounds: int, output: str) -> None:
    data, server, curves = partitions(), ServerApp(), {}

    def run(strategy: Strategy, grid: Grid) -> None:
        name, watched = type(strategy).__name__, new_model()

        def watch(
            number: int, arrays: ArrayRecord
        ) -> None:  # for the plot: a real server has no data
            watched.load_state_dict(arrays.to_torch_state_dict())
            losses = torch.tensor([cross_entropy(watched, *own).item() for own in data])
            curves.setdefault(name, []).append(losses)
            if number % 10 == 0 or number == rounds:
                gap = losses.max() - losses.mean()
                print(
                    f"{name} round {number:3}  mean loss {losses.mean():.4f}  gap {gap:.4f}",
                    flush=True,
                )

        start, config = ArrayRecord(new_model().state_dict()), ConfigRecord({"strategy": name})
        strategy.start(grid, start, rounds, train_config=config, evaluate_fn=watch)

    @server.main()
    def _(grid: Grid, context: Context) -> None:
        model, everyone = new_model(), {"min_available_nodes": len(CLIENTS)}
        run(FedAvg(fraction_evaluate=0, min_train_nodes=len(CLIENTS), **everyone), grid)
        optimizer = torch_fl.FLMomentum(model.parameters(), lr=0.5, momentum=0.85, gain=0.5)
        run(FLStrategy(model, optimizer, BOUND, **everyone), grid)

    logging.getLogger("flwr").setLevel(logging.WARNING)
    local_flower.simulate(server, client_app(data), len(CLIENTS))

    figure = Figure(figsize=(9, 3.6), layout="constrained")
    for axes, (name, curve) in zip(figure.subplots(1, 2, sharey=True), curves.items(), strict=True):
        losses = torch.stack(curve)
        axes.plot(losses, label=CLIENTS)
        axes.plot(losses.mean(1) + BOUND, "k--", label=f"mean + {BOUND}")
        axes.set(title=name, xlabel="round", ylim=(0.1, 0.8))
    figure.axes[0].set_ylabel("each client's cross-entropy")
    figure.axes[0].legend(ncols=2)
    figure.savefig(output)
    print("saved", output)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=80)
    parser.add_argument("--output", default="federated.png")
    main(**vars(parser.parse_args()))
