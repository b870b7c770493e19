"""Experience for safe_ppo.py: parallel environments, and advantages for reward and costs."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

ENVIRONMENTS, HORIZON = 8, 512
DISCOUNT, TRACE = 0.99, 0.95
VALUE_UNIT = 30  # the critic's outputs stay near 1


class Rollout(NamedTuple):
    states: Tensor
    actions: Tensor
    log_probs: Tensor
    advantages: Tensor  # the reward's, standardized; then the costs', centred but in their units
    targets: Tensor  # for the critic
    episode_return: float  # these three are means over the episodes that ended last
    episode_costs: Tensor
    episode_length: float


class Collector:
    size = ENVIRONMENTS * HORIZON

    def __init__(self, task: str, seed: int, costs: Callable[[dict[str, Any]], np.ndarray]) -> None:
        """`costs` turns a step's info into one row of costs for each environment."""
        import gymnasium as gym

        # Episodes are reset here, so that a step's info and last state are always its own.
        manual = {"autoreset_mode": gym.vector.AutoresetMode.DISABLED}
        self._envs = gym.make_vec(task, ENVIRONMENTS, "sync", vector_kwargs=manual)
        (self.observations,) = self._envs.single_observation_space.shape
        (self.actions,) = self._envs.single_action_space.shape
        self._statistics = gym.wrappers.utils.RunningMeanStd(shape=(self.observations,))
        self._raw, _ = self._envs.reset(seed=1000 * seed)
        self._costs, self._running, self._episodes = costs, 0.0, []

    @torch.no_grad()
    def collect(self, policy: nn.Module, critic: nn.Module) -> Rollout:
        steps, seen, earlier = [], [], len(self._episodes)
        for _ in range(HORIZON):
            seen.append(self._raw)
            state = self._normalized(self._raw)
            action = policy(state).sample()
            self._raw, reward, fell, timed_out, info = self._envs.step(action.clamp(-1, 1).numpy())
            signals, ended = np.column_stack([reward, self._costs(info)]), fell | timed_out
            steps.append((state, action, self._normalized(self._raw), signals, fell, ended))
            self._running = self._running + np.column_stack([signals, np.ones(ENVIRONMENTS)])
            if ended.any():
                self._episodes.extend(self._running[ended])
                self._running[ended] = 0
                self._raw, _ = self._envs.reset(options={"reset_mask": ended})
        states, actions, successors, signals, fell, ended = (
            torch.tensor(np.stack(column), dtype=torch.float32)
            for column in zip(*steps, strict=True)
        )
        values, next_values = VALUE_UNIT * critic(states), VALUE_UNIT * critic(successors)
        advantages = signals + DISCOUNT * (1 - fell[..., None]) * next_values - values
        for t in reversed(range(HORIZON - 1)):
            advantages[t] += DISCOUNT * TRACE * (1 - ended[t, :, None]) * advantages[t + 1]
        targets = ((advantages + values) / VALUE_UNIT).flatten(0, 1)
        states, actions, advantages = (t.flatten(0, 1) for t in (states, actions, advantages))
        advantages = advantages - advantages.mean(0)
        advantages[:, 0] /= advantages[:, 0].std()
        log_probs = policy(states).log_prob(actions).sum(1)
        self._statistics.update(np.concatenate(seen))

        recent = self._episodes[-max(len(self._episodes) - earlier, 4) :] or self._running
        total, *costs, length = np.mean(recent, 0).tolist()
        return Rollout(
            states, actions, log_probs, advantages, targets, total, torch.tensor(costs), length
        )

    def _normalized(self, raw: np.ndarray) -> Tensor:
        scaled = (raw - self._statistics.mean) / np.sqrt(self._statistics.var + 1e-8)
        return torch.tensor(scaled.clip(-10, 10), dtype=torch.float32)
