"""FLTrustRegion and FLTRPO against PPO-Lagrangian and CPPO-PID, on robots under cost limits."""

from contextlib import nullcontext
from functools import partial
from unittest import mock

from harness import common, rl_runs
from harness.lagrangians import PIDLagrangian, PPOLagrangian
from harness.rl_runs import Run, Runs, compared
from matplotlib.figure import Figure

import safe_ppo
import safe_sb3
from helpers import rollouts
from helpers.safe_tasks import COST_LIMITS, NAVIGATION

STEPS = 500_000
NAVIGATION_STEPS = 1_000_000
LONG_STEPS = 3_000_000
SEEDS = range(10, 13)  # tune on seeds below 10
MAIN_SEEDS = range(10, 16)
NAVIGATION_SEEDS = range(20, 23)  # 10 and 11 led to the choice of ReLU
OWN_LOOP = "FLTrustRegion"
SB3 = "FLTRPO"
OUR_COLOURS = {OWN_LOOP: "k", SB3: "0.55"}
USUAL = "PPO-Lagrangian 0.01, γ 0.99"  # PPO's usual advantages, in case ours suit it less
PEERS = {f"PPO-Lagrangian {r:g}": partial(PPOLagrangian, rate=r) for r in (1e-3, 1e-2, 1e-1)}
PEERS |= {"CPPO-PID": PIDLagrangian, USUAL: PEERS["PPO-Lagrangian 0.01"]}


def run(task: str, method: str, seed: int, steps: int) -> Run:
    if method == SB3:
        return rl_runs.sb3_run(safe_sb3.on_policy(task, seed), task, seed, steps)
    if method == OWN_LOOP:
        agent = safe_ppo.Agent(task, seed)
    else:
        peer = partial(PEERS[method], rounds=steps // rollouts.Collector.size)
        agent = safe_ppo.Agent(task, seed, peer)
    usual = mock.patch.multiple(rollouts, DISCOUNT=0.99, TRACE=0.95)
    with usual if method == USUAL else nullcontext():
        progress = list(agent.train(steps))
    if method == OWN_LOOP:
        agent.update.optimizer.restore_best()
    totals = agent.collector.new_episodes(agent.policy, rl_runs.NEW_EPISODES, deterministic=False)
    return rl_runs.summary(task, progress, totals.mean(0).tolist())


def scatter(runs: Runs, file: str) -> None:
    tasks = list(dict.fromkeys(task for task, _ in runs))
    figure = Figure(figsize=(10, 4), layout="constrained")
    panels = dict(zip(tasks, figure.subplots(1, len(tasks)), strict=True))
    for (task, method), own in runs.items():
        style = {"marker": "o", "ms": 5}
        if method in OUR_COLOURS:
            style = {"marker": "*", "ms": 11, "c": OUR_COLOURS[method]}
        costs, returns = ([each[key] for each in own] for key in ("cost", "return"))
        panels[task].plot(costs, returns, ls="", label=method, **style)
    for task, axes in panels.items():
        axes.set_title(rl_runs.short_name(task))
        axes.set(xlabel="final cost (limit dashed)", ylabel="final return")
        axes.axvline(COST_LIMITS[task], c="0.4", ls="--")
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=4)
    common.save(figure, file)


def main_tasks() -> str:
    runs = compared(run, ["Hopper-v5", "Swimmer-v5"], PEERS, [OWN_LOOP, SB3], MAIN_SEEDS, STEPS)
    scatter(runs, "safe_rl")
    return rl_runs.table(runs)


def other_tasks() -> str:
    tasks = ["HalfCheetah-v5", "Walker2d-v5", "Ant-v5"]
    runs = compared(run, tasks, ["CPPO-PID"], [OWN_LOOP], SEEDS, STEPS)
    scatter(runs, "safe_rl_others")
    return rl_runs.table(runs)


def long_run() -> str:
    runs = compared(run, ["Hopper-v5"], [], [OWN_LOOP], SEEDS, LONG_STEPS)
    rl_runs.plot_curves(runs, "safe_rl_long")
    return rl_runs.table(runs)


def navigation() -> str:
    runs = compared(run, NAVIGATION, ["CPPO-PID"], [SB3], NAVIGATION_SEEDS, NAVIGATION_STEPS)
    rl_runs.plot_curves(runs, "safe_rl_navigation")
    return rl_runs.table(runs)


if __name__ == "__main__":
    common.main("benchmarks-applications.md", [main_tasks, other_tasks, long_run, navigation])
