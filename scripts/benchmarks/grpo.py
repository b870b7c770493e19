"""FLGRPOTrainer on tiny tasks, beside TRL under sweeps of fixed weights and of dual rates."""

import itertools
import tempfile
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import torch
import transformers
import trl
from harness import common
from matplotlib.figure import Figure
from problems import policies
from problems.policies import TASKS, Task

from torch_fl.trl import FLGRPOTrainer

SEEDS = range(10, 20)  # the defaults were chosen on seeds below 10
WEIGHTS = {
    "length": [[0.3, 0.6, 0.8, 1, 1.2, 1.4, 1.7, 2, 3]],
    "length and format": [[2, 4, 5, 5.5, 6, 9], [0.5, 1.5, 4]],
    "price": [[0.3, 0.5, 0.6, 0.7, 0.75, 0.8, 0.9, 1.2, 2]],
    "KL": [[0.3, 0.5, 0.7, 0.8, 0.9, 1, 1.2, 1.5, 2]],
    "entropy": [[0.2, 0.3, 0.4, 0.5, 0.55, 0.6, 0.7, 1, 2]],
}
DUAL_RATES = (0.0003, 0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 0.5, 1, 3, 10, 30, 100, 300, 1000)
SLACK = 0.05  # of a limit
OFF = 1e-12  # TRL measures the KL and adds the entropy only under a weight that is not 0


def sides(task: Task) -> list[tuple[Any, int, float]]:
    pairs = (1, task.at_most), (-1, task.at_least)
    return [(key, sign, limit) for sign, own in pairs for key, limit in own.items()]


class Weighed(transformers.TrainerCallback):
    """A weight on each measure over its limit, which ascends at `rate`."""

    def __init__(self, task: Task, weights: list[float], rate: float) -> None:
        self.sides, self.weights, self.rate = sides(task), np.array(weights, float), rate
        self.trainer: Any = None

    def on_step_begin(self, *_: Any, **__: Any) -> None:
        for at, ((key, sign, limit), w) in enumerate(zip(self.sides, self.weights, strict=True)):
            if key in ("kl", "entropy"):
                setattr(self.trainer, "beta" if key == "kl" else "entropy_coef", w + OFF)
            else:
                self.trainer.reward_weights[at + 1] = -sign * w / limit

    def on_step_end(self, *_: Any, **__: Any) -> None:
        logged, names = self.trainer._metrics["train"], self.trainer.reward_func_names
        for at, (key, sign, limit) in enumerate(self.sides):
            mean = logged[key if key in ("kl", "entropy") else f"rewards/{names[at + 1]}/mean"][-1]
            step = np.nan_to_num(self.rate * sign * (mean / limit - 1))
            self.weights[at] = max(self.weights[at] + step, 0)


def length(completion_ids: list[list[int]], **_: Any) -> list[float]:
    return [float(len(ids)) for ids in completion_ids]


def ours(task: Task, folder: Path, **options: Any) -> Any:
    limits = {"at_most": task.at_most, "at_least": task.at_least}
    return policies.trainer(FLGRPOTrainer, task, folder, limits, **options)


def theirs(task: Task, folder: Path, weights: list[float], rate: float, **options: Any) -> Any:
    keys, weighed = [side[0] for side in sides(task)], Weighed(task, weights, rate)
    costs = [length if key == "length" else key for key in keys if key not in ("kl", "entropy")]
    options |= {"beta": OFF * ("kl" in keys), "entropy_coef": OFF * ("entropy" in keys)}
    given = {"reward_funcs": [task.reward, *costs], "callbacks": [weighed]}
    weighed.trainer = policies.trainer(trl.GRPOTrainer, task, folder, given, **options)
    return weighed.trainer


