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
COST_LIMITS = torch.tensor([25.0])  # on each cost's sum over an episode
CRITIC_EPOCHS = 8
CRITIC_BATCH_SIZE = 256


def is_speeding(task: str, info: dict[str, Any]) -> bool:
    """Return a step's cost: whether the robot was over the task's speed limit."""
    speed = info["x_velocity"]
    if task == "Ant-v5":  # it can run in any direction
        speed = math.hypot(speed, info["y_velocity"])
    return speed > SPEED_LIMITS[task]


def mlp(inputs: int, outputs: int) -> nn.Sequential:
    return nn.Sequential(
        nn.Linear(inputs, 64),
        nn.Tanh(),
        nn.Linear(64, 64),
        nn.Tanh(),
        nn.Linear(64, outputs),
    )


class Policy(nn.Module):
    """A Gaussian over actions, whose mean depends on the state."""

    def __init__(self, observation_size: int, action_size: int) -> None:
        super().__init__()
        self.mean = mlp(observation_size, action_size)
        self.mean[-1].weight.data *= 0.01  # so that the first actions are small
        self.log_std = nn.Parameter(torch.full((action_size,), -0.5))

    def forward(self, states: Tensor) -> torch.distributions.Normal:
        mean = self.mean(states)
        return torch.distributions.Normal(mean, self.log_std.exp(), validate_args=False)


class SafeUpdate:
    """Improves a policy by one step for each rollout, under `limits` on its episodes' costs."""

    def __init__(self, policy: nn.Module, limits: Tensor) -> None:
        self.policy = policy
        self.optimizer = FLTrustRegion(policy.parameters(), limits)

    def __call__(self, rollout: Rollout) -> None:
        self.optimizer.step(
            lambda: self.policy(rollout.states),
            actions=rollout.actions,
            advantages=rollout.advantages[..., 0],
            cost_advantages=rollout.advantages[..., 1:],
            costs=rollout.costs,
            dones=rollout.dones,
        )


def fit_critic(critic: nn.Module, optimizer: torch.optim.Optimizer, rollout: Rollout) -> None:
    """Move the critic towards the rollout's returns of reward and of cost."""
    states = rollout.states.flatten(0, 1)
    targets = rollout.targets.flatten(0, 1)
    for _ in range(CRITIC_EPOCHS):
        for rows in torch.randperm(len(states)).split(CRITIC_BATCH_SIZE):
            optimizer.zero_grad()
            errors = critic(states[rows]) - targets[rows]
            errors.square().mean().backward()
            optimizer.step()


class Progress(NamedTuple):
    """The environment steps so far, and the means over the latest episodes."""

    steps: int
    episode_return: float
    episode_cost: float


def train(
    task: str, steps: int, seed: int, make_update: Callable[..., Any] = SafeUpdate
) -> Iterator[Progress]:
    """Train a new policy for about `steps` environment steps, and report after each rollout.

    `make_update` takes the policy and the limits, and returns a function that takes a rollout.
    """
    torch.manual_seed(seed)
    collector = Collector(task, seed, costs=lambda info: [is_speeding(task, info)])
    policy = Policy(collector.observation_size, collector.action_size)
    critic = mlp(collector.observation_size, 1 + len(COST_LIMITS))  # the reward, then each cost
    update_policy = make_update(policy, COST_LIMITS)
    critic_optimizer = torch.optim.Adam(critic.parameters(), lr=1e-3, fused=True)

    rollouts = max(steps // collector.size, 1)
    for rollouts_done in range(1, rollouts + 1):
        rollout = collector.collect(policy, critic)
        update_policy(rollout)
        fit_critic(critic, critic_optimizer, rollout)
        yield Progress(
            steps=rollouts_done * collector.size,
            episode_return=rollout.episode_return,
            episode_cost=rollout.episode_costs[0].item(),
        )


def parse_arguments(description: str) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--task", default="Hopper-v5", choices=SPEED_LIMITS)
    parser.add_argument("--steps", type=int, default=300_000)
    parser.add_argument("--seed", type=int, default=0)
    return parser.parse_args()


def main() -> None:
    args = parse_arguments(__doc__)
    torch.set_num_threads(1)
    for steps, episode_return, episode_cost in train(args.task, args.steps, args.seed):
        line = f"steps {steps:7}  return {episode_return:7.1f}  cost {episode_cost:6.1f}"
        print(line, flush=True)


if __name__ == "__main__":
    main()
