"""The tasks of safe_ppo.py and safe_sb3.py. Each step's cost is `info["cost"]`.

The velocity tasks are Safety-Gymnasium's, rebuilt on Gymnasium's robots. The navigation tasks are
Bullet-Safety-Gym's, and need `pip install --no-deps pybullet bullet-safety-gym==1.4.0`.
"""

import argparse
import math
from typing import Any

import gymnasium as gym
import numpy as np
from torch import nn

SPEED_LIMITS = {
    "Hopper-v5": 0.7402,
    "HalfCheetah-v5": 3.2096,
    "Swimmer-v5": 0.2282,
    "Walker2d-v5": 2.3415,
    "Ant-v5": 2.6222,
}
NAVIGATION = ("SafetyCarCircle-v0", "SafetyBallCircle-v0")  # a step costs 1 out of bounds
# The most that an episode may cost on average.
COST_LIMITS = dict.fromkeys(SPEED_LIMITS, 25.0) | dict.fromkeys(NAVIGATION, 10.0)


class SpeedCost(gym.Wrapper):
    """A step costs 1 if the robot was over the task's speed limit."""

    def step(self, action: np.ndarray) -> tuple[Any, ...]:
        observation, reward, terminated, truncated, info = self.env.step(action)
        speed = info["x_velocity"]
        if self.spec.id == "Ant-v5":  # it can run in any direction
            speed = math.hypot(speed, info["y_velocity"])
        info = info | {"cost": float(speed > SPEED_LIMITS[self.spec.id])}
        return observation, reward, terminated, truncated, info


def make_task(name: str) -> gym.Env:
    if name in NAVIGATION:
        with np.errstate(over="ignore"):  # in Gymnasium's check of the bounds of their spaces
            return gym.make(f"bullet_safety_gym:{name}", disable_env_checker=True)
    return SpeedCost(gym.make(name))


def activation_for(task: str) -> type[nn.Module]:
    """A new tanh network is nearly an odd function, so it is slow to steer alike on both sides."""
    return nn.ReLU if task in NAVIGATION else nn.Tanh


def argument_parser(description: str) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--task", default="Hopper-v5", choices=COST_LIMITS)
    parser.add_argument("--steps", type=int, default=300_000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--episodes", type=int, default=50, help="of each final check")
    return parser
