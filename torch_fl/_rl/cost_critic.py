"""Advantages of the costs, for Stable-Baselines3's policies."""

from typing import Any

import torch
from torch import Tensor, nn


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


def advantages(costs: Tensor, values: Tensor, dones: Tensor, gamma: float, trace: float) -> Tensor:
    """Generalized advantage estimation. `values` has one more step than `costs`."""
    carried = gamma * ~dones[..., None]
    result = costs + carried * values[1:] - values[:-1]
    for step in reversed(range(len(costs) - 1)):
        result[step] += trace * carried[step] * result[step + 1]
    return result
