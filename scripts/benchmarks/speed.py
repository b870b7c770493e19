"""The tables of docs/performance.md. Rivals take turns on the same batches, so ratios are fair."""

import os
import time
from collections.abc import Callable, Sequence
from functools import partial

import common
import numpy as np
import scipy.linalg
import scipy.optimize
import torch
from tasks import BENCHMARK, Batch, Task, group_means, mlp
from torch import Tensor, nn
from torch.nn import functional as F
from trainers import PEERS, Evaluate, Step, Trainer, ours, plain_adam, prepare, with_cooper

from torch_fl._solve.multipliers import MultiplierProblem

proximal = partial(ours, method="FLProximal", gain=1e-3)
cooper = partial(with_cooper, dual_lr=0.01)


def race(
    task: Task, trainers: Sequence[Trainer], steps: int, lr: float = 1e-3, turn: int = 10
) -> np.ndarray:
    """The mean seconds of a step, from the first on. Each trainer has its own copy of the model."""
    data, seconds = task.data(), np.zeros(len(trainers))
    for count in (2, steps):  # the short run loads what a first call loads
        runners, seconds[:] = [], 0
        for trainer in trainers:
            torch.manual_seed(0)
            runners.append(prepare(task, trainer, task.network(), lr)[1])
        for rows in torch.randint(len(data[0]), (count, task.batch_size)).split(turn):
            batches = [tuple(column[r] for column in data) for r in rows]
            for index, step in enumerate(runners):
                start = time.perf_counter()
                for batch in batches:
                    step(batch)
                seconds[index] += time.perf_counter() - start
    return seconds / steps


def timings(header: list[str], races: dict[str, np.ndarray]) -> str:
    rows = (
        [name, *(f"{1e3 * t:.2f}" for t in pair), f"{pair[0] / pair[1]:.2f}"]
        for name, pair in races.items()
    )
    return common.table([header[0], *(f"{name}, ms" for name in header[1:]), "ratio"], rows)


def against_cooper() -> str:
    races = {name: race(task, (ours, cooper), 1500, 3e-3, 50) for name, task in BENCHMARK.items()}
    return timings(["task", "FLAdam", "Cooper"], races)


def classification(
    shape: tuple[int, ...], network: Callable[[], nn.Module], m: int, batch_size: int
) -> Task:
    """Random labels under a tight bound on each of m groups' loss, so that all m stay active."""

    def data() -> Batch:
        generator = torch.Generator().manual_seed(0)
        x = torch.randn(max(2000, batch_size), *shape, generator=generator)
        return x, torch.randint(10, (len(x),), generator=generator), torch.arange(len(x)) % m

    def evaluate(model: nn.Module, batch: Batch) -> tuple[Tensor, Tensor]:
        losses = F.cross_entropy(model(batch[0]), batch[1], reduction="none")
        return losses.mean(), group_means(losses, batch[2], m) - 1

    return Task(data, network, evaluate, batch_size, 1)


def cnn() -> nn.Module:
    return nn.Sequential(
        *(nn.Conv2d(1, 32, 3), nn.ReLU(), nn.MaxPool2d(2), nn.Conv2d(32, 64, 3), nn.ReLU()),
        *(nn.MaxPool2d(2), nn.Flatten(), nn.Linear(1600, 640), nn.ReLU(), nn.Linear(640, 10)),
    )


def transformer() -> nn.Module:
    layers = (nn.TransformerEncoderLayer(256, 4, 1024, 0, batch_first=True) for _ in range(3))
    return nn.Sequential(*layers, nn.Flatten(), nn.Linear(16 * 256, 10))


def wide(width: int, m: int, batch_size: int = 128) -> Task:
    return classification((100,), lambda: mlp(100, width, width, 10), m, batch_size)


def against_adam() -> str:
    models = {
        "CNN, 1.0M": ((1, 28, 28), cnn, 64),
        "transformer, 2.4M": ((16, 256), transformer, 32),
    }
    races = {
        f"{name}, m = {m}": race(classification(shape, network, m, size), (ours, plain_adam), 300)
        for name, (shape, network, size) in models.items()
        for m in (1, 10)
    }
    return timings(["model", "FLAdam", "Adam"], races)


def upgrad(
    model: nn.Module, evaluate: Evaluate, m: int, lr: float
) -> tuple[torch.optim.Optimizer, Step]:
    from torchjd.aggregation import UPGrad
    from torchjd.autojac import backward, jac_to_grad

    optimizer, aggregator = torch.optim.SGD(model.parameters(), lr), UPGrad()

    def step(batch: Batch) -> None:
        optimizer.zero_grad()
        backward(list(evaluate(batch)))
        jac_to_grad(list(model.parameters()), aggregator)
        optimizer.step()

    return optimizer, step


