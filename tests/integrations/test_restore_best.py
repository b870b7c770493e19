"""`FLTrustRegion.restore_best`, on runs whose measurements are scripted."""

from types import SimpleNamespace

import numpy as np
import pytest
import torch

from tests.shared.bandit import Bandit


def run(costs, rewards, limit=10):
    """Return the bandit, and the policy that collected each rollout."""
    bandit = Bandit(limit)
    policies = []
    for cost, reward in zip(costs, rewards, strict=True):
        policies.append(bandit.mean.tolist())
        measured = {"costs": torch.full((500,), cost), "rewards": torch.full((500,), reward)}
        bandit.optimizer.step(**bandit.rollout() | measured)
    return bandit, policies


@pytest.mark.parametrize(
    ("costs", "rewards", "best"),
    [
        pytest.param([5, 5, 5, 5, 38], [1, 2, 4, 3, 9], 2, id="ends in an excursion"),
        pytest.param([5, 5, 5], [1, 1, 1], 2, id="the latest of equals"),
        pytest.param([2, 4, 3, 9.9, 4], [1, 3, 2, 9, 2], 1, id="barely inside under noise"),
        pytest.param([30, 9, 20, 9.9], [1, 2, 3, 4], 1, id="none has room"),
        pytest.param([9.9, 9.9, 9.9, 9.8], [1, 5, 1, 1], 1, id="barely inside without noise"),
        pytest.param([2, 9.9, 10.3, 9.7, 10.4], [2, 9.9, 10.3, 9.7, 10.4], 3, id="room costs much"),
        pytest.param([5] * 12, [9, 9, 2] + [1] * 9, 2, id="only the last ten"),
    ],
)
def test_it_restores_the_policy_that_was_measured(costs, rewards, best):
    bandit, policies = run(costs, rewards)
    assert bandit.optimizer.restore_best()
    assert bandit.mean.tolist() == policies[best]


def test_with_none_inside_it_warns_and_keeps_the_last():
    bandit, _ = run([30, 20, 12], [1, 2, 3])
    last = bandit.mean.tolist()
    with pytest.warns(RuntimeWarning, match="cost 0 was 12 for a limit of 10"):
        assert not bandit.optimizer.restore_best()
    assert bandit.mean.tolist() == last


def test_it_judges_by_the_limits_as_they_are_now():
    bandit, policies = run([2, 2, 2, 8], [1, 2, 1, 5])
    bandit.optimizer.param_groups[0]["limits"] = [4]
    bandit.optimizer.restore_best()
    assert bandit.mean.tolist() == policies[1]


def test_an_episode_that_has_not_ended_shows_no_policy_to_be_inside():
    bandit = Bandit(limit=1e6)
    bandit.train(2, rewards=lambda r: r["advantages"], dones=lambda _: torch.zeros(500))
    with pytest.warns(RuntimeWarning, match="Too few episodes"):
        assert not bandit.optimizer.restore_best()


def test_it_needs_rewards():
    bandit = Bandit()
    bandit.train(1)
    with pytest.raises(ValueError, match="Pass rewards="):
        bandit.optimizer.restore_best()


@pytest.mark.parametrize("is_module", [False, True])
def test_the_observations_statistics_go_back_with_the_policy(is_module):
    normalizer = torch.nn.BatchNorm1d(1) if is_module else SimpleNamespace(running_mean=np.zeros(1))
    bandit = Bandit(limit=10)
    for cost in (5, 5, 38, 38):
        normalizer.running_mean += 1
        measured = {"costs": torch.full((500,), cost), "rewards": torch.ones(500)}
        bandit.optimizer.step(**bandit.rollout() | measured, normalizer=normalizer)
    for _ in range(2):  # the kept copy must not be the one that goes on moving
        assert bandit.optimizer.restore_best()
        assert normalizer.running_mean.tolist() == [2]
        normalizer.running_mean += 1


def test_a_wrapper_around_the_statistics_is_refused():
    bandit = Bandit()
    wrapper = SimpleNamespace(returns=np.zeros(1), obs_rms=SimpleNamespace(mean=np.zeros(1)))
    with pytest.raises(TypeError, match="pass its obs_rms"):
        bandit.optimizer.step(**bandit.rollout(), normalizer=wrapper)
    assert not bandit.mean.any()
