"""torch_fl.rl against PPO-Lagrangian and CPPO-PID, on robots under a speed limit."""

import os
from collections.abc import Iterable
from contextlib import nullcontext
from functools import partial
from typing import Any
from unittest import mock

import numpy as np
from harness import common
from harness.lagrangians import PIDLagrangian, PPOLagrangian
from matplotlib.figure import Figure

import safe_ppo
import safe_sb3
from helpers import rollouts

STEPS, LONG_STEPS, LIMIT = 500_000, 3_000_000, float(safe_ppo.COST_LIMITS[0])
SEEDS, MAIN_SEEDS = range(10, 13), range(10, 16)  # tune on seeds below 10
OURS, SB3 = "FLTrustRegion", "FLTRPO"
PEERS = {f"PPO-Lagrangian {r:g}": partial(PPOLagrangian, rate=r) for r in (1e-3, 1e-2, 1e-1)}
USUAL = "PPO-Lagrangian 0.01, γ 0.99"  # PPO's usual advantages, in case ours suit it less
PEERS |= {"CPPO-PID": PIDLagrangian, USUAL: PEERS["PPO-Lagrangian 0.01"]}
OUR_COLOURS = {OURS: "k", SB3: "0.55"}
HEADER = ["task", "update", "final return", "final cost", "summed excess cost"]


def run(task: str, name: str, seed: int, steps: int = STEPS) -> list[safe_ppo.Progress]:
    if name == SB3:
        return run_sb3(task, seed, steps)
    if name == OURS:
        return list(safe_ppo.train(task, steps, seed))
    peer = partial(PEERS[name], rounds=steps // rollouts.Collector.size)
    usual = mock.patch.multiple(rollouts, DISCOUNT=0.99, TRACE=0.95)
    with usual if name == USUAL else nullcontext():
        return list(safe_ppo.train(task, steps, seed, peer))


def run_sb3(task: str, seed: int, steps: int) -> list[safe_ppo.Progress]:
    """With progress as the example's own loop measures it."""
    model, progress = safe_sb3.make_model(task, seed), []
    running, episodes, earlier, size = np.zeros(model.n_envs), [], 0, model.n_envs * model.n_steps

    def note(variables: dict[str, Any], _: object) -> bool:
        nonlocal earlier
        for at, info in enumerate(variables["infos"]):
            running[at] += info["cost"]
            if "episode" in info:
                episodes.append((info["episode"]["r"], running[at]))
                running[at] = 0
        if model.num_timesteps % size == 0:
            means = np.mean(episodes[-max(len(episodes) - earlier, 4) :], 0)
            progress.append(safe_ppo.Progress(model.num_timesteps, *means.tolist()))
            earlier = len(episodes)
        return True

    model.learn(steps // size * size, note)
    return progress


def curves(part: str, cases: Iterable[tuple], seeds: Iterable[int], steps: int = STEPS) -> dict:
    """Steps, returns and costs, by seed and rollout. REUSE_PEERS=1 keeps the peers' runs."""
    reuse = os.environ.get("REUSE_PEERS") == "1"
    jobs = {case: [(*case, seed, steps) for seed in seeds] for case in cases}
    runs = common.run_all(part, run, sum(jobs.values(), []), lambda job: reuse and job[1] in PEERS)
    return {case: np.array([runs[j] for j in own]).transpose(2, 0, 1) for case, own in jobs.items()}


def finals(found: dict[tuple, np.ndarray]) -> dict[tuple, tuple[np.ndarray, ...]]:
    """Each seed's final return, final cost and summed excess cost."""
    figures = {}
    for (task, name), (steps, returns, costs) in found.items():
        last, excess = steps[0] > 0.9 * steps.max(), (costs - LIMIT).clip(0).sum(1)
        ends = returns[:, last].mean(1), costs[:, last].mean(1)
        figures[task.removesuffix("-v5"), name] = *ends, excess
    return figures


def table(figures: dict[tuple, tuple]) -> str:
    def cell(values: np.ndarray) -> str:
        return f"{values.mean():.1f} ({', '.join(f'{value:.0f}' for value in values)})"

    return common.table(HEADER, ([*case, *map(cell, own)] for case, own in figures.items()))


def scatter(figures: dict[tuple, tuple], file: str) -> None:
    tasks = list(dict.fromkeys(task for task, _ in figures))
    figure = Figure(figsize=(10, 4), layout="constrained")
    panels = dict(zip(tasks, figure.subplots(1, len(tasks)), strict=True))
    for (task, name), (returns, costs, _) in figures.items():
        style = {"marker": "*", "ms": 11, "c": OUR_COLOURS[name]} if name in OUR_COLOURS else {}
        panels[task].plot(costs, returns, ls="", label=name, **{"marker": "o", "ms": 5} | style)
    for task, axes in panels.items():
        axes.set(title=task, xlabel="final cost (limit dashed)", ylabel="final return")
        axes.axvline(LIMIT, c="0.4", ls="--")
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=4)
    common.save(figure, file)


def plot(found: dict[tuple, np.ndarray], file: str) -> None:
    tasks = list(dict.fromkeys(task for task, _ in found))
    figure = Figure(figsize=(10, 0.4 + 2.8 * len(tasks)), layout="constrained")
    panels = dict(zip(tasks, figure.subplots(len(tasks), 2, squeeze=False), strict=True))
    for (task, name), (steps, *measures) in found.items():
        for axes, values in zip(panels[task], measures, strict=True):
            blocks = np.array_split(np.arange(values.shape[1]), 60)
            points = [(steps[0, b].mean() / 1000, values[:, b].mean()) for b in blocks]
            axes.plot(*zip(*points, strict=True), label=name)
    for task, (left, right) in panels.items():
        left.set(title=f"{task}: episode return", xlabel="thousand steps")
        right.set(title="episode cost (limit dashed)", xlabel="thousand steps", ylim=(0, 100))
        right.axhline(LIMIT, c="0.4", ls="--")
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=4)
    common.save(figure, file)


def main_tasks() -> str:
    cases = [(task, name) for task in ("Hopper-v5", "Swimmer-v5") for name in (*PEERS, OURS, SB3)]
    scatter(figures := finals(curves("safe_rl", cases, MAIN_SEEDS)), "safe_rl")
    return table(figures)


def other_tasks() -> str:
    tasks = "HalfCheetah-v5", "Walker2d-v5", "Ant-v5"
    cases = [(task, name) for task in tasks for name in ("CPPO-PID", OURS)]
    scatter(figures := finals(curves("safe_rl_others", cases, SEEDS)), "safe_rl_others")
    return table(figures)


def long_run() -> str:
    found = curves("safe_rl_long", [("Hopper-v5", OURS)], SEEDS, LONG_STEPS)
    each = found["Hopper-v5", OURS].transpose(1, 0, 2)[:, :, None]
    seeds = {("Hopper-v5", f"seed {seed}"): own for seed, own in zip(SEEDS, each, strict=True)}
    plot(seeds, "safe_rl_long")
    return table(finals(found))


if __name__ == "__main__":
    common.main("benchmarks-applications.md", [main_tasks, other_tasks, long_run])