def run(name: str, setting: str, seed: int) -> list[float]:
    """The reward, then how far each measure is outside, as a share of its limit."""
    task = TASKS[name]
    kind, *numbers = setting.split()
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        if kind == "ours":
            trainer = ours(task, Path(folder), seed=seed)
        elif kind == "weight":
            trainer = theirs(task, Path(folder), [*map(float, numbers)], 0, seed=seed)
        else:
            start = [0.0] * len(sides(task))
            trainer = theirs(task, Path(folder), start, float(numbers[-1]), seed=seed)
        trainer.train()
    means = policies.measured(trainer.model, task, seed)
    return [means[task.reward], *(sign * (means[key] / at - 1) for key, sign, at in sides(task))]


def sweep(name: str) -> dict[str, list[float]]:
    settings = ["weight " + " ".join(map(str, own)) for own in itertools.product(*WEIGHTS[name])]
    settings += [f"dual rate {rate}" for rate in DUAL_RATES]
    found = common.run_once("grpo_sweeps", run, [(name, own, SEEDS[0]) for own in settings])
    return {setting: found[name, setting, SEEDS[0]] for setting in settings}


def tiny_tasks() -> str:
    found = common.run_all("grpo", run, [(name, "ours", seed) for name in TASKS for seed in SEEDS])
    figure, rows = Figure(figsize=(13, 3.3), layout="constrained"), []
    for axes, (name, task) in zip(figure.subplots(1, len(TASKS)), TASKS.items(), strict=True):
        mine, peers = np.array([found[name, "ours", seed] for seed in SEEDS]), sweep(name)
        reward, outside = np.median(mine[:, 0]), mine[:, 1:]
        row = [name, (np.abs(outside) <= SLACK).all(1).sum(), f"{outside.max():+.1%}"]
        row += [f"{reward:.3f}", f"{task.best:.3f}"]
        for kind, marker, colour in (("weight", "o", "0.55"), ("dual rate", "s", "C1")):
            own = {setting: run for setting, run in peers.items() if setting.startswith(kind)}
            inside = [(run[0], setting) for setting, run in own.items() if max(run[1:]) <= SLACK]
            best, setting = max(inside, default=(0, ""))
            row.append(f"{best:.3f} ({setting.removeprefix(kind).strip()})" if inside else "none")
            _scatter(axes, np.array([*own.values()]), marker, colour, f"a {kind}")
        _scatter(axes, mine, "*", "C0", "FLGRPOTrainer, on ten seeds")
        axes.axvline(0, c="k", ls="--", lw=1)
        axes.set(title=name, xlabel="outside the worst limit, %")
        rows.append(row)
    figure.axes[0].set_ylabel("reward")
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
    common.save(figure, "grpo")
    header = ["task", f"within 5%, of {len(SEEDS)}", "farthest outside", "our reward", "optimum"]
    return common.table([*header, "best weight", "best dual rate"], rows)


def _scatter(axes: Any, runs: np.ndarray, marker: str, colour: str, label: str) -> None:
    axes.plot(100 * runs[:, 1:].max(1), runs[:, 0], marker, c=colour, mfc="none", label=label)


def step_time() -> str:
    """TRL's trainer gets the same measures as rewards. The two take turns."""
    torch.set_num_threads(1)

    def seconds(trainer: Any) -> float:
        start = time.perf_counter()
        trainer.train()
        return time.perf_counter() - start

    rows = []
    with tempfile.TemporaryDirectory() as name, warnings.catch_warnings(action="ignore"):
        for label, task in TASKS.items():
            given, idle = (task, Path(name)), [0.0] * len(sides(task))
            options = {"max_steps": 20, "learning_rate": 1e-4}  # so that lengths stay alike
            pairs = (
                (theirs(*given, idle, 0, **options), ours(*given, **options)) for _ in range(7)
            )
            plain, own = np.array([[*map(seconds, pair)] for pair in pairs]).T
            rows.append([label, f"{50 * np.median(plain):.0f}", f"{np.median(own / plain):.2f}"])
    return common.table(["task", "TRL's step, ms", "ours, ratio"], rows)


if __name__ == "__main__":
    common.main("benchmarks-applications.md", [tiny_tasks, step_time])
