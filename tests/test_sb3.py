"""`FLTRPO`, on small environments whose best policy is known."""

import csv
import os

import numpy as np
import pytest
import torch

pytest.importorskip("stable_baselines3", reason="needs scripts/test.sh --full")

import gymnasium as gym
from gymnasium import spaces
from stable_baselines3.common.buffers import RolloutBuffer
from stable_baselines3.common.callbacks import CheckpointCallback, EvalCallback
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.logger import configure

from torch_fl._rl.cost_critic import advantages
from torch_fl.sb3 import FLTRPO

SEED = int(os.environ.get("TEST_SEED", 0))
SMALL = {"n_steps": 50, "n_epochs": 2, "seed": SEED, "device": "cpu"}
VECTOR, IMAGE = spaces.Box(0, 1, (1,)), spaces.Box(0, 255, (36, 36, 1), np.uint8)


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


def envs(count=8, **options):
    return make_vec_env(Throttle, count, env_kwargs=options)


def test_it_ends_at_both_limits_and_logs_them(tmp_path):
    model = FLTRPO("MlpPolicy", envs(), {"heat": 4, "wear": -3000}, gamma=0.5, **SMALL)
    model.set_logger(configure(str(tmp_path), ["csv"]))
    model.learn(20_000).logger.close()
    rows = list(csv.DictReader((tmp_path / "progress.csv").read_text().splitlines()))[-5:]
    log = {key: np.mean([float(row[key]) for row in rows]) for key in rows[0]}
    assert 3 < log["rollout/ep_heat_mean"] < 4.3 and -4000 < log["rollout/ep_wear_mean"] < -2700
    total = log["rollout/ep_heat_mean"] + log["rollout/ep_wear_mean"] / 1000
    assert log["rollout/ep_rew_mean"] == pytest.approx(total, abs=1e-3)
    assert 0.1 < log["train/heat_multiplier"] < 10 and 1e-4 < log["train/wear_multiplier"] < 1e-2


@pytest.mark.parametrize(
    ("policy", "actions", "observations"),
    [
        ("MlpPolicy", spaces.Discrete(3), spaces.Discrete(4)),
        ("MlpPolicy", spaces.MultiDiscrete([3, 2]), VECTOR),
        ("MultiInputPolicy", spaces.MultiBinary(2), spaces.Dict(a=VECTOR, b=spaces.Discrete(2))),
        ("CnnPolicy", spaces.Discrete(2), IMAGE),
    ],
)
def test_other_spaces_lower_a_cost_that_is_over_its_limit(policy, actions, observations):
    env = envs(4, actions=actions, observations=observations)
    model = FLTRPO(policy, env, {"heat": 1}, gamma=0.5, kl=0.05, stats_window_size=20, **SMALL)
    start = np.mean(model.learn(200)._episode_costs)
    assert np.mean(model.learn(1200)._episode_costs) < 0.75 * start


def test_a_loaded_model_goes_on_as_the_saved_one(tmp_path):
    model = FLTRPO("MlpPolicy", envs(), {"heat": -2}, **SMALL).learn(800)
    model.save(tmp_path / "model")
    loaded = FLTRPO.load(tmp_path / "model", envs(), device="cpu")
    for each in (model, loaded):
        each.set_random_seed(1)
        each.learn(800, reset_num_timesteps=False)
    for name in ("policy", "cost_critic"):
        torch.testing.assert_close(*(getattr(m, name).state_dict() for m in (model, loaded)))
    assert loaded.num_timesteps == 1600
    FLTRPO.load(tmp_path / "model", envs(3), device="cpu").learn(150, reset_num_timesteps=False)


def test_callbacks_save_and_stop(tmp_path):
    model = FLTRPO("MlpPolicy", envs(2), {"heat": 0}, **SMALL)
    model.learn(200, lambda *_: model.num_timesteps < 130)
    assert model.num_timesteps == 130
    evaluation = EvalCallback(envs(1), eval_freq=60, best_model_save_path=tmp_path, verbose=0)
    model.learn(200, [CheckpointCallback(70, tmp_path), evaluation])
    for name in ("rl_model_140_steps", "best_model"):
        assert FLTRPO.load(tmp_path / name).predict(VECTOR.sample())[0].shape == (2,)


def test_cost_advantages_are_those_of_sb3s_buffer():
    costs, values, dones = torch.rand(20, 3), torch.rand(21, 3), torch.rand(20, 3) < 0.2
    buffer = RolloutBuffer(20, VECTOR, VECTOR, "cpu", gae_lambda=0.8, gamma=0.9, n_envs=3)
    buffer.episode_starts[1:] = dones[:-1].numpy()
    buffer.rewards, buffer.values = costs.numpy(), values[:-1].numpy()
    buffer.compute_returns_and_advantage(values[-1], dones[-1].numpy())
    ours = advantages(costs[..., None], values[..., None], dones, 0.9, 0.8)
    np.testing.assert_allclose(ours[..., 0], buffer.advantages, atol=1e-5)


def test_the_cost_critic_looks_past_a_time_limit():
    env = envs(actions=spaces.Box(1, 1.001, (2,)))
    model = FLTRPO("MlpPolicy", env, {"wear": 1e5}, gamma=0.8, **SMALL | {"n_epochs": 30})
    value = model.learn(4000)._cost_values(VECTOR.sample())
    assert value.item() == pytest.approx(1000 / (1 - 0.8), rel=0.05)


def test_mistakes_are_named():
    with pytest.raises(ValueError, match="Pass limits"):
        FLTRPO("MlpPolicy", envs(), 25)
    with pytest.raises(ValueError, match="finite cost under 'cost'.*'heat'"):
        FLTRPO("MlpPolicy", envs(), {"cost": 25}).learn(10)
    shared = {"share_features_extractor": True}
    with pytest.raises(ValueError, match="shared features"):
        FLTRPO("CnnPolicy", envs(observations=IMAGE), {"heat": 1}, policy_kwargs=shared)


def test_the_example_runs(example):
    assert "ep_cost_mean" in example("safe_sb3.py", "--steps", "4096")
