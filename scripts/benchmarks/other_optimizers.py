"""Untuned `Lagrangian` on other optimizers, against an augmented Lagrangian tuned for each."""

import os
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from harness import common
from problems.tasks import TASKS, Workload
from torch import Tensor, optim
from training import FEASIBLE, rank

import torch_fl

OURS, STEPS, SEEDS = "Lagrangian", 800, (10, 11, 12)  # the law was tried on seeds below 10
NAMES = ["parity", "class loss", "weight norm", "minority error"]
PEERS = [(10.0**power, ratio) for power in range(-5, 1) for ratio in (0, 30)]  # α, and ρ / α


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
    def __init__(self, rate: float, ratio: float) -> None:
        self.rate, self.penalty, self.multipliers = rate, ratio * rate, torch.zeros(())

    def __call__(self, loss: Tensor, ineq: Tensor) -> Tensor:
        self.multipliers = (self.multipliers + self.rate * ineq.detach()).relu()
        return loss + (self.multipliers + self.penalty * ineq.detach()).relu() @ ineq


def run(task: str, name: str, peer: int | None, seed: int) -> tuple[float, float]:
    """The final score and violation. `peer` is a place in PEERS, or None for ours."""
    torch.manual_seed(seed)
    work: Workload = TASKS[task]()
    unit = 1e4 if task == "minority error" else 1  # SGD's rate is for a loss near 1
    optimizers = OPTIMIZERS[name](work.groups[0]["params"])
    merit = torch_fl.Lagrangian(optimizers) if peer is None else Augmented(*PEERS[peer])
    decay = partial(optim.lr_scheduler.CosineAnnealingLR, T_max=STEPS)
    schedulers = [] if name == "schedule-free" else list(map(decay, optimizers))
    for _ in range(STEPS):
        loss, values = work.evaluate(work.draw())
        if not (loss + values.sum()).isfinite():
            return np.inf, np.inf
        merit(loss / unit, ineq=values / unit).backward()
        for optimizer in optimizers:
            try:
                optimizer.step()
            except ValueError:  # ours has found a NaN in the gradient
                return np.inf, np.inf
            optimizer.zero_grad()
        for scheduler in schedulers:
            scheduler.step()
    if name == "schedule-free":
        optimizers[0].eval()
    with torch.no_grad():
        return work.judge()


def other_optimizers() -> str:
    """Every peer on one seed, and each pair's best two on all. REUSE_PEERS=1 keeps their runs."""
    reuse = os.environ.get("REUSE_PEERS") == "1"
    pairs = [(task, name) for name in OPTIMIZERS for task in NAMES]
    jobs = [(*pair, peer, SEEDS[0]) for pair in pairs for peer in range(len(PEERS))]
    runs = common.run_all("optimizers", run, jobs, lambda job: reuse and job[2] is not None)
    finalists = {
        pair: sorted(range(len(PEERS)), key=lambda k, p=pair: rank(*runs[*p, k, SEEDS[0]]))[:2]
        for pair in pairs
    }
    jobs += [(*p, k, seed) for p in pairs for k in [*finalists[p], None] for seed in SEEDS]
    runs = common.run_all("optimizers", run, [*dict.fromkeys(jobs)], lambda job: job[2] is not None)
    rows, is_near = [], []
    for task, name in pairs:
        medians = {
            k: np.median([runs[task, name, k, seed] for seed in SEEDS], 0)
            for k in [*finalists[task, name], None]
        }
        own, best = medians.pop(None), min(medians, key=lambda k, m=medians: rank(*m[k]))
        theirs, (rate, ratio) = medians[best], PEERS[best]
        if theirs[1] <= FEASIBLE:
            is_near.append(own[1] <= FEASIBLE and own[0] <= 1.03 * theirs[0])
        cells = ["{:.4g} / {:.2f}".format(*each).replace("-0.00", "0.00") for each in (own, theirs)]
        setting = f"{rate:g}, {rate * ratio:g}"
        rows.append([name, task, cells[0], setting, cells[1], f"{own[0] / theirs[0] - 1:+.1%}"])
    header = ["optimizer", "task", OURS, "tuned α, ρ", "its result", "our score"]
    summary = f"Of the {len(is_near)} pairs with a feasible peer, `Lagrangian` is feasible and"
    return f"{common.table(header, rows)}\n\n{summary} within 3% of it on {sum(is_near)}."


if __name__ == "__main__":
    common.main("benchmarks.md", [other_optimizers])
