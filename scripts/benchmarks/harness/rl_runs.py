"""Runs of the safe RL benchmarks: what is kept of each, and how they are shown."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import safe_sb3
from harness import common
from helpers.rollouts import MIN_EPISODES, Collector
from helpers.safe_tasks import COST_LIMITS
from safe_ppo import Progress

Run = dict[str, Any]
Runs = dict[tuple[str, str], list[Run]]  # by task and method, with one for each seed
NEW_EPISODES = 40  # on which the policy that a run ends on is judged
POINTS = 40  # of a learning curve
COLUMNS = {
    "return": "final return",
    "cost": "final cost",
    "excess": "summed excess cost",
    "new return": "return handed over",
    "new cost": "cost handed over",
}


def summary(task: str, progress: Sequence[Progress], new_totals: Sequence[float]) -> Run:
    """`new_totals` are the mean return and cost on new episodes."""
    steps, returns, costs = np.array(progress).T
    is_final = steps > 0.9 * steps.max()
    blocks = np.array_split(np.array(progress), min(POINTS, len(progress)))
    return {
        "return": returns[is_final].mean(),
        "cost": costs[is_final].mean(),
        "excess": (costs - COST_LIMITS[task]).clip(0).sum(),
        "new return": new_totals[0],
        "new cost": new_totals[1],
        "curve": [block.mean(0).tolist() for block in blocks],
    }


def sb3_run(model: Any, task: str, seed: int, steps: int) -> Run:
    """Train a Stable-Baselines3 model, with progress as the example's own loop measures it."""
    running_costs = np.zeros(model.n_envs)
    episodes = []
    progress = []
    counted = 0

    def note(variables: dict[str, Any], _: object) -> bool:
        nonlocal counted
        for at, info in enumerate(variables["infos"]):
            running_costs[at] += info["cost"]
            if "episode" in info:
                episodes.append((info["episode"]["r"], running_costs[at]))
                running_costs[at] = 0
        if model.num_timesteps % Collector.size == 0:
            latest = episodes[-max(len(episodes) - counted, MIN_EPISODES) :]
            progress.append(Progress(model.num_timesteps, *np.mean(latest, 0)))
            counted = len(episodes)
        return True

    model.learn(steps // Collector.size * Collector.size, note)
    env = safe_sb3.environments(task, seed + 500)
    [row] = model.check(env, episodes=NEW_EPISODES).rows()
    each = NEW_EPISODES // env.num_envs
    returns = [own[:each] for own in env.env_method("get_episode_rewards")]
    return summary(task, progress, [np.mean(returns), row["value"]])


def compared(
    run: Callable[[str, str, int, int], Run],
    tasks: Sequence[str],
    peers: Iterable[str],
    ours: Iterable[str],
    seeds: range,
    steps: int,
) -> Runs:
    """Return `run(task, method, seed, steps)` for each of them, from its file if it is there."""
    runs: Runs = {}
    for file, methods in {"safe_rl_peers": peers, "safe_rl_runs": ours}.items():
        cases = [(task, method) for method in methods for task in tasks]
        jobs = {case: [(*case, seed, steps) for seed in seeds] for case in cases}
        results = common.run_once(file, run, [job for own in jobs.values() for job in own])
        runs |= {case: [results[job] for job in own] for case, own in jobs.items()}
    return runs


def short_name(task: str) -> str:
    return task.removeprefix("Safety").split("-")[0]


def table(runs: Runs) -> str:
    def cell(own: list[Run], key: str) -> str:
        if key not in own[0]:
            return ""
        values = [run[key] for run in own]
        return f"{np.mean(values):.0f} ({', '.join(f'{value:.0f}' for value in values)})"

    rows = [
        [short_name(task), method, *(cell(own, key) for key in COLUMNS)]
        for (task, method), own in sorted(runs.items(), key=lambda each: each[0][0])
    ]
    return common.table(["task", "update", *COLUMNS.values()], rows)


def plot_curves(runs: Runs, file: str) -> None:
    """Draw each seed's return and cost, in its method's colour."""
    tasks = list(dict.fromkeys(task for task, _ in runs))
    methods = list(dict.fromkeys(method for _, method in runs))
    figure = Figure(figsize=(10, 0.4 + 2.8 * len(tasks)), layout="constrained")
    panels = dict(zip(tasks, figure.subplots(len(tasks), 2, squeeze=False), strict=True))
    lines = {}
    for (task, method), own in runs.items():
        for run in own:
            steps, *measures = np.array(run["curve"]).T
            for axes, values in zip(panels[task], measures, strict=True):
                [lines[method]] = axes.plot(steps / 1000, values, c=f"C{methods.index(method)}")
    for task, (left, right) in panels.items():
        limit = COST_LIMITS[task]
        left.set(title=f"{short_name(task)}: episode return", xlabel="thousand steps")
        right.set(title="episode cost (limit dashed)", xlabel="thousand steps", ylim=(0, 4 * limit))
        right.axhline(limit, c="0.4", ls="--")
    figure.legend(lines.values(), lines.keys(), loc="outside upper center", ncols=4)
    common.save(figure, file)
