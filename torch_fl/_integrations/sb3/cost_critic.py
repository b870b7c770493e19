"""Advantages of the costs, for Stable-Baselines3's policies."""

import copy
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torch_fl._core.types import Array


class CostCritic(nn.Module):
    """The value half of an actor-critic policy, with one output for each cost, in any unit."""

    unit: Tensor

    def __init__(self, policy: Any, costs: int) -> None:
        super().__init__()
        self.body, self.head = policy, nn.Linear(policy.value_net.in_features, costs)
        policy.value_net = nn.Identity()
        for parameter in self.head.parameters():
            nn.init.zeros_(parameter)
        self.register_buffer("unit", torch.zeros(costs))

    def forward(self, observations: Any) -> Tensor:
        return self.unit * self.head(self.body.predict_values(observations))

    def loss(self, observations: Any, targets: Tensor) -> Tensor:
        return ((self(observations) - targets) / self.unit.where(self.unit > 0, 1)).square().mean()

    @torch.no_grad()
    def make_room(self, targets: Tensor) -> None:
        """Keep the head's outputs near 1 for these targets, and the predictions as they are."""
        unit = self.unit.maximum(targets.square().mean(0).sqrt())
        shrink = torch.where(unit > 0, self.unit / unit, 1)
        self.head.weight.mul_(shrink[:, None])
        self.head.bias.mul_(shrink)
        self.unit = unit


def advantages(buffer: Any, costs: Tensor, values: Tensor, last_dones: Array) -> Tensor:
    """Each cost's advantages, as the rollout buffer works out the reward's.

    `costs` is (steps, environments, costs), and `values` has one more step.
    """
    own, columns = copy.copy(buffer), []
    for cost, value in zip(costs.cpu().unbind(-1), values.cpu().unbind(-1), strict=True):
        own.rewards, own.values = cost.numpy(), value[:-1].numpy()
        own.advantages = np.zeros_like(buffer.advantages)
        own.compute_returns_and_advantage(value[-1], last_dones)
        columns.append(torch.from_numpy(own.advantages))
    return torch.stack(columns, -1).to(values)
