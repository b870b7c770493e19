"""FLSAC against SAC-Lagrangian at three dual rates."""

from typing import Any

import numpy as np
from harness import common, rl_runs
from harness.rl_runs import Run
from torch import Tensor

import safe_sb3
from torch_fl.sb3 import FLSAC

TASKS = ("SafetyCarCircle-v0", "Hopper-v5")
STEPS = 200_000
SEEDS = range(10, 13)  # tune on seeds below 10
OURS = "FLSAC"
RATES = {f"SAC-Lagrangian {rate:g}": rate for rate in (1e-4, 1e-3, 1e-2)}


class SACLagrangian(FLSAC):
    """The same networks and steps, with one step of dual ascent at the end of each episode."""

    def __init__(self, *args: Any, rate: float, **kwargs: Any) -> None:
        super().__init__(*args, end_on_best=False, **kwargs)
        self.rate = rate
        self.dual = np.zeros(len(self.limits))

    def _note_step(self, infos: list[dict[str, Any]], rewards: Any, dones: Any) -> None:
        super()._note_step(infos, rewards, dones)
        for back in range(dones.sum(), 0, -1):
            excess = self._episode_costs[-back] - self._limit_values()
            self.dual = (self.dual + self.rate * excess).clip(min=0)

    def _measure(self) -> None:
        self._steps = []

    def _multipliers(self, slopes: Tensor, temperature: Tensor) -> Tensor:
        return slopes.new_tensor(self.dual) * self.cost_critic.unit


def run(task: str, method: str, seed: int, steps: int) -> Run:
    peer = {} if method == OURS else {"algorithm": SACLagrangian, "rate": RATES[method]}
    return rl_runs.sb3_run(safe_sb3.off_policy(task, seed, **peer), task, seed, steps)


def off_policy() -> str:
    runs = rl_runs.compared(run, TASKS, RATES, [OURS], SEEDS, STEPS)
    rl_runs.plot_curves(runs, "safe_rl_off_policy")
    return rl_runs.table(runs)


if __name__ == "__main__":
    common.main("benchmarks-applications.md", [off_policy])
