"""Experience for safe_ppo.py: parallel environments, and advantages for reward and costs."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

ENVIRONMENTS, HORIZON = 4, 1024
DISCOUNT, TRACE = 0.995, 0.97  # at a discount of 0.99, Hopper gains by leaping and falling
VALUE_UNIT = 30  # the critic's outputs stay near 1


class Rollout(NamedTuple):
    """Tensors start with (HORIZON, ENVIRONMENTS)."""

    states: Tensor
    actions: Tensor
    costs: Tensor
    dones: Tensor
    advantages: Tensor  # the reward's, then each cost's
    targets: Tensor  # for the critic
    episode_return: float  # these two are means over the episodes that ended last
    episode_costs: Tensor


class Collector:
    size = ENVIRONMENTS * HORIZON

    def __init__(self, task: str, seed: int, costs: Callable[[dict[str, Any]], list]) -> None:
        """`costs` reads a step's costs from its info."""
        import gymnasium as gym

        self._envs = [gym.make(task) for _ in range(ENVIRONMENTS)]
        (self.observations,) = self._envs[0].observation_space.shape
        (self.actions,) = self._envs[0].action_space.shape
        self._statistics = gym.wrappers.utils.RunningMeanStd(shape=(self.observations,))
        self._raw = [env.reset(seed=1000 * seed + k)[0] for k, env in enumerate(self._envs)]
        self._costs, self._running, self._episodes = costs, [0.0] * ENVIRONMENTS, []

    @torch.no_grad()
    def collect(self, policy: nn.Module, critic: nn.Module) -> Rollout:
        steps, earlier = [], len(self._episodes)
        for noise in torch.randn(HORIZON, ENVIRONMENTS, self.actions) * policy.log_std.exp():
            actions = (policy.mean(self._normalized(np.array(self._raw))) + noise).numpy()
            steps += [self._step(k, action) for k, action in enumerate(actions)]
        raw, actions, successors, signals, fell, dones = (
            np.array(column).reshape(HORIZON, ENVIRONMENTS, -1)
            for column in zip(*steps, strict=True)
        )
        states = self._normalized(raw)
        values, next_values = (
            VALUE_UNIT * critic(each).numpy() for each in (states, self._normalized(successors))
        )
        advantages = signals + DISCOUNT * ~fell * next_values - values
        for t in reversed(range(HORIZON - 1)):
            advantages[t] += DISCOUNT * TRACE * ~dones[t] * advantages[t + 1]
        self._statistics.update(raw.reshape(self.size, -1))

        recent = self._episodes[-max(len(self._episodes) - earlier, 4) :] or self._running
        total, *costs = np.mean(recent, 0).tolist()
        targets = (advantages + values) / VALUE_UNIT
        columns = actions, signals[..., 1:], dones[..., 0], advantages, targets
        return Rollout(
            states, *(torch.tensor(c).float() for c in columns), total, torch.tensor(costs)
        )

    def _step(self, k: int, action: np.ndarray) -> tuple:
        raw, env = self._raw[k], self._envs[k]
        successor, reward, fell, timed_out, info = env.step(action.clip(-1, 1))
        signals = np.array([reward, *self._costs(info)])
        self._raw[k], self._running[k] = successor, self._running[k] + signals
        if fell or timed_out:
            self._episodes.append(self._running[k])
            self._raw[k], self._running[k] = env.reset()[0], 0 * signals
        return raw, action, successor, signals, fell, fell or timed_out

    def _normalized(self, raw: np.ndarray) -> Tensor:
        scaled = (raw - self._statistics.mean) / np.sqrt(self._statistics.var + 1e-8)
        return torch.from_numpy(scaled.clip(-10, 10).astype(np.float32))
