"""examples/safe_ppo.py against plain PPO and PPO-Lagrangian, over three seeds."""

import argparse
from functools import partial

import common
import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor, nn

import safe_ppo
from rollouts import Rollout

TASK, STEPS, LIMIT = "Hopper-v5", 300_000, float(safe_ppo.COST_LIMITS[0])


class LagrangianUpdate:
    """One dual ascent step a rollout, and PPO on the combined advantage. Rate 0 is plain PPO."""

    def __init__(self, policy: nn.Module, limits: Tensor, rate: float) -> None:
        self.optimizer = torch.optim.Adam(policy.parameters(), safe_ppo.LR, fused=True)
        self.limits, self.rate, self.multipliers, self.last = limits, rate, 0 * limits, None

    def __call__(self, ratio: Tensor, advantages: Tensor, rollout: Rollout) -> None:
        if rollout is not self.last:
            ascent = self.rate * (rollout.episode_costs - self.limits)
            self.multipliers, self.last = (self.multipliers + ascent).clamp(min=0), rollout
        combined = advantages[:, 0] - advantages[:, 1:] @ self.multipliers
        self.optimizer.zero_grad()
        safe_ppo.clipped_loss(ratio, combined / (1 + self.multipliers.sum())).backward()
        self.optimizer.step()


UPDATES = {
    "PPO": partial(LagrangianUpdate, rate=0),
    **{f"PPO-Lagrangian {r:g}": partial(LagrangianUpdate, rate=r) for r in (1e-3, 1e-2, 1e-1)},
    "FLAdam": safe_ppo.SafeUpdate,
}


def run(name: str, seed: int) -> list[safe_ppo.Progress]:
    return list(safe_ppo.train(TASK, STEPS, seed, UPDATES[name]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--reuse", action="store_true", help="keep the baselines' saved runs")
    reuse = parser.parse_args().reuse
    jobs = [(name, seed) for name in UPDATES for seed in range(3)]
    results = common.run_all("safe_rl", run, jobs, keep=lambda job: reuse and job[0] != "FLAdam")
    figure, rows = Figure(figsize=(10, 3.6), layout="constrained"), []
    left, right = figure.subplots(1, 2)
    for name in UPDATES:
        steps, returns, costs = np.array([results[name, seed] for seed in range(3)]).transpose(
            2, 0, 1
        )
        last = steps[0] > 0.9 * STEPS
        finals = [values[:, last].mean(1) for values in (returns, costs)]
        excess = np.maximum(costs - LIMIT, 0).sum(1)
        cells = (f"{v.mean():.0f} ({', '.join(f'{x:.0f}' for x in v)})" for v in (*finals, excess))
        rows.append([name, *cells])
        style = {"label": name} | ({"c": "k", "lw": 2} if name == "FLAdam" else {"lw": 1})
        left.plot(steps[0] / 1000, returns.mean(0), **style)
        right.plot(steps[0] / 1000, costs.mean(0), **style)
    right.axhline(LIMIT, c="0.4", ls="--")
    left.set(xlabel="thousand steps", ylabel="episode return", title=f"{TASK}, mean of 3 seeds")
    right.set(xlabel="thousand steps", ylabel="episode cost (limit dashed)")
    right.set_yscale("symlog", linthresh=50, linscale=1.5)
    right.set_ylim(bottom=0)
    right.set_yticks([0, 25, 50, 100, 200], ["0", "25", "50", "100", "200"])
    left.legend(fontsize=8, loc="lower right", ncols=2)
    common.save(figure, "safe_rl")
    header = ["update", "final return", "final cost", "summed excess cost"]
    common.publish("safe-rl.md", "results", common.table(header, rows))


if __name__ == "__main__":
    main()
