"""The tasks of safe_ppo.py, with Stable-Baselines3.

python examples/safe_sb3.py --task Hopper-v5
"""

import gymnasium as gym
import numpy as np
import torch
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecNormalize

from safe_ppo import arguments, is_speeding
from torch_fl.sb3 import FLTRPO


class SpeedCost(gym.Wrapper):
    def step(self, action: np.ndarray) -> tuple:
        *outcome, info = self.env.step(action)
        return *outcome, info | {"cost": is_speeding(self.spec.id, info)}


def make_model(task: str, seed: int, verbose: int = 0) -> FLTRPO:
    envs = make_vec_env(task, 4, seed=1000 * seed, wrapper_class=SpeedCost)
    options = {"policy_kwargs": {"log_std_init": -0.5}, "seed": seed, "verbose": verbose}
    return FLTRPO("MlpPolicy", VecNormalize(envs), limits={"cost": 25}, **options)


if __name__ == "__main__":
    args = arguments(__doc__)
    torch.set_num_threads(1)
    make_model(args.task, args.seed, verbose=1).learn(args.steps)
