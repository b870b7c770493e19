"""FLFedAvg against Flower's FedAvg and QFedAvg: a CNN on Fashion-MNIST, over 50 skewed clients."""

from harness import common  # isort: skip
from helpers import local_flower  # noqa: F401  # isort: skip

import gc
import gzip
import logging
import math
import os
import random
from functools import cache
from pathlib import Path

import numpy as np
import torch
from flwr.app import ArrayRecord, Message
from flwr.serverapp.strategy import FedAvg, QFedAvg, Strategy
from harness.in_process import InProcess
from matplotlib.figure import Figure
from torch import Tensor, nn
from torch.nn import functional as F

from torch_fl.flower import FLFedAvg, local_reply

FOLDER = Path(os.environ.get("FASHION_MNIST", "/usr/share/datasets/fashion-mnist"))
CLIENTS, SAMPLES, ROUNDS, EVERY, LR = 50, 600, 100, 5, 0.1
SEEDS = (10, 11, 12)  # the constants and the gap were chosen on seeds below 10
SAMPLING = {"fraction_train": 0.2, "fraction_evaluate": 0}
METHODS = {
    "FedAvg": lambda: FedAvg(**SAMPLING),
    **{f"q-FedAvg, q = {q}": lambda q=q: QFedAvg(LR, q, **SAMPLING) for q in (0.01, 0.1, 1)},
    "FLFedAvg, gap 0.15": lambda: FLFedAvg(gap=0.15, **SAMPLING),
}


@cache
def load(part: str) -> tuple[Tensor, Tensor]:
    def numbers(name: str, header: int) -> Tensor:
        content = gzip.decompress((FOLDER / f"{part}-{name}-ubyte.gz").read_bytes())
        return torch.tensor(np.frombuffer(content, np.uint8, offset=header))

    images = numbers("images-idx3", 16).view(-1, 1, 28, 28)
    return (images / 255 - 0.29) / 0.35, numbers("labels-idx1", 8).long()


def cnn() -> nn.Module:
    return nn.Sequential(
        *(nn.Conv2d(1, 16, 5, stride=2), nn.ReLU(), nn.Conv2d(16, 32, 3, stride=2), nn.ReLU()),
        *(nn.Flatten(), nn.Linear(800, 10)),
    )


def skewed(labels: Tensor, seed: int) -> tuple[list[Tensor], np.ndarray]:
    """Each client's rows, and its mix of classes, from a Dirichlet distribution with α = 0.3."""
    rng = np.random.default_rng(seed)
    counts = rng.multinomial(SAMPLES, rng.dirichlet([0.3] * 10, CLIENTS))
    pools = [rng.permutation(np.flatnonzero(labels == c)) for c in range(10)]
    parts = [
        np.split(np.resize(p, n.sum()), n.cumsum()[:-1])
        for p, n in zip(pools, counts.T, strict=True)
    ]
    return [torch.tensor(np.concatenate(own)) for own in zip(*parts, strict=True)], counts / SAMPLES


def run(method: str, seed: int) -> list[tuple[float, float]]:
    """The mean test accuracy of all clients and of the worst tenth, every few rounds."""
    logging.getLogger("flwr").setLevel(logging.ERROR)
    torch.manual_seed(seed), random.seed(seed)
    (x, y), (test_x, test_y), model, curve = load("train"), load("t10k"), cnn(), []
    rows, mixes = skewed(y, seed)
    strategy: Strategy = METHODS[method]()

    def client(number: int, message: Message) -> Message:
        lr = (
            LR
            * (1 + math.cos(math.pi * (message.content["config"]["server-round"] - 1) / ROUNDS))
            / 2
        )
        strategy.client_learning_rate, own = lr, rows[number]  # q-FedAvg reads it

        def train(model: nn.Module) -> None:
            optimizer = torch.optim.SGD(model.parameters(), lr)
            for batch in own[torch.randperm(SAMPLES)].split(40):
                optimizer.zero_grad()
                F.cross_entropy(model(x[batch]), y[batch]).backward()
                optimizer.step()

        return local_reply(
            message, model, lambda m: F.cross_entropy(m(x[own]), y[own]), train, SAMPLES
        )

    @torch.no_grad()
    def watch(number: int, arrays: ArrayRecord) -> None:
        if number and number % EVERY == 0:
            model.load_state_dict(arrays.to_torch_state_dict())
            hits = torch.cat([model(part).argmax(1) for part in test_x.split(500)]) == test_y
            each = np.sort(
                mixes @ (test_y[hits].bincount(minlength=10) / test_y.bincount()).numpy()
            )
            curve.append((each.mean(), each[: CLIENTS // 10].mean()))

    gc.freeze()  # QFedAvg collects garbage for each reply, which would take most of the time
    strategy.start(
        InProcess(client, CLIENTS), ArrayRecord(model.state_dict()), ROUNDS, evaluate_fn=watch
    )
    return curve


def results() -> str:
    runs = common.run_all("skewed_clients", run, [(m, seed) for m in METHODS for seed in SEEDS])
    figure, rows = Figure(figsize=(10, 3.6), layout="constrained"), []
    panels = figure.subplots(1, 2)
    for method in METHODS:
        curves = 100 * np.array([runs[method, seed] for seed in SEEDS]).transpose(2, 0, 1)
        ends = (f"{e.mean():.1f} ({', '.join(f'{v:.1f}' for v in e)})" for e in curves[:, :, -1])
        rows.append([method, *ends])
        for axes, own in zip(panels, curves, strict=True):
            width = 2.2 if method.startswith("FLF") else 1
            axes.plot(range(EVERY, ROUNDS + 1, EVERY), own.mean(0), lw=width, label=method)
    panels[0].set(title="all clients", xlabel="round", ylabel="test accuracy, %", ylim=(65, 90))
    panels[1].set(title="the worst tenth", xlabel="round", ylim=(45, 85))
    panels[0].legend(fontsize=8, loc="lower right")
    common.save(figure, "skewed_clients")
    return common.table(["strategy", "mean accuracy, %", "worst tenth, %"], rows)


if __name__ == "__main__":
    common.main("benchmarks-applications.md", [results])