def against_torchjd() -> str:
    races = {
        f"{size} parameters, m = {m}": race(
            wide(width, m, 1000 if m > 10 else 256),
            (proximal, upgrad),
            2000 // (m + 9) // cost,
            turn=2,
        )
        for size, width, cost in (("11k", 64, 1), ("320k", 512, 4))
        for m in (1, 10, 100)
    }
    return timings(["MLP", "FLProximal", "TorchJD"], races)


def multiplier_solve() -> str:
    """Replays the problems that FLProximal meets while it keeps m samples' losses under a bound."""
    races, solve = {}, MultiplierProblem.solve
    for m in (100, 1000):
        met = []

        def spy(problem: MultiplierProblem, *arguments: object, met: list = met) -> object:
            met.append((problem._gram, problem._equality, *arguments))
            return solve(problem, *arguments)

        torch.manual_seed(0)
        model, x = mlp(200, 16, 1, activation=nn.Tanh).double(), torch.randn(m, 200).double()
        y = x[:, :5].sum(1).tanh()

        def evaluate(
            _: Batch, model: nn.Module = model, x: Tensor = x, y: Tensor = y
        ) -> tuple[Tensor, Tensor]:
            return sum(p.square().sum() for p in model.parameters()), 0.5 - y.sign() * model(x)[
                :, 0
            ]

        step = ours(model, evaluate, m, 0.01, "FLProximal")[1]
        MultiplierProblem.solve = spy
        for _ in range(60):
            step(())
        MultiplierProblem.solve = solve
        seconds = np.zeros(2)
        for gram, equality, linear, active, rounding in met:
            start = time.perf_counter()
            MultiplierProblem(gram, equality).solve(linear, active, rounding)
            middle = time.perf_counter()
            factor = scipy.linalg.cholesky(gram, check_finite=False)
            scipy.optimize.nnls(
                factor, scipy.linalg.solve_triangular(factor, -linear, "T", check_finite=False)
            )
            seconds += middle - start, time.perf_counter() - middle
        races[f"m = {m}, {active.sum()} active"] = seconds / len(met)
    return timings(["problem", "our solve", "cold nnls"], races)


def time_to_feasible() -> str:
    groups = {"Cooper's 13": "Cooper", "humancompatible's 4": "human", "all 17": ""}
    rows = []
    for name, task in BENCHMARK.items():
        mine, *theirs = race(task, (ours, *PEERS.values()), 300, 3e-3, 50)
        totals = (
            sum(t for s, t in zip(PEERS, theirs, strict=True) if s.startswith(g))
            for g in groups.values()
        )
        rows.append([name, *(f"{mine / total:.2f}" for total in totals)])
    return common.table(["one FLAdam run over", *groups], rows)


def peak(trainer: Trainer, width: int, m: int) -> tuple[int, int]:
    """The process's peak resident bytes during 40 steps, and the number of parameters."""
    task = wide(width, m, 32)
    model, data = task.network(), task.data()
    step = prepare(task, trainer, model, 1e-4)[1]
    for rows in torch.randint(len(data[0]), (40, max(32, 4 * m))):
        step(tuple(column[rows] for column in data))
    return common.peak_bytes(), sum(p.numel() for p in model.parameters())


def memory() -> str:
    os.environ["MALLOC_MMAP_THRESHOLD_"] = "65536"  # freed tensors go back to the system at once
    rows = []
    for width, m in ((3100, 1), (3100, 10), (950, 10), (950, 100)):
        base, n = common.in_new_process(peak, plain_adam, width, m)
        peaks = (common.in_new_process(peak, trainer, width, m)[0] for trainer in (ours, proximal))
        sizes = [4 * n * m, 4 * n * (1.5 * m + 1), *(top - base for top in peaks)]
        rows.append([f"{n / 1e6:.0f}M", m, *(f"{size / 1e6:.0f}" for size in sizes)])
    del os.environ["MALLOC_MMAP_THRESHOLD_"]
    header = [
        "parameters",
        "m",
        "Jacobian, MB",
        "1.5 Jacobians and a chunk",
        "FLAdam above Adam",
        "FLProximal above Adam",
    ]
    return common.table(header, rows)


def growth() -> str:
    rows = []
    for size, width, m in (("0.1M", 265, 10), ("1M", 950, 10), ("0.1M", 265, 100)):
        task = wide(width, m, 512)
        seconds = *race(task, (plain_adam, ours), 300), *race(task, (proximal,), 6)
        rows.append([size, m, *(f"{1e3 * t:.1f}" for t in seconds)])
    return common.table(["parameters", "m", "Adam, ms", "FLAdam, ms", "FLProximal, ms"], rows)


if __name__ == "__main__":
    parts = [
        against_cooper,
        against_adam,
        against_torchjd,
        multiplier_solve,
        time_to_feasible,
        memory,
        growth,
    ]
    common.main("performance.md", parts)
