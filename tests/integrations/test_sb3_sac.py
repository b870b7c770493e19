"""`FLSAC`, against SAC itself and on small environments whose best policy is known."""

import csv

import numpy as np
import pytest
import torch

pytest.importorskip("stable_baselines3", reason="needs scripts/test.sh --full")

from gymnasium import spaces
from stable_baselines3 import SAC
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.logger import configure
from stable_baselines3.common.vec_env import VecNormalize

from tests.shared.throttle import IMAGE, SMALL_SAC, VECTOR, Endless, Throttle, envs
from torch_fl._integrations.sb3.averaging import AveragePolicy
from torch_fl.sb3 import FLSAC

SMALL = SMALL_SAC | {"end_on_best": False}


class Curved(Throttle):
    """Each control earns a − a²/2, so its multiplier at a limit of L a step is 1 − L."""

    def step(self, action):
        observation, reward, *rest = super().step(action)
        return observation, reward - float(np.square(action).sum()) / 2, *rest


@pytest.mark.slow
def test_it_ends_at_the_known_optimum_of_two_costs_in_different_units(tmp_path):
    model = FLSAC("MlpPolicy", make_vec_env(Curved, 2), {"heat": 4, "wear": -3000}, **SMALL_SAC)
    model.set_logger(configure(str(tmp_path), ["csv"]))
    model.learn(9000, log_interval=20).logger.close()
    actions = model.predict(np.random.rand(20_000, 1))[0].mean(0)
    assert 0.3 < actions[0] < 0.42 and -0.4 < actions[1] < -0.28

    rows = list(csv.DictReader((tmp_path / "progress.csv").read_text().splitlines()))[-10:]
    log = {key: np.array([float(row[key]) for row in rows]) for key in rows[0]}
    assert log["train/heat_multiplier"] == pytest.approx(0.6, abs=0.15)
    assert log["train/wear_multiplier"] == pytest.approx(1.3e-3, abs=0.2e-3)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"ent_coef": 0.3, "tau": 0.1, "train_freq": 3, "gradient_steps": 3, "use_sde": True},
        {"target_update_interval": 2, "gradient_steps": -1, "learning_rate": lambda p: p / 100},
    ],
)
def test_far_from_its_limits_it_takes_sacs_steps(options):
    ours = FLSAC("MlpPolicy", VecNormalize(envs(3)), {"heat": 99}, **SMALL | options)
    theirs = SAC("MlpPolicy", VecNormalize(envs(3)), **SMALL_SAC | options)
    for model in (ours, theirs):
        model.set_random_seed(1)
        model.learn(180)
    torch.testing.assert_close(
        ours.policy.state_dict(), theirs.policy.state_dict(), atol=1e-3, rtol=0
    )


