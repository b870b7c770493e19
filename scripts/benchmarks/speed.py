"""The tables of docs/performance.md. Rivals take turns on the same batches, so ratios are fair."""

import os
import time
from collections.abc import Callable, Sequence
from functools import partial
from itertools import product

import numpy as np
import scipy.linalg
import scipy.optimize
import torch
from harness import common
from harness.trainers import Started, Trainer, ours, plain_adam, train, with_cooper, with_lagrangian
from problems import many_constraints as many
from problems.tasks import TASKS, Batch, Task, Workload, group_means, mlp
from torch import Tensor, nn
from torch.nn import functional as F

import torch_fl
from torch_fl._core.qp.multipliers import MultiplierProblem

proximal = partial(ours, method="FLProximal", gain=1e-3)
cooper = partial(with_cooper, dual_lr=0.01)
FIVE = dict(list(TASKS.items())[:5])


def race(
    builders: Task | Sequence[Callable[[], Workload]],
    trainers: Sequence[Trainer],
    steps: int,
    turn: int = 10,
) -> np.ndarray:
    """The mean seconds of a step, from the first on. Each trainer has its own copy of the model."""
    builders = [builders] * len(trainers) if isinstance(builders, Task) else builders
    seconds = np.zeros(len(trainers))
    for count in (2, steps):  # the short run loads what a first call loads
        runners, seconds[:] = [], 0
        for build, trainer in zip(builders, trainers, strict=True):
            torch.manual_seed(0)
            runners.append(trainer(work := build())[1])
        for done in range(0, count, turn):
            batches = [work.draw() for _ in range(min(turn, count - done))]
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
    rows = []
    for name, task in FIVE.items():
        *own, theirs = 1e3 * race(task, (with_lagrangian, ours, cooper), 1500, 50)
        rows.append([name, f"{theirs:.2f}", *(f"{each / theirs:.2f}" for each in own)])
    return common.table(["task", "Cooper, ms", "Lagrangian, ratio", "FLAdam, ratio"], rows)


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

    return Task(data, network, evaluate, batch_size, 1, lr=1e-3)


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
    trainers, rows = (with_lagrangian, partial(with_lagrangian, probes=False), ours, plain_adam), []
    for (name, (shape, network, size)), m in product(models.items(), (10, 100)):
        *own, adam = 1e3 * race(classification(shape, network, m, size), trainers, 300)
        rows.append([f"{name}, m = {m}", f"{adam:.1f}", *(f"{each / adam:.2f}" for each in own)])
    return common.table(["model", "Adam, ms", "Lagrangian", "without probes", "FLAdam"], rows)


def upgrad(work: Workload) -> Started:
    from torchjd.aggregation import UPGrad
    from torchjd.autojac import backward, jac_to_grad

    optimizer, aggregator = torch.optim.SGD(work.groups), UPGrad()

    def step(batch: Batch) -> None:
        optimizer.zero_grad()
        backward(list(work.evaluate(batch)))
        jac_to_grad(work.groups[0]["params"], aggregator)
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

        groups = [{"params": list(model.parameters()), "lr": 0.01}]
        step = ours(Workload(groups, tuple, evaluate, tuple), "FLProximal")[1]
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


def peak(is_constrained: bool, method: str, width: int, m: int, parts: int) -> tuple[int, int]:
    """The process's peak resident bytes during 20 steps, and those of the parameters."""
    work = wide(width, m, max(32, m))()
    params = work.groups[0]["params"]
    if method == "FLProximal":
        step = (proximal if is_constrained else plain_adam)(work)[1]
        for _ in range(20):
            step(work.draw())
        return common.peak_bytes(), sum(p.nbytes for p in params)
    dtype = torch.bfloat16 if parts > 1 else torch.float32
    for p in params:
        p.data = p.data.to(dtype)
    optimizer = torch.optim.Adam(work.groups)
    wrap = torch_fl.Lagrangian(optimizer) if is_constrained else lambda loss, ineq: loss
    for _ in range(20):
        optimizer.zero_grad()
        for x, *rest in (work.draw() for _ in range(parts)):
            loss, values = work.evaluate((x.to(dtype), *rest))
            wrap(loss, ineq=values).backward()
        optimizer.step()
    return common.peak_bytes(), sum(p.nbytes for p in params)


def memory() -> str:
    os.environ["MALLOC_MMAP_THRESHOLD_"] = "65536"  # freed tensors go back to the system at once
    cases = [
        ("Lagrangian", 3950, 30, 1),
        ("Lagrangian", 3950, 300, 1),
        ("Lagrangian, bfloat16, 4 micro-batches", 3950, 30, 4),
        ("FLProximal", 950, 10, 1),
    ]
    rows = []
    for name, width, m, parts in cases:
        (base, size), (top, _) = (
            common.in_new_process(peak, own, name, width, m, parts) for own in (False, True)
        )
        rows.append([name, f"{size / 1e6:.0f} MB", m, f"{(top - base) / size:.1f}"])
    del os.environ["MALLOC_MMAP_THRESHOLD_"]
    return common.table(["optimizer", "parameters", "m", "copies above Adam's peak"], rows)


def each_sample() -> str:
    torch.set_num_threads(1)
    fit, ascent = many.fit_every_sample, lambda rate: partial(many.dual_ascent, rate=rate)
    next(fit(many.indexed, 0))  # loads what a first call loads
    runs = {f"dual ascent at {rate:g}": fit(ascent(rate), 10) for rate in (3e-4, 1e-3, 3e-3)}
    runs["the same at 0.001, in Cooper"] = fit(partial(many.cooper_ascent, rate=1e-3), 10)
    runs["FLAdam"] = fit(many.indexed, 10)
    runs["FLAdam, `size` a million"] = fit(many.indexed, 10, stride=200)
    runs["FLAdam, 3% mislabelled"] = fit(many.indexed, 10, mislabelled=150)
    runs["the same, `may_miss=0.04`"] = fit(
        partial(many.indexed, may_miss=0.04), 10, mislabelled=150
    )
    *_, ends = zip(*runs.values(), strict=True)  # an epoch of each in turn
    rows = (
        [
            name,
            f"{r.objective:.4f}",
            f"{r.over:.1%}",
            f"{1e3 * r.seconds:.2f}",
            f"{r.found:.0%}" * bool(r.found),
        ]
        for name, r in zip(runs, ends, strict=True)
    )
    return common.table(["trainer", "objective", "samples over", "ms", "mislabelled found"], rows)


def class_pairs() -> str:
    trainers = {"FLAdam": ours} | {
        f"Cooper SGD {rate:g}": partial(with_cooper, dual_lr=rate) for rate in (1e-6, 1e-5, 1e-4)
    }
    builders = [many.class_pairs_unconstrained] + [many.class_pairs] * len(trainers)
    adam, *seconds = race(builders, [plain_adam, *trainers.values()], 300, 50)
    rows = []
    for (name, trainer), own in zip(trainers.items(), seconds, strict=True):
        runs = [train(many.class_pairs, trainer, seed) for seed in (10, 11, 12)]
        loss, violation = np.median([(scores[-1], h[-1]) for scores, h, _ in runs], 0)
        rows.append([name, f"{loss:.3f}", f"{violation:.2f}", f"{own / adam:.2f}"])
    return common.table(["trainer", "loss", "violation", "step, over plain Adam's"], rows)


if __name__ == "__main__":
    parts = [against_cooper, against_adam, against_torchjd, multiplier_solve, memory]
    common.main("performance.md", [*parts, class_pairs, each_sample])
