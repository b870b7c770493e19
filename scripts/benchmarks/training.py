"""FLAdam against the peers' 28 settings, and under other rates, schedules and units."""

import os
from collections.abc import Iterable
from dataclasses import replace
from functools import cache

import common
import numpy as np
from matplotlib.figure import Figure
from tasks import TASKS
from trainers import PEERS, Run, ours, train
from workloads import WORKLOADS

OURS, FEASIBLE = "FLAdam", 0.1
SEEDS = (10, 11, 12)  # the defaults were chosen on seeds below 10
EVERY = TASKS | WORKLOADS
FIVE = list(TASKS)[:5]


def run(task: str, setting: str, seed: int) -> Run:
    return train(EVERY[task], PEERS.get(setting, ours), seed)


def rank(score: float, violation: float) -> tuple[float, float]:
    """Feasible results come first, by their score, and then the least violated."""
    return max(violation, FEASIBLE), score


@cache
def grid() -> dict[tuple, Run]:
    """Every peer on one seed, and each task's best four on all. REUSE_PEERS=1 keeps their runs."""
    reuse = os.environ.get("REUSE_PEERS") == "1"
    jobs = [(task, setting, SEEDS[0]) for task in EVERY for setting in PEERS]
    runs = common.run_all("training", run, jobs, keep=lambda job: reuse and job[1] != OURS)
    for task in EVERY:
        first = {setting: summary([runs[task, setting, SEEDS[0]]]) for setting in PEERS}
        best = sorted(PEERS, key=lambda setting, first=first: rank(*first[setting][:2]))[:4]
        jobs += [(task, setting, seed) for setting in best for seed in SEEDS[1:]]
        jobs += [(task, OURS, seed) for seed in SEEDS]
    return common.run_all("training", run, jobs, keep=lambda job: job[1] != OURS)


def summary(runs: list[Run]) -> np.ndarray:
    """Medians over seeds: final score, final violation, mean violation."""
    return np.median([(scores[-1], h[-1], np.maximum(h, 0).mean()) for scores, h, _ in runs], 0)


def result(task: str, setting: str, seeds: Iterable[int] = SEEDS) -> np.ndarray:
    return summary([grid()[task, setting, seed] for seed in seeds])


def tuned(task: str) -> str:
    finalists = [setting for setting in PEERS if (task, setting, SEEDS[-1]) in grid()]
    return min(finalists, key=lambda setting: rank(*result(task, setting)[:2]))


def cell(numbers: np.ndarray) -> str:
    return "{:.4g} / {:.2f} / {:.2f}".format(*numbers).replace("-0.00", "0.00")


def against_tuned() -> str:
    figure = Figure(figsize=(13, 7.6), layout="constrained")
    rows = []
    for axes, task in zip(figure.subplots(3, 5).flat, EVERY, strict=True):
        mine, theirs = result(task, OURS), result(task, tuned(task))
        rows.append(
            [task, cell(mine), tuned(task), cell(theirs), f"{mine[0] / theirs[0] - 1:+.1%}"]
        )
        for family in ("Cooper SGD", "Cooper nuPI", "ALM", "PBM", "penalty"):
            points = np.array([result(task, s, SEEDS[:1]) for s in PEERS if s.startswith(family)])
            axes.plot(points[:, 1], points[:, 0], "o", ms=4, label=family)
        own = result(task, OURS, SEEDS[:1])
        axes.plot(own[1], own[0], "k*", ms=11, label=OURS)
        axes.axvline(FEASIBLE, c="0.5", ls="--")
        low, high = sorted([own[0], theirs[0]])
        span = (0, 10 * high) if task.startswith("PINN") else (0.9 * low, 1.25 * high)
        axes.set(title=task, xlim=(-0.9, 0.9), ylim=span)
    figure.supxlabel("final violation")
    figure.supylabel("final score")
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=6)
    common.save(figure, "training")
    return common.table(["task", OURS, "tuned peer", "its result", "our score"], rows)


def single_settings() -> str:
    def served(setting: str) -> int:
        count = 0
        for task in EVERY:
            (score, violation, _), best = result(task, setting, SEEDS[:1]), tuned(task)
            slack = 1.5 if task.startswith("PINN") else 1.02
            count += violation <= FEASIBLE and score <= slack * result(task, best, SEEDS[:1])[0]
        return count

    families = ("Cooper", "ALM", "PBM", "penalty")
    chosen = [max((s for s in PEERS if s.startswith(family)), key=served) for family in families]
    settings = [OURS, *chosen]
    return common.table(["", *settings], [[f"tasks, of {len(EVERY)}", *map(served, settings)]])


def run_varied(
    name: str, lr: float, schedule: str, loss_unit: float, unit: float, seed: int
) -> Run:
    task = TASKS[name]

    def scaled(*arguments: object) -> tuple:
        loss, ineq = (task.for_torch_fl or task.evaluate)(*arguments)
        return loss * loss_unit, ineq / (1 / unit)

    return train(replace(task, for_torch_fl=scaled, lr=lr), ours, seed, schedule)


def rates_and_schedules() -> str:
    """Five runs for each rate and schedule: the first five tasks, each on another seed."""
    variations = [(lr, s) for lr in (1e-3, 3e-3, 1e-2) for s in ("constant", "cosine", "warm-up")]
    jobs = {v: [(task, *v, 1, 1, 10 + k) for k, task in enumerate(FIVE)] for v in variations}
    results = common.run_all("rates", run_varied, sum(jobs.values(), []))
    rows = []
    for variation, own in jobs.items():
        scores = [results[job][0][-1] / result(job[0], tuned(job[0]))[0] for job in own]
        violations = [results[job][1][-1] for job in own]
        spreads = (f"{np.median(v):.2f}, {np.max(v):.2f}" for v in (scores, violations))
        rows.append([*variation, *spreads])
    header = ["lr", "schedule", "score over the tuned peer's: median, worst"]
    return common.table([*header, "violation: median, worst"], rows)


def units() -> str:
    variations = {"constraints × 1e-3": (1, 1e-3), "constraints × 1e3, loss × 256": (256, 1e3)}
    jobs = [
        (task, 3e-3, "cosine", *pair, SEEDS[0]) for task in FIVE for pair in variations.values()
    ]
    results = common.run_all("units", run_varied, jobs)
    rows = (
        [
            task,
            cell(result(task, OURS, SEEDS[:1])),
            *(cell(summary([results[job]])) for job in jobs if job[0] == task),
        ]
        for task in FIVE
    )
    return common.table(["task", "as stated", *variations], rows)


if __name__ == "__main__":
    common.main("benchmarks.md", [against_tuned, single_settings, rates_and_schedules, units])
