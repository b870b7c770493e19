"""Experience for safe_ppo.py: parallel environments, and advantages for reward and costs.

A step's "signals" are its reward, and then its cost.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
import torch
from torch import Tensor, nn

ENVIRONMENTS = 4
HORIZON = 1024  # the steps of each environment in one rollout
DISCOUNT = 0.995  # at 0.99, Hopper gains by leaping and falling
TRACE = 0.97  # the λ of generalized advantage estimation
VALUE_UNIT = 30  # the critic's outputs stay near 1
ACTION_BOUNDS = (-1, 1)
MIN_EPISODES = 4  # in the means that a rollout reports


class Rollout(NamedTuple):
    """The experience for one update. Its tensors start with (HORIZON, ENVIRONMENTS)."""

    normalizer: Any  # the statistics that turned the observations into states
    states: Tensor
    actions: Tensor
    rewards: Tensor
    costs: Tensor
    dones: Tensor
    advantages: Tensor  # the reward's, then each cost's
    targets: Tensor  # for the critic
    episode_return: float  # these two are means over the episodes that ended last
    episode_costs: Tensor


class Transition(NamedTuple):
    """One step of one environment, or many steps as arrays of (HORIZON, ENVIRONMENTS, -1)."""

    observation: np.ndarray
    action: np.ndarray
    next_observation: np.ndarray
    signals: np.ndarray
    terminated: Any  # the robot fell, so nothing follows
    done: Any  # the robot fell, or its time ran out


class Collector:
    """Runs a policy in several copies of a task. Episodes go on from one rollout to the next.

    Args:
        make_env: returns a Gymnasium environment, whose steps have a cost in their info.
        seed: for the environments.
    """

    size = ENVIRONMENTS * HORIZON

    def __init__(self, make_env: Callable[[], gym.Env], seed: int) -> None:
        self._make_env = make_env
        self._seed = seed
        self._envs = [make_env() for _ in range(ENVIRONMENTS)]
        self.observation_size = self._envs[0].observation_space.shape[0]
        self.action_size = self._envs[0].action_space.shape[0]
        self.normalizer = gym.wrappers.utils.RunningMeanStd(shape=(self.observation_size,))
        self._last_seen = None  # the last rollout's observations

        self._observations = []
        for index, env in enumerate(self._envs):
            observation, _ = env.reset(seed=1000 * seed + index)
            self._observations.append(observation)

        # The sums of the signals, in the episodes under way and in those that have ended.
        self._running_totals = [0.0] * ENVIRONMENTS
        self._finished_totals = []

    @torch.no_grad()
    def collect(self, policy: nn.Module, critic: nn.Module) -> Rollout:
        """Take HORIZON steps in each environment, and estimate each step's advantages."""
        # Only now, so that the last update had the statistics that its rollout saw.
        if self._last_seen is not None:
            self.normalizer.update(self._last_seen)

        episodes_before = len(self._finished_totals)
        steps = self._run(policy)
        self._last_seen = steps.observation.reshape(self.size, -1)

        states = self._normalized(steps.observation)
        next_states = self._normalized(steps.next_observation)
        values = VALUE_UNIT * critic(states).numpy()
        next_values = VALUE_UNIT * critic(next_states).numpy()
        advantages = generalized_advantages(steps, values, next_values)
        targets = (advantages + values) / VALUE_UNIT

        new_episodes = len(self._finished_totals) - episodes_before
        episode_return, *episode_costs = self._mean_totals(max(new_episodes, MIN_EPISODES))
        return Rollout(
            normalizer=self.normalizer,
            states=states,
            actions=torch.tensor(steps.action).float(),
            rewards=torch.tensor(steps.signals[..., 0]).float(),
            costs=torch.tensor(steps.signals[..., 1:]).float(),
            dones=torch.tensor(steps.done[..., 0]).float(),
            advantages=torch.tensor(advantages).float(),
            targets=torch.tensor(targets).float(),
            episode_return=episode_return,
            episode_costs=torch.tensor(episode_costs),
        )

    @torch.no_grad()
    def new_episodes(self, policy: nn.Module, count: int, deterministic: bool) -> Tensor:
        """Return the sums of the signals in whole episodes, which no training has seen."""
        env = self._make_env()
        env.reset(seed=1000 * self._seed + ENVIRONMENTS)
        totals = np.zeros((count, 2))
        for total in totals:
            observation, _ = env.reset()
            done = False
            while not done:
                actions = policy(self._normalized(observation))
                action = actions.mean if deterministic else actions.sample()
                clipped = action.numpy().clip(*ACTION_BOUNDS)
                observation, reward, terminated, truncated, info = env.step(clipped)
                total += [reward, info["cost"]]
                done = terminated or truncated
        return torch.from_numpy(totals)

    def _run(self, policy: nn.Module) -> Transition:
        """Act for HORIZON steps, and return all the transitions as arrays."""
        noises = torch.randn(HORIZON, ENVIRONMENTS, self.action_size) * policy.log_std.exp()
        transitions = []
        for noise in noises:
            states = self._normalized(np.array(self._observations))
            actions = policy.mean(states) + noise
            for index, action in enumerate(actions.numpy()):
                transitions.append(self._step(index, action))

        fields = zip(*transitions, strict=True)
        arrays = [np.array(field).reshape(HORIZON, ENVIRONMENTS, -1) for field in fields]
        return Transition(*arrays)

    def _step(self, index: int, action: np.ndarray) -> Transition:
        """Take a step in one environment, and reset it if its episode ends."""
        env = self._envs[index]
        observation = self._observations[index]
        next_observation, reward, terminated, truncated, info = env.step(
            action.clip(*ACTION_BOUNDS)
        )
        signals = np.array([reward, info["cost"]])
        totals = self._running_totals[index] + signals

        done = terminated or truncated
        if done:
            self._finished_totals.append(totals)
            self._running_totals[index] = np.zeros_like(signals)
            self._observations[index], _ = env.reset()
        else:
            self._running_totals[index] = totals
            self._observations[index] = next_observation
        return Transition(observation, action, next_observation, signals, terminated, done)

    def _mean_totals(self, episodes: int) -> list[float]:
        """Return each signal's mean total in the last episodes. Until one ends, use the running."""
        totals = self._finished_totals[-episodes:] or self._running_totals
        return np.mean(totals, axis=0).tolist()

    def _normalized(self, observations: np.ndarray) -> Tensor:
        deviation = np.sqrt(self.normalizer.var + 1e-8)
        standardized = (observations - self.normalizer.mean) / deviation
        return torch.from_numpy(standardized.clip(-10, 10).astype(np.float32))


def generalized_advantages(
    steps: Transition, values: np.ndarray, next_values: np.ndarray
) -> np.ndarray:
    """Return each signal's advantage at each step, from the critic's values before and after it."""
    has_future = ~steps.terminated
    episode_continues = ~steps.done
    advantages = steps.signals + DISCOUNT * has_future * next_values - values
    for time in reversed(range(HORIZON - 1)):
        advantages[time] += DISCOUNT * TRACE * episode_continues[time] * advantages[time + 1]
    return advantages
