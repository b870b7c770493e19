"""`FLTrustRegion` on costs that most rollouts do not hold, against their exact rates."""

import copy

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.distributions import Normal

from torch_fl._integrations.rl import rarity
from torch_fl.rl import FLTrustRegion

LENGTH, ENVIRONMENTS = 10, 10
DONES = (torch.arange(LENGTH) == LENGTH - 1)[:, None].expand(LENGTH, ENVIRONMENTS)


class Cliff:
    """Both actions earn most at 3. A step's chance of a crash grows as exp(first action)."""

    def __init__(self, limit, first_rate, crash=1.0, per_step=False):
        self.mean = torch.zeros(2, requires_grad=True)
        self.first_rate = first_rate
        self.crash = crash
        limit = limit * crash / (LENGTH if per_step else 1)
        self.optimizer = FLTrustRegion([self.mean], limit, per_step=per_step)

    def policy(self):
        return Normal(self.mean.expand(LENGTH, ENVIRONMENTS, 2), 1.0)

    def train(self, steps):
        """Return the exact number of crashes an episode, after each step."""
        rates = []
        for _ in range(steps):
            actions = self.policy().sample()
            rewards = -(actions - 3).square().sum(2)
            chances = self.first_rate / LENGTH * (actions[..., 0] - 0.5).exp()
            costs = self.crash * torch.bernoulli(chances.clamp(max=1))
            self.optimizer.step(
                self.policy,
                actions=actions,
                advantages=rewards,
                cost_advantages=costs,
                costs=costs,
                dones=DONES,
                rewards=rewards,
            )
            rates.append(self.first_rate * self.mean[0].exp().item())
        return rates


@pytest.mark.parametrize(
    ("first_rate", "options"), [(0.01, {"crash": 1e3}), (0.2, {"per_step": True})]
)
@pytest.mark.slow
def test_a_crash_in_one_rollout_of_three_settles_inside_its_limit(first_rate, options):
    cliff = Cliff(0.03, first_rate, **options)
    rates = cliff.train(400)
    assert 0.2 * 0.03 < np.mean(rates[200:]) < 1.1 * 0.03
    assert cliff.mean[1] > 1


def test_a_rare_cost_far_under_its_limit_does_not_slow_the_reward():
    cliff = Cliff(0.1, first_rate=1e-3)
    cliff.train(50)
    assert cliff.optimizer._tally.totals.any()
    assert cliff.mean.tolist() == pytest.approx([3, 3], abs=0.5)


def test_rollouts_without_a_crash_do_not_pass_for_inside():
    cliff = Cliff(0.001, first_rate=0.05)
    cliff.train(20)
    with pytest.warns(RuntimeWarning, match="No recent policy was seen inside"):
        assert not cliff.optimizer.restore_best()


def test_a_resumed_run_remembers_its_crashes():
    whole = Cliff(0.01, first_rate=0.05)
    whole.train(10)
    resumed = copy.deepcopy(whole)
    for cliff in (whole, resumed):
        torch.manual_seed(1)
        cliff.train(5)
    assert torch.equal(whole.mean, resumed.mean)


def tallied(rollouts, limit):
    """Return what the tally says after each rollout of one cost."""
    tally, said = rarity.Tally.blank(1), []
    for costs in rollouts:
        new = rarity.Tally.of(costs, DONES.numpy())
        tally, rare = tally.after(new, np.array([limit]), np.array([False]), LENGTH, np.ones(1))
        said.append(rare)
    return said


def with_crashes(count):
    return 1.0 * (np.arange(DONES.numel()) < count)


@given(st.integers(0, 1000), st.floats(1e-6, 1e6))
def test_the_tally_measures_a_rare_cost_in_any_unit(seed, unit):
    counts = np.random.default_rng(seed).poisson(0.2, 300)
    plain = tallied([with_crashes(count) for count in counts], 0.04)[-1]
    scaled = tallied([unit * with_crashes(count) for count in counts], unit * 0.04)[-1]
    assert scaled.costs / unit == pytest.approx(plain.costs)
    assert scaled.evidence == pytest.approx(plain.evidence)
    assert plain.costs == pytest.approx(0.02, abs=0.03)
    assert plain.evidence == pytest.approx(0.4 / rarity.EVENTS, rel=0.3)


@pytest.mark.parametrize(
    ("draw", "limit"),
    [
        pytest.param(lambda rng: rng.normal(size=DONES.shape), 0.01, id="signed"),
        pytest.param(lambda rng: DONES.numpy() * rng.normal(9, 1, DONES.shape), 9, id="at ends"),
        pytest.param(lambda rng: with_crashes(rng.choice([0, 0, 1, 90])), 2.5, id="bursts"),
        pytest.param(lambda rng: with_crashes(rng.poisson(0.2)), 0, id="no rate to aim at"),
    ],
)
def test_other_costs_are_not_rare(draw, limit):
    rng = np.random.default_rng(0)
    assert all(rare.evidence == 1 for rare in tallied([draw(rng) for _ in range(50)], limit))


def test_crashes_that_have_stopped_are_soon_forgotten():
    """A limit of 1% allows 6 crashes in 60 rollouts, so seeing none is ample proof."""
    said = tallied([with_crashes(5)] * 20 + [with_crashes(0)] * 100, 0.01)
    limits = np.array([0.01])
    assert said[20 + 10].costs > limits > said[20 + 60].costs
    assert rarity.pace(said[20 + 10], limits) < 0.01
    assert rarity.pace(said[-1], limits) == 1
