"""FLAdam against the peers' 17 settings, and under other rates, schedules and units."""

import os
from collections.abc import Iterator
from dataclasses import replace
from functools import cache

import common
import numpy as np
from matplotlib.figure import Figure
from tasks import BENCHMARK, FURTHER, TASKS, Task
from trainers import PEERS, Run, ours, train

OURS, SEEDS, FEASIBLE = "FLAdam", range(3), 0.1


def run(task: str, setting: str, seed: int) -> Run:
    return train(TASKS[task], PEERS.get(setting, ours), seed)


@cache
def grid() -> dict[tuple, Run]:
    """With REUSE_PEERS=1, the peers' runs are those saved by the last call."""
    jobs = [(task, setting, seed) for task in TASKS for setting in (OURS, *PEERS) for seed in SEEDS]
    reuse = os.environ.get("REUSE_PEERS") == "1"
    return common.run_all("training", run, jobs, keep=lambda job: reuse and job[1] != OURS)


def summary(runs: list[Run]) -> np.ndarray:
    """Medians over seeds: final objective, final violation, mean violation."""
    rows = [(objectives[-1], h[-1], np.maximum(h, 0).mean()) for objectives, h, _ in runs]
    return np.median(rows, 0)


def result(task: str, setting: str) -> np.ndarray:
    return summary([grid()[task, setting, seed] for seed in SEEDS])


def tuned(task: str) -> str:
    """The feasible setting with the lowest objective; failing that, the least violated."""
    return min(PEERS, key=lambda s: (max(result(task, s)[1], FEASIBLE), result(task, s)[0]))


def cell(numbers: np.ndarray) -> str:
    return "{:.4g} / {:.2f} / {:.2f}".format(*numbers).replace("-0.00", "0.00")


def against_tuned(tasks: dict[str, Task]) -> str:
    def rows() -> Iterator[list[str]]:
        for task in tasks:
            mine, theirs = result(task, OURS), result(task, tuned(task))
            ratios = f"{mine[0] / theirs[0] - 1:+.1%}", f"{mine[2] / theirs[2]:.2f}"
            yield [task, cell(mine), tuned(task), cell(theirs), *ratios]

    header = [
        "task",
        OURS,
        "tuned peer",
        "its result",
        "our objective",
        "our mean violation, as a ratio",
    ]
    return common.table(header, rows())


def five_tasks() -> str:
    figure = Figure(figsize=(13, 5.4), layout="constrained")
    for (top, bottom), task in zip(figure.subplots(2, 5).T, BENCHMARK, strict=True):
        best = result(task, tuned(task))[0]
        for family in ("Cooper SGD", "Cooper nuPI", "humancompatible"):
            points = np.array([result(task, s) for s in PEERS if s.startswith(family)])
            top.plot(points[:, 1], points[:, 0], "o", ms=4, label=family)
        top.plot(*result(task, OURS)[1::-1], "k*", ms=11, label=OURS)
        top.axvline(FEASIBLE, c="0.5", ls="--")
        top.set(
            title=task, xlabel="final violation", xlim=(-0.3, 0.6), ylim=(0.9 * best, 1.2 * best)
        )
        for setting, label, colour in ((tuned(task), "tuned peer", "C3"), (OURS, OURS, "k")):
            curve = np.median([grid()[task, setting, seed][1] for seed in SEEDS], 0)
            bottom.plot(range(100, 1501, 100), curve, c=colour, label=label)
        bottom.set(xlabel="step")
    for axes, label in ((figure.axes[0], "final objective"), (figure.axes[5], "violation")):
        axes.set_ylabel(label)
        axes.legend(fontsize=8)
    common.save(figure, "training")
    return against_tuned(BENCHMARK)


def further_tasks() -> str:
    return against_tuned(FURTHER)


def single_settings() -> str:
    def score(setting: str) -> tuple[int, float]:
        results = [(result(task, setting), result(task, tuned(task))) for task in BENCHMARK]
        misses = sum(mine[1] > FEASIBLE for mine, _ in results)
        return misses, float(np.mean([mine[0] / best[0] for mine, best in results]))

    chosen = [min((s for s in PEERS if s.startswith(p)), key=score) for p in ("Cooper", "human")]
    rows = ([task, *(cell(result(task, s)) for s in (OURS, *chosen))] for task in TASKS)
    return common.table(["task", OURS, *chosen], rows)


def run_varied(
    name: str, lr: float, schedule: str, loss_unit: float, unit: float, seed: int
) -> Run:
    task = BENCHMARK[name]

    def scaled(*arguments: object) -> tuple:
        loss, ineq = (task.for_torch_fl or task.evaluate)(*arguments)
        return loss * loss_unit, ineq / (1 / unit)

    return train(replace(task, for_torch_fl=scaled), ours, seed, lr, schedule)


def rates_and_schedules() -> str:
    """Ten seeds for each rate and schedule: two on each of the five tasks."""
    variations = [(lr, s) for lr in (1e-3, 3e-3, 1e-2) for s in ("constant", "cosine", "warm-up")]
    jobs = {
        v: [(list(BENCHMARK)[seed // 2], *v, 1, 1, seed) for seed in range(10)] for v in variations
    }
    results = common.run_all("rates", run_varied, sum(jobs.values(), []))
    rows = []
    for variation, own in jobs.items():
        objectives = [results[job][0][-1] / result(job[0], tuned(job[0]))[0] for job in own]
        violations = [results[job][1][-1] for job in own]
        rows.append(
            [
                *variation,
                *(f"{np.median(v):.2f}, {np.max(v):.2f}" for v in (objectives, violations)),
            ]
        )
    header = [
        "lr",
        "schedule",
        "objective over the tuned peer's: median, worst",
        "violation: median, worst",
    ]
    return common.table(header, rows)


def units() -> str:
    variations = {
        "constraints × 1e-3": (1, 1e-3),
        "constraints × 1e3": (1, 1e3),
        "loss × 256": (256, 1),
    }
    jobs = [(task, 3e-3, "cosine", *pair, 0) for task in BENCHMARK for pair in variations.values()]
    results = common.run_all("units", run_varied, jobs)
    rows = (
        [
            task,
            cell(summary([grid()[task, OURS, 0]])),
            *(cell(summary([results[j]])) for j in jobs if j[0] == task),
        ]
        for task in BENCHMARK
    )
    return common.table(["task, seed 0", "as stated", *variations], rows)


if __name__ == "__main__":
    common.main(
        "benchmarks.md", [five_tasks, single_settings, further_tasks, rates_and_schedules, units]
    )
