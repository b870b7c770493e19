"""Small Gymnasium environments whose best policy is known. They need the `rl` extra."""

import os

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from stable_baselines3.common.env_util import make_vec_env

SEED = int(os.environ.get("TEST_SEED", 0))
VECTOR, IMAGE = spaces.Box(0, 1, (1,)), spaces.Box(0, 255, (36, 36, 1), np.uint8)
SMALL_TRPO = {"n_steps": 50, "n_epochs": 2, "seed": SEED, "device": "cpu"}
SMALL_SAC = {
    "policy_kwargs": {"net_arch": [32]},
    "learning_rate": 3e-3,
    "batch_size": 64,
    "buffer_size": 20_000,
    "gamma": 0.5,
    "seed": SEED,
    "device": "cpu",
}


class Throttle(gym.Env):
    """Ten steps. Each of two controls earns its setting, and costs it in a unit of its own."""

    def __init__(self, actions=None, observations=VECTOR):
        self.action_space = actions or spaces.Box(-1, 1, (2,))
        self.observation_space = observations

    def reset(self, seed=None, options=None):
        self.age = 0
        self.observation_space.seed(0)
        return self.observation_space.sample(), {}

    def step(self, action):
        self.age += 1
        first, last = np.ravel(action)[[0, -1]].astype(float)
        info = {"heat": first, "wear": 1000 * last}
        return self.observation_space.sample(), first + last, False, self.age == 10, info


class Endless(Throttle):
    def step(self, action):
        observation, reward, *_, info = super().step(action)
        return observation, reward, False, False, info


def envs(count=8, **options):
    return make_vec_env(Throttle, count, env_kwargs=options)
