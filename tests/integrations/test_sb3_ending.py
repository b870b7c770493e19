"""The policy that `learn` hands over, and how training goes on after it."""

import numpy as np
import pytest
import torch

pytest.importorskip("stable_baselines3", reason="needs scripts/test.sh --full")

from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecNormalize

from tests.shared.throttle import SMALL_SAC, SMALL_TRPO, Throttle, envs
from torch_fl.sb3 import FLSAC, FLTRPO

IN_ROLLOUTS = {"train_freq": 50, "gradient_steps": 60}
PROBE = np.array([0.3], np.float32)


class Excursion(Throttle):
    """A step earns the count of steps so far, and costs 1 once `safe_steps` are over."""

    def __init__(self, safe_steps):
        super().__init__()
        self.safe_steps = safe_steps
        self.steps = 0

    def step(self, action):
        observation, _, *ends, _ = super().step(action)
        self.steps += 1
        observation = observation + np.float32(self.steps / 100)  # so that statistics drift
        reward = self.steps + float(action[0])
        return observation, reward, *ends, {"heat": float(self.steps > self.safe_steps)}


def build(algorithm, env, limit=5, **options):
    small = SMALL_TRPO if algorithm is FLTRPO else SMALL_SAC | IN_ROLLOUTS
    return algorithm("MlpPolicy", env, {"heat": limit}, **small | options)


def excursion(safe_steps):
    return VecNormalize(make_vec_env(Excursion, 2, env_kwargs={"safe_steps": safe_steps}))


def action_of(model):
    observation = model.get_vec_normalize_env().normalize_obs(PROBE)
    return model.predict(observation, deterministic=True)[0].tolist()


class Recorder(BaseCallback):
    """Notes how the policy that is kept of each rollout acts, and how the final one does."""

    def _init_callback(self):
        self.actions = {}

    def _on_step(self):
        self.in_this_rollout.append(action_of(self.model))
        return True

    def _on_rollout_start(self):
        self.in_this_rollout = []

    def _on_rollout_end(self):
        middle = (len(self.in_this_rollout) - 1) // 2
        kept = middle if isinstance(self.model, FLTRPO) else -1
        self.actions[self.num_timesteps // 2] = self.in_this_rollout[kept]

    def _on_training_end(self):
        self.at_the_end = action_of(self.model)


@pytest.mark.parametrize(("algorithm", "latest"), [(FLTRPO, 0), (FLSAC, 250)])
@pytest.mark.slow
def test_a_run_that_ends_in_an_excursion_hands_over_a_policy_from_before(algorithm, latest):
    recorder = Recorder()
    model = build(algorithm, excursion(safe_steps=500)).learn(1200, recorder)
    steps = [steps for steps, action in recorder.actions.items() if action == action_of(model)]
    assert len(steps) == 1 and 500 - latest <= steps[0] <= 500
    assert recorder.at_the_end == action_of(model)


@pytest.mark.parametrize("algorithm", [FLTRPO, FLSAC])
@pytest.mark.slow
def test_a_run_with_no_policy_inside_says_so(algorithm):
    with pytest.warns(RuntimeWarning, match="'heat' was 10 for a limit of 5") as caught:
        build(algorithm, excursion(safe_steps=0)).learn(1200)
    assert [warning.filename for warning in caught] == [__file__]


def test_a_run_too_short_to_measure_a_policy_says_so():
    with pytest.warns(RuntimeWarning, match="Too few episodes"):
        build(FLSAC, envs(2), limit=99, learning_starts=1000).learn(1000)


@pytest.mark.parametrize("through_a_file", [False, True])
def test_training_goes_on_from_the_last_policy_and_not_from_the_chosen_one(
    through_a_file, tmp_path
):
    ends = []
    for end_on_best in (False, True):
        env = excursion(safe_steps=100)
        model = build(FLTRPO, env, end_on_best=end_on_best).learn(400)
        ends.append(action_of(model))
        if through_a_file:
            model.save(tmp_path / "model")
            model = FLTRPO.load(tmp_path / "model", env, device="cpu")
            assert action_of(model) == ends[-1]
        model.end_on_best = False
        model.set_random_seed(1)
        ends.append(action_of(model.learn(200, reset_num_timesteps=False)))
    last, went_on, chosen, went_on_after_the_choice = ends
    assert chosen != last and went_on_after_the_choice == went_on


def test_weights_that_the_user_sets_between_two_runs_stay():
    model = build(FLTRPO, envs(2), limit=99, kl=0).learn(200)
    torch.nn.init.constant_(model.policy.action_net.bias, 0.5)
    model.learn(100)
    assert model.policy.action_net.bias.tolist() == [0.5, 0.5]


def test_a_run_that_a_callback_stops_ends_on_the_best_too():
    recorder = Recorder()
    model = build(FLTRPO, excursion(safe_steps=100))

    class Stop(BaseCallback):
        def _on_step(self):
            return self.num_timesteps < 430

    model.learn(10_000, [recorder, Stop()])
    assert action_of(model) == recorder.actions[100]
