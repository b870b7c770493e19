"""Untuned `Lagrangian` on other optimizers, against an augmented Lagrangian tuned for each."""

import os
from collections.abc import Callable
from functools import partial
from itertools import product

import numpy as np
import torch
from harness import common
from harness.peers import Setting
from harness.trainers import Shipped, enforced
from problems.tasks import TASKS
from torch import Tensor, optim
from training import CHOICES, FAR, LEVEL, SEEDS, cell, gap, tuned

import torch_fl

OURS, STEPS = "Lagrangian", 800
NAMES = ["parity", "class loss", "weight norm", "minority error"]
PENALTIES = {"ascent": 0, "augmented": 30}  # ρ over α
GRID = [str(Setting(kind, (10.0**power,))) for kind in PENALTIES for power in range(-5, 1)]


def muon_and_adamw(params: list[Tensor]) -> list[optim.Optimizer]:
    matrices, rest = ([p for p in params if (p.dim() == 2) == side] for side in (True, False))
    return [optim.Muon(matrices, 0.01, weight_decay=0), optim.AdamW(rest, 3e-3, weight_decay=0)]


def lion(params: list[Tensor]) -> list[optim.Optimizer]:
    from lion_pytorch import Lion

    return [Lion(params, 1e-3)]


def schedule_free(params: list[Tensor]) -> list[optim.Optimizer]:
    from schedulefree import AdamWScheduleFree

    (optimizer := AdamWScheduleFree(params, 0.01, warmup_steps=20)).train()
    return [optimizer]


def eight_bit(params: list[Tensor]) -> list[optim.Optimizer]:
    os.environ["HF_HUB_OFFLINE"] = "1"  # or its import looks for kernels on the hub
    from bitsandbytes.optim import Adam8bit

    return [Adam8bit(params, 3e-3, min_8bit_size=1024)]


OPTIMIZERS: dict[str, Callable[[list[Tensor]], list[optim.Optimizer]]] = {
    "SGD": lambda params: [optim.SGD(params, 0.2)],
    "SGD, momentum": lambda params: [optim.SGD(params, 0.05, 0.9)],
    "Muon and AdamW": muon_and_adamw,
    "Lion": lion,
    "RMSprop": lambda params: [optim.RMSprop(params, 2e-3)],
    "Adafactor": lambda params: [optim.Adafactor(params, 0.03)],
    "schedule-free": schedule_free,
    "8-bit Adam": eight_bit,
}


class Augmented:
    def __init__(self, name: str) -> None:
        kind, (self.rate,) = Setting.named(name)
        self.penalty, self.multipliers = PENALTIES[kind] * self.rate, torch.zeros(())

    def __call__(self, loss: Tensor, ineq: Tensor) -> Tensor:
        self.multipliers = (self.multipliers + self.rate * ineq.detach()).relu()
        return loss + (self.multipliers + self.penalty * ineq.detach()).relu() @ ineq


def run(case: str, setting: str, seed: int) -> Shipped:
    """A case is `optimizer: task`."""
    torch.manual_seed(seed)
    name, task = case.split(": ")
    work = TASKS[task]()
    unit = 1e4 if task == "minority error" else 1  # SGD's rate is for a loss near 1
    optimizers = OPTIMIZERS[name](work.groups[0]["params"])
    merit = torch_fl.Lagrangian(optimizers) if setting == OURS else Augmented(setting)
    decay = partial(optim.lr_scheduler.CosineAnnealingLR, T_max=STEPS)
    schedulers = [] if name == "schedule-free" else list(map(decay, optimizers))
    for _ in range(STEPS):
        loss, values = work.evaluate(work.draw())
        if not (loss + values.sum()).isfinite():
            return Shipped(np.inf, np.inf)
        merit(loss / unit, ineq=values / unit).backward()
        for optimizer in optimizers:
            try:
                optimizer.step()
            except ValueError:  # ours has found a NaN in the gradient
                return Shipped(np.inf, np.inf)
            optimizer.zero_grad()
        for scheduler in schedulers:
            scheduler.step()
    if name == "schedule-free":
        optimizers[0].eval()
    return enforced(work, optimizers)


CASES = [f"{name}: {task}" for name in OPTIMIZERS for task in NAMES]


def theirs() -> dict:
    return tuned(CHOICES.with_name("tuned_ascents.json"), CASES, run, GRID, finalists=2)


def other_optimizers() -> str:
    peers, runs = theirs(), common.run_all("optimizers", run, [*product(CASES, [OURS], SEEDS)])
    rows, ratios = [], []
    for case in CASES:
        own = np.median([runs[case, OURS, seed] for seed in SEEDS], 0)
        peer = np.median(peers[case]["runs"], 0)
        ratios.append(own[0] / peer[0])
        result = cell(own), peers[case]["best"], cell(peer), gap(own[0], peer[0])
        rows.append([*case.split(": "), *result])
    header = ["optimizer", "task", OURS, "tuned peer, α", "its result", "our score"]
    level, far = sum(r <= LEVEL for r in ratios), sum(not r <= FAR for r in ratios)
    summary = (
        f"Of these {len(CASES)}, {level} are within 2% of the peer, and {far} over 10% behind."
    )
    return f"{common.table(header, rows)}\n\n{summary}"


if __name__ == "__main__":
    common.main("benchmarks.md", [other_optimizers])
