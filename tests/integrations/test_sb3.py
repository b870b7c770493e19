"""`FLTRPO`, on small environments whose best policy is known."""

import csv

import numpy as np
import pytest
import torch

pytest.importorskip("stable_baselines3", reason="needs scripts/test.sh --full")

from gymnasium import spaces
from stable_baselines3 import PPO
from stable_baselines3.common.buffers import RolloutBuffer
from stable_baselines3.common.callbacks import CheckpointCallback, EvalCallback
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.logger import configure
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

from tests.shared.throttle import IMAGE, SMALL_TRPO, VECTOR, Endless, Throttle, envs
from torch_fl._integrations.sb3.cost_critic import advantages
from torch_fl.sb3 import FLTRPO

SMALL = SMALL_TRPO | {"end_on_best": False}  # test_sb3_ending.py tests that choice


@pytest.mark.slow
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
@pytest.mark.slow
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


@pytest.mark.parametrize("stop", [13, 20, 57, 60])
def test_a_run_that_is_stopped_and_resumed_counts_each_step(stop):
    model = FLTRPO(
        "MlpPolicy", envs(2, actions=spaces.Box(1, 1 + 1e-6, (2,))), {"heat": 99}, **SMALL
    )
    model.learn(1000, lambda *_: model.num_timesteps < 2 * stop)
    model.learn(100, reset_num_timesteps=False)
    assert list(model._episode_costs) == [pytest.approx([10], rel=1e-5)] * (2 * (stop // 10 + 5))
    assert model.trust_region._episodes.costs == pytest.approx(10, rel=1e-5)
    assert model.trust_region._episodes.ages.tolist() == [stop % 10] * 2


class Normed(BaseFeaturesExtractor):
    def __init__(self, space):
        super().__init__(space, 1)
        self.norm, self.dropout = torch.nn.BatchNorm1d(1), torch.nn.Dropout(0.1)

    def forward(self, observations):
        return self.dropout(self.norm(observations))


def test_batch_norm_moves_as_under_ppo_and_the_same_policy_kwargs_load(tmp_path):
    options = {"features_extractor_class": Normed}
    ours = FLTRPO("MlpPolicy", envs(), {"heat": 1}, policy_kwargs=options, batch_size=50, **SMALL)
    apart = options | {"share_features_extractor": False}
    theirs = PPO("MlpPolicy", envs(), policy_kwargs=apart, batch_size=50, **SMALL_TRPO).learn(1200)
    expected, policy = theirs.policy.pi_features_extractor.norm, ours.learn(1200).policy
    for owner in (policy.pi_features_extractor, policy.vf_features_extractor):
        assert owner.norm.num_batches_tracked == expected.num_batches_tracked > 0
        torch.testing.assert_close(owner.norm.running_var, expected.running_var, atol=0.02, rtol=0)
    assert ours.cost_critic.body.vf_features_extractor.norm.running_var < 0.2
    ours.save(tmp_path / "model")
    for same in (options, apart):
        loaded = FLTRPO.load(tmp_path / "model", policy_kwargs=same)
        torch.testing.assert_close(loaded.policy.state_dict(), policy.state_dict())
    with pytest.raises(ValueError, match="policy kwargs"):
        FLTRPO.load(tmp_path / "model", policy_kwargs={"net_arch": [3]})


class SixValues(Throttle):
    def step(self, action):
        observation, reward, *ends, _ = super().step(action)
        return observation, reward, self.price, *ends, {}


@pytest.mark.parametrize(
    "make",
    [
        SixValues,
        lambda: make_vec_env(SixValues, 2),
        lambda: VecNormalize(DummyVecEnv([SixValues])),
    ],
)
def test_safety_gymnasiums_step(make):
    env = make()
    model = FLTRPO("MlpPolicy", env, {"cost": 99}, **SMALL)
    for each in getattr(env.unwrapped, "envs", [env]):
        each.unwrapped.price = 2
    assert np.unique(model.learn(100)._episode_costs) == [20]


@pytest.mark.slow
def test_a_limit_per_step_on_a_task_that_never_ends(tmp_path):
    limits = {"heat": 0.3, "wear": -300}
    model = FLTRPO("MlpPolicy", make_vec_env(Endless, 8), limits, per_step=True, gamma=0.5, **SMALL)
    model.learn(16_000).save(tmp_path / "model")
    actions = FLTRPO.load(tmp_path / "model").predict(np.random.rand(5000, 1))[0].mean(0)
    assert 0.15 < actions[0] < 0.35 and -0.45 < actions[1] < -0.25
    mixed = FLTRPO("MlpPolicy", make_vec_env(Endless), limits, per_step=["heat"], **SMALL)
    with pytest.warns(RuntimeWarning, match="No episode has ended"):
        mixed.learn(2100)
    with pytest.raises(ValueError, match="per_step names"):
        FLTRPO("MlpPolicy", envs(), limits, per_step=["cost"])


def test_undiscounted_cost_advantages_are_the_episodes_remaining_cost_less_the_value():
    costs, values = torch.rand(6, 1, 2), torch.rand(7, 1, 2)
    buffer = RolloutBuffer(6, VECTOR, VECTOR, "cpu", gae_lambda=1, gamma=1)
    buffer.episode_starts[4] = 1
    first, second = (part.flip(0).cumsum(0).flip(0) for part in costs.split(4))
    expected = torch.cat([first, second + values[-1]]) - values[:-1]
    torch.testing.assert_close(advantages(buffer, costs, values, np.array([False])), expected)
    assert not buffer.advantages.any()


def test_the_cost_critic_looks_past_a_time_limit():
    env = envs(actions=spaces.Box(1, 1.001, (2,)))
    model = FLTRPO("MlpPolicy", env, {"wear": 1e5}, gamma=0.8, **SMALL | {"n_epochs": 30})
    value = model.learn(4000)._cost_values(VECTOR.sample())
    assert value.item() == pytest.approx(1000 / (1 - 0.8), rel=0.05)


def test_the_step_knows_where_actions_are_clipped():
    """Every draw is past the bounds, so no policy nearby acts otherwise, and none is better."""
    model = FLTRPO("MlpPolicy", envs(), {"heat": 99}, **SMALL)
    model.policy.action_net.bias.data.fill_(20)
    model.learn(400)
    assert model.policy.action_net.bias.tolist() == [20, 20]


def test_mistakes_are_named():
    with pytest.raises(ValueError, match="Pass limits"):
        FLTRPO("MlpPolicy", envs(), 25)
    with pytest.raises(ValueError, match="finite cost under 'cost'.*'heat'"):
        FLTRPO("MlpPolicy", envs(), {"cost": 25}).learn(10)
    shared = {"share_features_extractor": True}
    with pytest.raises(ValueError, match="shared features"):
        FLTRPO("CnnPolicy", envs(observations=IMAGE), {"heat": 1}, policy_kwargs=shared)


@pytest.mark.slow
@pytest.mark.parametrize("options", [["--steps", "4096"], ["--off-policy", "--steps", "1400"]])
def test_the_example_runs(example, options):
    printed = example("safe_sb3.py", *options, "--episodes", "4")
    assert "ep_cost_mean" in printed and "likeliest actions" in printed
