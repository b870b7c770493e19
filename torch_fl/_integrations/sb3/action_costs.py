"""What an action costs in the long run, for an off-policy actor to follow."""

import copy
from collections.abc import Iterator
from typing import Any

import torch
from stable_baselines3.common.policies import ContinuousCritic
from stable_baselines3.common.utils import polyak_update
from torch import Tensor, nn

_SLOPE_MEMORY = 100  # gradient steps


class ActionCosts(nn.Module):
    """A Q-network for each cost, and its target network. Costs may come in any unit."""

    unit: Tensor  # the largest size of one step's cost so far
    lowest: Tensor  # the lowest such cost, or 0
    squared_slopes: Tensor  # running means, along the actions: the reward's, then each cost's

    def __init__(self, policy: Any, costs: int) -> None:
        super().__init__()
        features = policy.make_features_extractor()
        own = {
            "features_extractor": features,
            "features_dim": features.features_dim,
            "n_critics": costs,
            "share_features_extractor": False,
        }
        self.online = ContinuousCritic(**policy.critic_kwargs | own)
        # A cost that has never occurred then has no slope, and does not move the actor.
        for _, parameter in _heads(self.online):
            nn.init.zeros_(parameter)
        self.target = copy.deepcopy(self.online).requires_grad_(False).eval()
        self.register_buffer("unit", torch.zeros(costs))
        self.register_buffer("lowest", torch.zeros(costs))
        self.register_buffer("squared_slopes", torch.zeros(1 + costs))

    def forward(self, observations: Any, actions: Tensor, gamma: float) -> list[Tensor]:
        """Return a column for each cost, in its `unit`."""
        return self._possible(self.online(observations, actions), gamma)

    def loss(self, batch: Any, costs: Tensor, next_actions: Tensor, gamma: float) -> Tensor:
        """Return the squared error against one step's costs and the target's for what follows."""
        with torch.no_grad():
            self._make_room(costs)
            following = self._possible(self.target(batch.next_observations, next_actions), gamma)
            targets = _ratio(costs, self.unit) + gamma * (1 - batch.dones) * torch.cat(following, 1)
        errors = torch.cat(self.online(batch.observations, batch.actions), 1) - targets
        return errors.square().mean(0).sum() / 2

    def prices(self, slopes: Tensor, temperature: Tensor) -> Tensor:
        """Return the factors at which each cost pulls on the actions as hard as the reward does.

        `slopes` is (1 + costs, batch, action), with the reward's first.
        """
        squares = slopes.square().sum(2).mean(1)
        squares[0] += temperature.square()  # the entropy pulls too, even where the reward is flat
        self.squared_slopes.lerp_(squares, 1 / _SLOPE_MEMORY)
        return _ratio(self.squared_slopes[0], self.squared_slopes[1:]).sqrt()

    def in_own_units(self, multipliers: Tensor) -> Tensor:
        return _ratio(multipliers, self.unit)

    def update_target(self, tau: float) -> None:
        polyak_update(self.online.parameters(), self.target.parameters(), tau)
        for source, copied in zip(self.online.buffers(), self.target.buffers(), strict=True):
            copied.copy_(source)

    def _possible(self, columns: tuple[Tensor, ...], gamma: float) -> list[Tensor]:
        """The actor seeks out a critic's errors, so cut off what no run could cost as little as."""
        floors = _ratio(self.lowest, self.unit) / max(1 - gamma, 1e-9)
        return [column.clamp(min=floor) for column, floor in zip(columns, floors, strict=True)]

    def _make_room(self, costs: Tensor) -> None:
        """Keep these costs within one unit, and the predictions as they are."""
        unit = self.unit.maximum(costs.abs().amax(0))
        shrink = _ratio(self.unit, unit)
        for critic in (self.online, self.target):
            for cost, parameter in _heads(critic):
                parameter.mul_(shrink[cost])
        self.squared_slopes[1:] *= shrink.square()
        self.unit = unit
        self.lowest = self.lowest.minimum(costs.amin(0))


def _heads(critic: Any) -> Iterator[tuple[int, Tensor]]:
    """Yield each cost's index with each parameter of its last layer."""
    for cost, network in enumerate(critic.q_networks):
        for parameter in network[-1].parameters():
            yield cost, parameter


def _ratio(numerator: Tensor, denominator: Tensor) -> Tensor:
    return torch.where(denominator > 0, numerator / denominator, 0)
