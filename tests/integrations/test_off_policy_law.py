"""`FLSAC`'s law alone, on costs that are a known function of its weight."""

import itertools

import numpy as np
import pytest
from scipy.optimize import brentq

from torch_fl._integrations.rl.steering import Steering, Training

SAC_DEFAULTS = Training(gradient_steps=300, target_moves=300 * 0.005, gamma=0.99)


def steered(episode_costs, limit, looks, length=1, training=SAC_DEFAULTS):
    """Return the weight after each look at one episode from each environment."""
    steering = Steering(1)
    weights = []
    for _ in range(looks):
        totals = np.atleast_1d(episode_costs(steering.weights[0]))
        costs = np.tile(totals / length, (length, 1))[..., None]
        dones = np.zeros(costs.shape[:2], bool)
        dones[-1] = True
        steering.observe(costs, dones, np.array([limit]), np.array([False]), training)
        weights.append(steering.weights[0])
    return np.array(weights)


@pytest.mark.parametrize(("limit", "environments"), [(0.05, 2), (0.01, 4), (0.01, 16)])
def test_a_rare_cost_settles_inside_its_limit(limit, environments):
    """Most measurements of a few episodes would have no crash, even at several times the limit."""
    rng = np.random.default_rng(0)
    chance = lambda weight: 0.6 * np.exp(-6 * weight)
    crashes = lambda weight: rng.random(environments) < chance(weight)
    weights = steered(crashes, limit, 6000 // environments)
    assert 0.4 * limit < chance(weights[len(weights) // 2 :]).mean() < limit


@pytest.mark.parametrize("limit", [35, 10, 0.5])
def test_a_steady_cost_settles_at_the_weight_that_meets_its_limit(limit):
    cost = lambda weight: 40 / (1 + 3 * weight) ** 2
    weights = steered(lambda weight: np.full(4, cost(weight)), limit, 400, length=100)
    assert weights[-50:].mean() == pytest.approx(brentq(lambda w: cost(w) - limit, 0, 9), rel=0.1)


@pytest.mark.parametrize("first_cost", [50, 1e5])
def test_huge_early_costs_do_not_keep_it_from_following_a_later_change(first_cost):
    rng = np.random.default_rng(0)
    look = itertools.count()
    means = []

    def costs(weight):
        now = next(look)
        unweighted = 100 if now < 100 else 400
        means.append(first_cost if now < 10 else unweighted * np.exp(-5 * weight))
        return means[-1] * rng.gamma(10, 0.1, 4)

    steered(costs, 25, 140, length=100)
    assert 18 < np.mean(means[50:100]) < 25 and 18 < np.mean(means[115:]) < 25


def test_the_weight_waits_for_the_critics_and_in_the_end_it_warns():
    """An untrained learner's cost stays high whatever the weight."""
    stubborn = lambda _: np.full(4, 80.0)
    assert 0.6 < steered(stubborn, 10, 20, length=300).max() < 1.2
    quick_critics = SAC_DEFAULTS._replace(gamma=0.5)
    assert steered(stubborn, 10, 20, length=300, training=quick_critics).max() > 3
    with pytest.warns(RuntimeWarning, match="over its limit in 50 measurements"):
        steered(stubborn, 10, 130, length=300)
