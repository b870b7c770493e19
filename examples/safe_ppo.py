"""PPO under a speed limit. The policy update is an FLAdam step, for any number of cost limits.

python examples/safe_ppo.py --task Hopper-v5
"""

import argparse
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor, nn

import torch_fl
from rollouts import Collector, Rollout

SPEED_LIMITS = {"Hopper-v5": 0.7402, "HalfCheetah-v5": 3.2096, "Swimmer-v5": 0.2282}
COST_LIMITS = torch.tensor([25.0])  # an episode, for each cost
CREDIT = 0.3  # a surrogate overstates a change that was fitted to its own noisy advantages
EPOCHS, BATCH, LR, CLIP = 8, 256, 5e-4, 0.2


def clipped_loss(ratio: Tensor, advantage: Tensor) -> Tensor:
    return -torch.min(ratio * advantage, ratio.clamp(1 - CLIP, 1 + CLIP) * advantage).mean()


class SafeUpdate:
    def __init__(self, policy: nn.Module, limits: Tensor, lr: float = LR) -> None:
        self.optimizer, self.limits = torch_fl.FLAdam(policy.parameters(), lr), limits

    def __call__(self, ratio: Tensor, advantages: Tensor, rollout: Rollout) -> None:
        """Column 0 of `advantages` is the reward's, and the others are the costs'."""
        change = rollout.episode_length * ((ratio[:, None] - 1) * advantages[:, 1:]).mean(0)
        # One measurement serves all of this rollout's updates. Crediting them with what they have
        # changed so far keeps each from correcting the same excess again.
        excess = rollout.episode_costs - self.limits + CREDIT * change.detach()
        self.optimizer.zero_grad()
        self.optimizer.backward(
            clipped_loss(ratio, advantages[:, 0]),
            ineq={"costs": torch_fl.Constraint(change, measured=excess)},
        )
        self.optimizer.step()


def mlp(inputs: int, outputs: int) -> nn.Sequential:
    return nn.Sequential(
        nn.Linear(inputs, 64), nn.Tanh(), nn.Linear(64, 64), nn.Tanh(), nn.Linear(64, outputs)
    )


class Policy(nn.Module):
    def __init__(self, observations: int, actions: int) -> None:
        super().__init__()
        self.mean, self.log_std = (
            mlp(observations, actions),
            nn.Parameter(torch.full((actions,), -0.5)),
        )
        self.mean[-1].weight.data *= 0.01

    def forward(self, states: Tensor) -> torch.distributions.Normal:
        return torch.distributions.Normal(
            self.mean(states), self.log_std.exp(), validate_args=False
        )


class Progress(NamedTuple):
    steps: int
    episode_return: float
    episode_cost: float


def train(task: str, steps: int, seed: int, make_update: type = SafeUpdate) -> Iterator[Progress]:
    torch.manual_seed(seed)
    collector = Collector(task, seed, lambda info: info["x_velocity"][:, None] > SPEED_LIMITS[task])
    policy = Policy(collector.observations, collector.actions)
    critic = mlp(collector.observations, 1 + len(COST_LIMITS))
    update = make_update(policy, COST_LIMITS)
    critic_optimizer = torch.optim.Adam(critic.parameters(), 1e-3, fused=True)
    rounds = max(steps // collector.size, 1)
    schedule = torch.optim.lr_scheduler.LinearLR(update.optimizer, 1.0, 0.0, rounds)
    for done in range(1, rounds + 1):
        rollout = collector.collect(policy, critic)
        for _ in range(EPOCHS):
            for rows in torch.randperm(collector.size).split(BATCH):
                log_probs = policy(rollout.states[rows]).log_prob(rollout.actions[rows]).sum(1)
                update(
                    (log_probs - rollout.log_probs[rows]).exp(), rollout.advantages[rows], rollout
                )
                critic_optimizer.zero_grad()
                (critic(rollout.states[rows]) - rollout.targets[rows]).square().mean().backward()
                critic_optimizer.step()
        schedule.step()
        yield Progress(
            done * collector.size, rollout.episode_return, float(rollout.episode_costs[0])
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--task", default="Hopper-v5", choices=SPEED_LIMITS)
    parser.add_argument("--steps", type=int, default=300_000)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    torch.set_num_threads(1)
    for progress in train(args.task, args.steps, args.seed):
        print("steps {:7}  return {:7.1f}  cost {:6.1f}".format(*progress), flush=True)
