"""A robot under a speed limit, in an on-policy loop whose update is `torch_fl.rl`'s.

python examples/safe_ppo.py --task Hopper-v5
"""

import argparse
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from helpers.rollouts import Collector, Rollout
from torch_fl.rl import FLTrustRegion

SPEED_LIMITS = {
    "Hopper-v5": 0.7402,
    "HalfCheetah-v5": 3.2096,
    "Swimmer-v5": 0.2282,
    "Walker2d-v5": 2.3415,
    "Ant-v5": 2.6222,
}
COST_LIMITS = torch.tensor([25.0])  # an episode, for each cost
EPOCHS, BATCH = 8, 256  # for the critic


def is_speeding(task: str, info: dict[str, Any]) -> bool:
    speed = info["x_velocity"]
    if task == "Ant-v5":  # it can run in any direction
        speed = math.hypot(speed, info["y_velocity"])
    return speed > SPEED_LIMITS[task]


class SafeUpdate:
    def __init__(self, policy: nn.Module, limits: Tensor) -> None:
        self.policy, self.optimizer = policy, FLTrustRegion(policy.parameters(), limits)

    def __call__(self, rollout: Rollout) -> None:
        self.optimizer.step(
            lambda: self.policy(rollout.states),
            actions=rollout.actions,
            advantages=rollout.advantages[..., 0],
            cost_advantages=rollout.advantages[..., 1:],
            costs=rollout.costs,
            dones=rollout.dones,
        )


def mlp(inputs: int, outputs: int) -> nn.Sequential:
    return nn.Sequential(
        nn.Linear(inputs, 64), nn.Tanh(), nn.Linear(64, 64), nn.Tanh(), nn.Linear(64, outputs)
    )


class Policy(nn.Module):
    def __init__(self, observations: int, actions: int) -> None:
        super().__init__()
        self.mean = mlp(observations, actions)
        self.log_std = nn.Parameter(torch.full((actions,), -0.5))
        self.mean[-1].weight.data *= 0.01

    def forward(self, states: Tensor) -> torch.distributions.Normal:
        return torch.distributions.Normal(
            self.mean(states), self.log_std.exp(), validate_args=False
        )


class Progress(NamedTuple):
    steps: int
    episode_return: float
    episode_cost: float


def train(
    task: str, steps: int, seed: int, make_update: Callable[..., Any] = SafeUpdate
) -> Iterator[Progress]:
    torch.manual_seed(seed)
    collector = Collector(task, seed, lambda info: [is_speeding(task, info)])
    policy = Policy(collector.observations, collector.actions)
    critic = mlp(collector.observations, 1 + len(COST_LIMITS))
    update = make_update(policy, COST_LIMITS)
    critic_optimizer = torch.optim.Adam(critic.parameters(), 1e-3, fused=True)
    for done in range(1, max(steps // collector.size, 1) + 1):
        rollout = collector.collect(policy, critic)
        update(rollout)
        states, targets = rollout.states.flatten(0, 1), rollout.targets.flatten(0, 1)
        for _ in range(EPOCHS):
            for rows in torch.randperm(collector.size).split(BATCH):
                critic_optimizer.zero_grad()
                (critic(states[rows]) - targets[rows]).square().mean().backward()
                critic_optimizer.step()
        yield Progress(
            done * collector.size, rollout.episode_return, float(rollout.episode_costs[0])
        )


def arguments(description: str) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--task", default="Hopper-v5", choices=SPEED_LIMITS)
    parser.add_argument("--steps", type=int, default=300_000)
    parser.add_argument("--seed", type=int, default=0)
    return parser.parse_args()


if __name__ == "__main__":
    args = arguments(__doc__)
    torch.set_num_threads(1)
    for progress in train(args.task, args.steps, args.seed):
        print("steps {:7}  return {:7.1f}  cost {:6.1f}".format(*progress), flush=True)
