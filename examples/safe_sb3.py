"""The tasks of safe_ppo.py, with Stable-Baselines3.

python examples/safe_sb3.py --task Hopper-v5
"""

import gymnasium as gym
import numpy as np
import torch
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecNormalize

from safe_ppo import is_speeding, parse_arguments
from torch_fl.sb3 import FLTRPO


class SpeedCost(gym.Wrapper):
    """Adds each step's cost to its info, which is where `FLTRPO` reads it."""

    def step(self, action: np.ndarray) -> tuple:
        observation, reward, terminated, truncated, info = self.env.step(action)
        info = info | {"cost": is_speeding(self.spec.id, info)}
        return observation, reward, terminated, truncated, info


def make_model(task: str, seed: int, verbose: int = 0) -> FLTRPO:
    """Return an untrained agent, which may be over the speed limit for 25 steps of an episode."""
    envs = make_vec_env(task, n_envs=4, seed=1000 * seed, wrapper_class=SpeedCost)
    return FLTRPO(
        "MlpPolicy",
        VecNormalize(envs),
        limits={"cost": 25},
        policy_kwargs={"log_std_init": -0.5},
        seed=seed,
        verbose=verbose,
    )


def main() -> None:
    args = parse_arguments(__doc__)
    torch.set_num_threads(1)
    model = make_model(args.task, args.seed, verbose=1)
    model.learn(args.steps)


if __name__ == "__main__":
    main()
