"""FLAdam against each task's tuned peer, with all scores taken after `enforce`."""

import json
import re
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
from harness import common, peers
from harness.trainers import Shipped, ours, ship
from problems import applications, hard_tasks
from problems.tasks import TASKS
from problems.workloads import WORKLOADS

SEEDS = (10, 11, 12)  # the defaults were chosen on seeds below 10
TUNED_ON = TASKS | WORKLOADS | hard_tasks.HARD | applications.APPLICATIONS
HELD_OUT = hard_tasks.HELD_OUT | applications.HELD_OUT
EVERY = TUNED_ON | HELD_OUT
MODES = {"default": ours, "no probes": partial(ours, probes=False)}
FIVE = list(TASKS)[:5]
LEVEL, FAR = 1.02, 1.1  # of the tuned peer's score
CHOICES = Path(__file__).parent / "harness" / "tuned_peers.json"


def run(task: str, setting: str, seed: int) -> Shipped:
    return ship(EVERY[task], MODES.get(setting) or peers.peer(setting), seed)


def tuned(path: Path, cases: list[str], function: Any, grid: list[str], **search: int) -> dict:
    """Each case's best setting, its runs, and each setting's first score. New cases are tuned."""
    choices = json.loads(path.read_text()) if path.exists() else {}
    for case in (case for case in cases if case not in choices):

        def runs(pairs: list[tuple[str, int]], case: str = case) -> dict:
            jobs = [(case, *pair) for pair in pairs]
            found = common.run_all(path.stem, function, jobs, lambda job: job[0] == case)
            return {job[1:]: found[job] for job in jobs}

        best, each = peers.search(runs, grid, SEEDS, **search)
        grid_scores = {name: common.rounded(own[0][0]) for name, own in each.items()}
        choices[case] = {"best": best, "runs": common.rounded(each[best]), "grid": grid_scores}
        lines = (f"{json.dumps(name)}: {json.dumps(own)}" for name, own in choices.items())
        path.write_text("{\n" + ",\n".join(lines) + "\n}\n")
    return choices


@cache
def theirs() -> dict[str, Any]:
    # Its features die at all the usual rates, and the search cannot cross such a plateau.
    tuned(CHOICES, ["dictionary"], run, peers.FIRST_GRID + peers.LOW_RATES)
    return tuned(CHOICES, list(EVERY), run, peers.FIRST_GRID)


@cache
def mine() -> dict[tuple, Shipped]:
    jobs = [(task, mode, seed) for task in EVERY for mode in MODES for seed in SEEDS]
    return common.run_all("training", run, jobs)


def median(task: str, mode: str | None = None) -> np.ndarray:
    """Over seeds, of our runs in that mode or of the tuned peer's."""
    return np.median([mine()[task, mode, s] for s in SEEDS] if mode else theirs()[task]["runs"], 0)


def cell(numbers: Any) -> str:
    return "{:.4g} / {:.2f}".format(*numbers).replace("-0.00", "0.00")


def gap(score: float, peers_score: float) -> str:
    """A score is infinite where `enforce` could not meet the bounds."""
    if np.isinf([score, peers_score]).any():
        return "fails" if np.isinf(score) else "no peer is feasible"
    return re.sub(r"^[+-](?=0\.0%)", "", f"{score / peers_score - 1:+.1%}")


def _against_tuned(tasks: dict) -> str:
    rows = []
    for task in tasks:
        gaps = (gap(median(task, mode)[0], median(task)[0]) for mode in MODES)
        peer = theirs()[task]["best"], cell(median(task))
        rows.append([task, cell(median(task, "default")), *peer, *gaps])
    header = ["task", "FLAdam", "tuned peer", "its result", "our score", "without probes"]
    return common.table(header, rows)


def tuned_on() -> str:
    return _against_tuned(TUNED_ON)


def held_out() -> str:
    return _against_tuned(HELD_OUT)


def counts() -> str:
    def first_scores(setting: str) -> dict[str, float]:
        return {task: theirs()[task]["grid"][setting] for task in EVERY}

    def row(label: str, scores: dict[str, float], marks: dict[str, float]) -> list[Any]:
        level = {task for task, own in scores.items() if own <= LEVEL * marks[task] and own < 1e300}
        far = sum(not (own <= FAR * marks[task] and own < 1e300) for task, own in scores.items())
        return [label, *(len(level & set(own)) for own in (TUNED_ON, HELD_OUT, EVERY)), far]

    marks = {task: median(task)[0] for task in EVERY}
    rows = [row(f"ours, {m}", {task: median(task, m)[0] for task in EVERY}, marks) for m in MODES]
    marks = {task: theirs()[task]["runs"][0][0] for task in EVERY}
    singles = [row(f"{name}, one seed", first_scores(name), marks) for name in peers.FIRST_GRID]
    for family in ("Cooper", "ALM", "PBM", "penalty"):
        rows.append(max((r for r in singles if r[0].startswith(family)), key=lambda r: r[3]))
    sets = {"tuned on": TUNED_ON, "held out": HELD_OUT, "all": EVERY}
    header = [f"within 2%: {name}, of {len(own)}" for name, own in sets.items()]
    return common.table(["one setting for all tasks", *header, "over 10%, or fails"], rows)


def run_varied(
    name: str, lr: float, schedule: str, loss_unit: float, unit: float, seed: int
) -> Shipped:
    task = TASKS[name]

    def scaled(*arguments: object) -> tuple:
        loss, ineq = (task.for_torch_fl or task.evaluate)(*arguments)
        return loss * loss_unit, ineq / (1 / unit)

    return ship(replace(task, for_torch_fl=scaled, lr=lr, schedule=schedule), ours, seed)


def rates_and_schedules() -> str:
    """Five runs for each rate and schedule: the first five tasks, each on another seed."""
    variations = [(lr, s) for lr in (1e-3, 3e-3, 1e-2) for s in ("constant", "cosine", "warm-up")]
    jobs = {v: [(task, *v, 1, 1, 10 + k) for k, task in enumerate(FIVE)] for v in variations}
    results = common.run_all("rates", run_varied, sum(jobs.values(), []))
    rows = []
    for variation, own in jobs.items():
        scores = [results[job][0] / median(job[0])[0] for job in own]
        violations = [results[job][1] for job in own]
        spreads = (f"{np.median(v):.2f}, {np.max(v):.2f}" for v in (scores, violations))
        rows.append([*variation, *spreads])
    header = ["lr", "schedule", "score over the tuned peer's: median, worst"]
    return common.table([*header, "violation: median, worst"], rows)


def units() -> str:
    variations = {
        "as stated": (1, 1),
        "constraints × 1e-3": (1, 1e-3),
        "constraints × 1e3, loss × 256": (256, 1e3),
    }
    jobs = [(task, 3e-3, "cosine", *v, SEEDS[0]) for task in FIVE for v in variations.values()]
    results = common.run_all("units", run_varied, jobs)
    rows = ([task, *(cell(results[job]) for job in jobs if job[0] == task)] for task in FIVE)
    return common.table(["task", *variations], rows)


if __name__ == "__main__":
    common.main("benchmarks.md", [counts, tuned_on, held_out, rates_and_schedules, units])
