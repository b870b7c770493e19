"""The smallest task for `FLTrustRegion`."""

import torch
from torch import nn
from torch.distributions import Normal

from torch_fl.rl import FLTrustRegion


class Bandit:
    """Actions are normal around `mean`. The reward is their sum, and the cost is the first."""

    def __init__(self, limit=1.0, lr=0.01):
        self.mean = nn.Parameter(torch.zeros(2))
        self.optimizer = FLTrustRegion([self.mean], limit, lr)

    def rollout(self, size=500):
        actions = self.mean.detach() + torch.randn(size, 2)
        return {
            "policy": lambda: Normal(self.mean.expand(size, 2), 1.0),
            "actions": actions,
            "advantages": actions.sum(1),
            "cost_advantages": actions[:, 0],
            "costs": actions[:, 0],
            "dones": torch.ones(size),
        }

    def train(self, steps, **changes):
        for _ in range(steps):
            rollout = self.rollout()
            update = self.optimizer.step(**rollout | {k: f(rollout) for k, f in changes.items()})
        return update
