"""A step's costs: from its `info`, or from beside the reward, as Safety-Gymnasium has them."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

import gymnasium
from stable_baselines3.common.monitor import Monitor


def costs_in(info: dict[str, Any], keys: Iterable[str]) -> list[float]:
    costs = []
    for key in keys:
        cost = float(info.get(key, math.nan))
        if not math.isfinite(cost):
            raise ValueError(
                f"Each step's info needs a finite cost under {key!r}, and has {info.get(key)}. Its "
                f"keys are {list(info)}. Add the cost with a gymnasium.Wrapper."
            )
        costs.append(cost)
    return costs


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
