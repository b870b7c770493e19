"""Takes Safety-Gymnasium's `step`, which returns the cost beside the reward."""

from collections.abc import Mapping
from typing import Any

import gymnasium
from stable_baselines3.common.monitor import Monitor


class CostInInfo(gymnasium.Wrapper):
    """The user did not ask for this wrapper, so attributes pass through it both ways."""

    def step(self, action: Any) -> Any:
        outcome: Any = self.env.step(action)
        if len(outcome) != 6:
            return outcome
        observation, reward, cost, terminated, truncated, info = outcome
        costs = cost if isinstance(cost, Mapping) else {"cost": cost}
        return observation, reward, terminated, truncated, {**info, **costs}

    def __getattr__(self, name: str) -> Any:
        if _is_the_wrappers(name):
            raise AttributeError(name)
        return getattr(self.env, name)

    def __setattr__(self, name: str, value: Any) -> None:
        if _is_the_wrappers(name):
            super().__setattr__(name, value)
        else:
            setattr(self.env, name, value)


def with_costs_in_info(vector: Any) -> Any:
    """Adapts the environments that are in this process, beneath the `Monitor` if they have one."""
    envs = getattr(vector.unwrapped, "envs", [])
    for at, env in enumerate(envs):
        while isinstance(env, gymnasium.Wrapper) and not isinstance(env, (Monitor, CostInInfo)):
            env = env.env
        if isinstance(env, Monitor):
            env.env = env.env if isinstance(env.env, CostInInfo) else CostInInfo(env.env)
        elif isinstance(env, gymnasium.Env) and not isinstance(env, CostInInfo):
            envs[at] = CostInInfo(envs[at])
    return vector


def _is_the_wrappers(name: str) -> bool:
    return name == "env" or name.startswith("_")
