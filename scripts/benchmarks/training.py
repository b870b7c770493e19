"""FLAdam against the best of the peers' 28 settings, and under other rates, schedules and units."""

import json
import os
from dataclasses import replace
from functools import cache, partial
from pathlib import Path

import numpy as np
from harness import common
from harness.trainers import PEERS, Run, ours, train
from problems.hard_tasks import HARD, HELD_OUT
from problems.tasks import TASKS
from problems.workloads import WORKLOADS

OURS, FEASIBLE = "FLAdam", 0.1
SEEDS = (10, 11, 12)  # the defaults were chosen on seeds below 10
EVERY = TASKS | WORKLOADS | HARD | HELD_OUT
FIVE = list(TASKS)[:5]
CHOICES = Path(__file__).parent / "harness" / "tuned_peers.json"  # a new task is tuned anew
# The setting of each family that serves the most of TASKS and WORKLOADS.
SINGLE = ["Cooper nuPI 0.1", "ALM 0.1, 1", "PBM 0.9, 0.9", "penalty 1"]


def run(task: str, setting: str, seed: int) -> Run:
    return train(EVERY[task], PEERS.get(setting, ours), seed)


def rank(score: float, violation: float) -> tuple[float, float]:
    """Feasible results come first, by their score, and then the least violated."""
    return max(violation, FEASIBLE), score


def runs(jobs: list[tuple], is_fresh: bool = False) -> dict[tuple, Run]:
    """`is_fresh` drops earlier runs. REUSE_PEERS=1 keeps those of the peers."""
    reuse = os.environ.get("REUSE_PEERS") == "1"
    keep = lambda job: not is_fresh or (reuse and job[1] != OURS)  # noqa: E731
    return common.run_all("training", run, [*dict.fromkeys(jobs)], keep)


def summary(runs: list[Run]) -> np.ndarray:
    """Medians over seeds: final score, final violation, mean violation."""
    return np.median([(scores[-1], h[-1], np.maximum(h, 0).mean()) for scores, h, _ in runs], 0)


def tune(task: str) -> str:
    """Every setting runs on one seed, and the best four on all."""
    settings = list(PEERS)
    for seeds in (SEEDS[:1], SEEDS):
        found = runs([(task, setting, seed) for setting in settings for seed in seeds])
        ranks = {s: rank(*summary([found[task, s, seed] for seed in seeds])[:2]) for s in settings}
        settings = sorted(ranks, key=ranks.get)[:4]
    return settings[0]


@cache
def tuned() -> dict[str, str]:
    runs([], is_fresh=True)
    choices = json.loads(CHOICES.read_text())
    for task in [task for task in EVERY if task not in choices]:
        choices[task] = tune(task)
        CHOICES.write_text(json.dumps(choices, indent=2) + "\n")
    return choices


@cache
def grid() -> dict[tuple, Run]:
    jobs = [(task, s, seed) for task in EVERY for s in (OURS, tuned()[task]) for seed in SEEDS]
    return runs(jobs + [(task, setting, SEEDS[0]) for task in EVERY for setting in SINGLE])


def result(task: str, setting: str, seeds: tuple[int, ...] = SEEDS) -> np.ndarray:
    return summary([grid()[task, setting, seed] for seed in seeds])


def cell(numbers: np.ndarray) -> str:
    return "{:.4g} / {:.2f} / {:.2f}".format(*numbers).replace("-0.00", "0.00")


def against_tuned() -> str:
    rows = []
    for task in EVERY:
        mine, theirs = result(task, OURS), result(task, peer := tuned()[task])
        name = f"{task} (held out)" if task in HELD_OUT else task
        rows.append([name, cell(mine), peer, cell(theirs), f"{mine[0] / theirs[0] - 1:+.1%}"])
    return common.table(["task", OURS, "tuned peer", "its result", "our score"], rows)


def run_mode(task: str, probes: bool, seed: int) -> Run:
    return train(EVERY[task], partial(ours, probes=probes), seed)


def without_probes() -> str:
    jobs = [(task, probes, seed) for task in EVERY for probes in (True, False) for seed in SEEDS]
    results = common.run_all("modes", run_mode, jobs)
    choices = json.loads(CHOICES.read_text())
    peers = runs([(task, choices[task], seed) for task in EVERY for seed in SEEDS])
    rows, counts = [], np.zeros(2, int)
    for task in EVERY:
        theirs = summary([peers[task, choices[task], seed] for seed in SEEDS])[0]
        both = [summary([results[task, mode, seed] for seed in SEEDS]) for mode in (True, False)]
        counts += (levels := [is_level(task, own, theirs) for own in both])
        if not all(levels):
            rows.append([task, *(f"{own[0] / theirs - 1:+.1%} / {own[1]:.2f}" for own in both)])
    rows.append([f"**level, of {len(EVERY)}**", *counts])
    return common.table(["task", "with probes", "without"], rows).replace("-0.00", "0.00")


def is_level(task: str, own: np.ndarray, peers_score: float) -> bool:
    return own[1] <= FEASIBLE and own[0] <= (1.5 if task.startswith("PINN") else 1.02) * peers_score


def single_settings() -> str:
    def serves(setting: str, task: str) -> bool:
        theirs = result(task, tuned()[task], SEEDS[:1])[0]
        return is_level(task, result(task, setting, SEEDS[:1]), theirs)

    counts = [sum(serves(setting, task) for task in EVERY) for setting in (OURS, *SINGLE)]
    return common.table(["", OURS, *SINGLE], [[f"tasks, of {len(EVERY)}", *counts]])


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
        scores = [results[job][0][-1] / result(job[0], tuned()[job[0]])[0] for job in own]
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
    parts = [against_tuned, without_probes, single_settings, rates_and_schedules, units]
    common.main("benchmarks.md", parts)
