"""A model's `check`, against `evaluate_policy` and closed forms."""

import copy
import itertools

import numpy as np
import pytest
import torch

pytest.importorskip("stable_baselines3", reason="needs scripts/test.sh --full")

from gymnasium import spaces
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

from tests.shared.throttle import SMALL_SAC, SMALL_TRPO, Endless, Throttle, envs
from torch_fl._integrations.sb3 import checking
from torch_fl.sb3 import FLSAC, FLTRPO

SMALL = SMALL_TRPO | {"end_on_best": False}


def mean_cost(verdict, key="heat"):
    return next(row["value"] for row in verdict.rows() if row["constraint"] == key)


def leaning(limit, env=None, **options):
    """A policy whose actions are normal around 1, with a deviation of 1, and are clipped at 1."""
    model = FLTRPO("MlpPolicy", env or envs(2), {"heat": limit}, **SMALL | options)
    torch.nn.init.zeros_(model.policy.action_net.weight)
    torch.nn.init.ones_(model.policy.action_net.bias)
    return model


def test_a_policy_may_be_inside_when_it_samples_and_outside_when_it_does_not():
    model = leaning(8)
    sampled = model.check(envs(), episodes=400, confidence=0.95)
    assert sampled.met and "samples its actions" in str(sampled)
    assert mean_cost(sampled) == pytest.approx(6.095, abs=0.35)  # 10 E[clip(1 + z, -1, 1)]
    greedy = model.check(Throttle(), episodes=3, deterministic=True)
    assert not greedy.met and mean_cost(greedy) == 10 and "likeliest" in str(greedy)


def test_few_episodes_do_not_show_a_limit_to_be_met_with_confidence():
    model = leaning(9)
    assert model.check(envs(), episodes=3).met
    assert not model.check(envs(), episodes=3, confidence=0.999).met


class Echo(Throttle):
    """The cost is the reward, so `evaluate_policy` measures it too."""

    def step(self, action):
        observation, reward, *ends, _ = super().step(action)
        return observation, reward, *ends, {"heat": reward}


@pytest.mark.parametrize("algorithm", [FLTRPO, FLSAC])
@pytest.mark.parametrize("is_normalized", [False, True])
def test_it_normalizes_as_training_did_and_moves_no_statistics(algorithm, is_normalized):
    small = SMALL if algorithm is FLTRPO else SMALL_SAC | {"end_on_best": False}
    trained_in = VecNormalize(make_vec_env(Echo, 2))
    model = algorithm("MlpPolicy", trained_in, {"heat": 99}, **small).learn(200)
    normalized = VecNormalize(make_vec_env(Echo, 3))
    normalized.obs_rms = copy.deepcopy(trained_in.obs_rms)
    count = trained_in.obs_rms.count

    env = normalized if is_normalized else Echo()
    verdict = model.check(env, episodes=1, deterministic=True)
    assert normalized.training and normalized.obs_rms.count == trained_in.obs_rms.count == count
    reference = VecNormalize(make_vec_env(Echo, 3 if is_normalized else 1), training=False)
    reference.obs_rms = trained_in.obs_rms
    assert mean_cost(verdict) == pytest.approx(evaluate_policy(model, reference, 1)[0], abs=1e-4)


class Lasting(Throttle):
    """Episodes have the given lengths in turn. Their first step alone costs 1."""

    def __init__(self, *lengths):
        super().__init__()
        self.lengths = itertools.cycle(lengths)

    def reset(self, **options):
        self.length = next(self.lengths)
        return super().reset(**options)

    def step(self, action):
        observation, *_ = super().step(action)
        info = {"heat": float(self.age == 1), "time": 1.0}
        return observation, 0.0, self.age == self.length, False, info


def test_short_episodes_count_no_more_than_long_ones():
    model = FLTRPO("MlpPolicy", envs(), {"time": 99}, **SMALL)
    env = DummyVecEnv([lambda: Lasting(2), lambda: Lasting(20)])
    assert mean_cost(model.check(env, episodes=10), "time") == 11


def test_a_limit_per_step_weighs_all_steps_alike():
    model = FLTRPO("MlpPolicy", envs(), {"heat": 0.2, "time": 9}, per_step=["heat"], **SMALL)
    verdict = model.check(Lasting(2, 18), episodes=4)
    assert mean_cost(verdict) == pytest.approx(0.1) and mean_cost(verdict, "time") == 10


def test_after_a_check_in_its_own_environment_training_starts_new_episodes():
    env = envs(2, actions=spaces.Box(1, 1 + 1e-6, (2,)))
    model = leaning(99, env, n_steps=25).learn(50)
    model.check(env, episodes=3)
    model.learn(50, reset_num_timesteps=False)
    assert np.array(model._episode_costs) == pytest.approx(10, rel=1e-5)
    with pytest.raises(ValueError, match="in training"):
        model.learn(50, lambda *_: model.check(env, episodes=1))


def test_mistakes_are_named(monkeypatch):
    model = leaning(1, VecNormalize(envs(2))).learn(100)
    for options, message in [({"episodes": 0}, "episodes"), ({"confidence": 95}, "confidence")]:
        with pytest.raises(ValueError, match=message):
            model.check(Endless(), **{"episodes": 1} | options)
    with pytest.raises(ValueError, match="other statistics"):
        model.check(VecNormalize(envs(2)), episodes=1)
    monkeypatch.setattr(checking, "MAX_EPISODE_STEPS", 50)
    with pytest.raises(ValueError, match="TimeLimit"):
        model.check(Endless(), episodes=1)