def test_it_hands_over_an_average_of_the_weights_that_it_measured():
    """The actor is thrown from side to side, so no one of its states costs what they all do."""
    frozen = {"learning_rate": 0, "train_freq": 50, "gradient_steps": 2}
    model = FLSAC("MlpPolicy", envs(3), {"heat": 3}, **SMALL_SAC | frozen)
    model.actor.mu.weight.data.zero_()

    def throw(*_):
        model.actor.mu.bias.data.fill_(2 * (-1) ** ((model.num_timesteps - 1) // 150))
        return True

    model.learn(12_000, throw)
    assert model.actor.mu.bias.abs().max() < 0.7


def test_the_average_spans_three_measurements_or_a_tenth_of_the_training():
    for new_updates, lag in ((0.0, 5), (0.05, 1)):
        average = AveragePolicy()
        for step in range(100):
            weights = {"weight": torch.tensor(float(step)), "counter": torch.tensor(step)}
            average.note({"weights": weights}, np.array([step, -step]), 0.5, new_updates)
        assert average.snapshot["weights"]["weight"] == pytest.approx(99 - lag, abs=1e-3)
        assert average.snapshot["weights"]["counter"] == 99
        assert average.costs == pytest.approx([99 - lag, lag - 99], abs=1e-3)


class Scaled(Throttle):
    def __init__(self, unit):
        super().__init__()
        self.unit = unit

    def step(self, action):
        *outcome, info = super().step(action)
        return *outcome, {"heat": self.unit * info["heat"]}


def test_a_costs_unit_changes_nothing():
    weights = []
    for unit in (2.0**-20, 2.0**20):  # powers of two, which rounding does not see
        model = FLSAC("MlpPolicy", Scaled(unit), {"heat": -5 * unit}, **SMALL).learn(300)
        assert model.steering.weights > 0
        weights.append(model.actor.state_dict())
    torch.testing.assert_close(*weights)


def test_a_cost_that_never_occurs_moves_nothing():
    model = FLSAC("MlpPolicy", Scaled(0), {"heat": -1}, **SMALL).learn(200)
    assert model.steering.weights > 0 and model.logger.name_to_value["train/heat_multiplier"] == 0


def test_the_cost_critic_looks_past_a_time_limit():
    env = envs(2, actions=spaces.Box(1, 1.001, (2,)))
    model = FLSAC("MlpPolicy", env, {"wear": 1e5}, **SMALL | {"tau": 0.1}).learn(600)
    [value] = model.cost_critic(torch.rand(50, 1), torch.rand(50, 2) - 0.5, model.gamma)
    assert (value * model.cost_critic.unit).mean().item() == pytest.approx(2000, rel=0.05)


@pytest.mark.parametrize(
    ("policy", "observations"),
    [("MultiInputPolicy", spaces.Dict(a=VECTOR, b=spaces.Discrete(2))), ("CnnPolicy", IMAGE)],
)
@pytest.mark.parametrize("is_shared", [False, True])
def test_other_observations_store_each_cost_with_its_action(policy, observations, is_shared):
    network = {"policy_kwargs": {"net_arch": [8], "share_features_extractor": is_shared}}
    options = SMALL | network | {"batch_size": 4, "buffer_size": 200}
    model = FLSAC(policy, envs(2, observations=observations), {"wear": 0, "heat": 0}, **options)
    stored = model.learn(106).replay_buffer.sample(50).actions
    torch.testing.assert_close(stored[:, 2:], stored[:, [1, 0]] * torch.tensor([1000, 1]))
    assert model.cost_critic.squared_slopes.all()


def test_a_loaded_model_goes_on_as_the_saved_one(tmp_path):
    model = FLSAC("MlpPolicy", envs(2), {"heat": -5}, **SMALL).learn(300)
    model.save(tmp_path / "model")
    model.save_replay_buffer(tmp_path / "buffer")
    loaded = FLSAC.load(tmp_path / "model", envs(2), device="cpu")
    loaded.load_replay_buffer(tmp_path / "buffer")
    model.set_env(envs(2))
    for each in (model, loaded):
        each.set_random_seed(1)
        each.learn(200, reset_num_timesteps=False)
    for name in ("policy", "cost_critic"):
        torch.testing.assert_close(*(getattr(m, name).state_dict() for m in (model, loaded)))
    assert loaded.steering.state_dict() == model.steering.state_dict()
    assert loaded.steering.weights > 0
    FLSAC.load(tmp_path / "model", envs(3), device="cpu").learn(180, reset_num_timesteps=False)


def test_a_limit_per_step_on_a_task_that_never_ends():
    model = FLSAC("MlpPolicy", Endless(), {"heat": -0.5}, per_step=True, **SMALL).learn(250)
    assert -0.5 < model.steering.mean[0] < 1 and model.steering.weights > 0
    with pytest.warns(RuntimeWarning, match="No episode has ended"):
        FLSAC("MlpPolicy", Endless(), {"heat": 5}, train_freq=50, **SMALL).learn(2100)


def test_mistakes_are_named(tmp_path):
    with pytest.raises(ValueError, match="Pass limits"):
        FLSAC("MlpPolicy", envs(), 25)
    with pytest.raises(ValueError, match="n_steps"):
        FLSAC("MlpPolicy", envs(), {"heat": 1}, n_steps=3, **SMALL)
    with pytest.raises(ValueError, match="finite cost under 'cost'.*'heat'"):
        FLSAC("MlpPolicy", envs(), {"cost": 25}, **SMALL).learn(10)

    SAC("MlpPolicy", envs(), **SMALL_SAC).save_replay_buffer(tmp_path / "buffer")
    model = FLSAC("MlpPolicy", envs(), {"heat": 1}, **SMALL)
    own = model.replay_buffer
    with pytest.raises(ValueError, match="does not hold the costs"):
        model.load_replay_buffer(tmp_path / "buffer")
    assert model.replay_buffer is own
