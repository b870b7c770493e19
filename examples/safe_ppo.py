"""A robot under a limit on its costs, in an on-policy loop whose update is `torch_fl.rl`'s.

python examples/safe_ppo.py --task Hopper-v5
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

import torch_fl
from helpers.rollouts import ACTION_BOUNDS, Collector, Rollout
from helpers.safe_tasks import COST_LIMITS, activation_for, argument_parser, make_task
from torch_fl.rl import FLTrustRegion

CRITIC_EPOCHS = 8
CRITIC_BATCH_SIZE = 256


def mlp(inputs: int, outputs: int, activation: type[nn.Module]) -> nn.Sequential:
    return nn.Sequential(
        nn.Linear(inputs, 64),
        activation(),
        nn.Linear(64, 64),
        activation(),
        nn.Linear(64, outputs),
    )


class Policy(nn.Module):
    """A Gaussian over actions, whose mean depends on the state."""

    def __init__(
        self, observation_size: int, action_size: int, activation: type[nn.Module]
    ) -> None:
        super().__init__()
        self.mean = mlp(observation_size, action_size, activation)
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
            rewards=rollout.rewards,
            normalizer=rollout.normalizer,
            clipped_to=ACTION_BOUNDS,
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


class Agent:
    """A new policy for a task, with all that trains it.

    `make_update` takes the policy and the limits, and returns a function that takes a rollout.
    """

    def __init__(self, task: str, seed: int, make_update: Callable[..., Any] = SafeUpdate) -> None:
        torch.manual_seed(seed)
        np.random.seed(seed)  # the navigation tasks draw their starts from it
        self.limit = COST_LIMITS[task]
        self.collector = Collector(partial(make_task, task), seed)
        inputs = self.collector.observation_size
        activation = activation_for(task)
        self.policy = Policy(inputs, self.collector.action_size, activation)
        self.critic = mlp(inputs, 2, activation)  # for the reward, and the cost
        self.update = make_update(self.policy, torch.tensor([self.limit]))
        self.critic_optimizer = torch.optim.Adam(self.critic.parameters(), lr=1e-3, fused=True)

    def train(self, steps: int) -> Iterator[Progress]:
        """Train for about `steps` environment steps, and report after each rollout."""
        rollouts = max(steps // self.collector.size, 1)
        for rollouts_done in range(1, rollouts + 1):
            rollout = self.collector.collect(self.policy, self.critic)
            self.update(rollout)
            fit_critic(self.critic, self.critic_optimizer, rollout)
            yield Progress(
                steps=rollouts_done * self.collector.size,
                episode_return=rollout.episode_return,
                episode_cost=rollout.episode_costs[0].item(),
            )


def main() -> None:
    args = argument_parser(__doc__).parse_args()
    torch.set_num_threads(1)
    agent = Agent(args.task, args.seed)
    for steps, episode_return, episode_cost in agent.train(args.steps):
        line = f"steps {steps:7}  return {episode_return:7.1f}  cost {episode_cost:6.1f}"
        print(line, flush=True)
    agent.update.optimizer.restore_best()

    def bound(policy: Policy, costs: Tensor) -> dict[str, torch_fl.Constraint]:
        return {"cost": torch_fl.mean_bound(costs, at_most=agent.limit)}

    # Training limits the policy that samples. Its likeliest actions may cost more, or less.
    for deterministic in (False, True):
        totals = agent.collector.new_episodes(agent.policy, args.episodes, deterministic)
        print("\nWith the likeliest actions:" if deterministic else "\nWith sampled actions:")
        print(torch_fl.check(agent.policy, [totals[:, 1]], ineq=bound))


if __name__ == "__main__":
    main()
