"""The peers of the safe RL benchmark: PPO on an advantage that multipliers combine."""

from collections import deque

import torch
from torch import Tensor, nn

from helpers.rollouts import Rollout

EPOCHS, BATCH, LR, CLIP = 8, 256, 5e-4, 0.2


class PPOLagrangian:
    """One dual ascent step a rollout."""

    def __init__(self, policy: nn.Module, limits: Tensor, rounds: int, rate: float) -> None:
        self.policy, self.limits, self.rate = policy, limits, rate
        self.optimizer = torch.optim.Adam(policy.parameters(), LR, fused=True)
        self.schedule = torch.optim.lr_scheduler.LinearLR(self.optimizer, 1.0, 0.0, rounds)
        self.integral = 0 * limits

    def multipliers(self, costs: Tensor) -> Tensor:
        self.integral = (self.integral + self.rate * (costs - self.limits)).clamp(min=0)
        return self.integral

    def __call__(self, rollout: Rollout) -> None:
        states, actions, advantages = (
            each.flatten(0, 1) for each in (rollout.states, rollout.actions, rollout.advantages)
        )
        advantages, weights = (
            advantages - advantages.mean(0),
            self.multipliers(rollout.episode_costs),
        )
        reward, costs = advantages[:, 0] / advantages[:, 0].std(), advantages[:, 1:]
        combined = (reward - costs @ weights) / (1 + weights.sum())
        old = self.policy(states).log_prob(actions).sum(1).detach()
        for _ in range(EPOCHS):
            for rows in torch.randperm(len(states)).split(BATCH):
                ratio = (self.policy(states[rows]).log_prob(actions[rows]).sum(1) - old[rows]).exp()
                clipped = ratio.clamp(1 - CLIP, 1 + CLIP)
                self.optimizer.zero_grad()
                (-torch.min(ratio * combined[rows], clipped * combined[rows]).mean()).backward()
                self.optimizer.step()
        self.schedule.step()


class PIDLagrangian(PPOLagrangian):
    """CPPO-PID (Stooke, Achiam and Abbeel, 2020), at OmniSafe's gains, smoothing and delay."""

    def __init__(self, policy: nn.Module, limits: Tensor, rounds: int) -> None:
        super().__init__(policy, limits, rounds, rate=0.01)
        self.error, self.smoothed = 0 * limits, deque([0 * limits], maxlen=11)

    def multipliers(self, costs: Tensor) -> Tensor:
        self.error = self.error.lerp(costs - self.limits, 0.05)
        self.smoothed.append(self.smoothed[-1].lerp(costs, 0.05))
        rise = (self.smoothed[-1] - self.smoothed[0]).clamp(min=0)
        return (0.1 * self.error + super().multipliers(costs) + 0.01 * rise).clamp(min=0)
