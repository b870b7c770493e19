"""Measuring an episode's costs, and limits under episodes of any length."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.distributions import Bernoulli

from torch_fl._integrations.rl.episodes import Episodes
from torch_fl.rl import FLTrustRegion

UNEVEN = ([5, 200], [0.9, 0.1])
PER_EPISODE = np.zeros(1, bool)


def rollouts(lengths, chances, horizon, environments, count, seed=0):
    """The age at each step, and whether it is the last."""
    rng, steps = np.random.default_rng(seed), horizon * count
    drawn = rng.choice(lengths, (environments, steps), p=chances)
    ages = [
        np.concatenate([*map(np.arange, n[: n.cumsum().searchsorted(steps) + 1]), [0]])
        for n in drawn
    ]
    ages = np.stack([own[: steps + 1] for own in ages], 1)
    return zip(np.split(ages[:-1], count), np.split(ages[1:] == 0, count), strict=True)


def readings(cost, stream, per_step=PER_EPISODE):
    table, found = Episodes.blank(1), []
    for ages, dones in stream:
        table, measured = table.after(1.0 * cost(ages, dones)[..., None], dones, per_step)
        found.append(measured.costs[0])
        assert 0 < measured.news[0] <= 1 + 1e-9
    return np.array(found)


@pytest.mark.parametrize("horizon", [7, 25, 100, 150, 200])
@pytest.mark.parametrize(("per_step", "expected"), [(False, 20), (True, 0.2)])
def test_a_cost_in_one_phase_is_measured_from_rollouts_of_any_length(horizon, per_step, expected):
    stream = rollouts([100], [1], horizon, 3, 1400 // horizon)
    found = readings(lambda ages, _: 2 * (ages < 10), stream, np.array([per_step]))
    assert found[100 // horizon :] == pytest.approx(expected)


@pytest.mark.parametrize(("horizon", "environments"), [(16, 64), (128, 4), (1024, 4)])
def test_many_short_episodes_and_a_few_long_ones(horizon, environments):
    count = 200_000 // (horizon * environments)
    found = readings(lambda a, _: a >= 0, rollouts(*UNEVEN, horizon, environments, count))
    assert found[count // 3 :].mean() == pytest.approx(24.5, rel=0.07)
    assert found[count // 3 :] == pytest.approx(24.5, rel=0.3)


@settings(max_examples=25)
@given(
    st.lists(st.integers(1, 150), min_size=1, max_size=4),
    st.tuples(*[st.integers(-3, 3)] * 3),
    st.sampled_from([(20, 32), (400, 2)]),
)
@pytest.mark.slow
def test_any_lengths_and_costs_of_either_sign_give_the_expected_sum(lengths, prices, shape):
    chances = 2.0 ** -np.arange(len(lengths))
    chances /= chances.sum()
    cost = lambda ages, dones: prices[0] + 20 * prices[1] * dones + prices[2] * (ages >= 30)
    each = [cost(np.arange(n), np.arange(n) == n - 1).sum() for n in lengths]
    found = readings(cost, rollouts(lengths, chances, *shape, 120))[30:]
    spread = np.sqrt(chances @ (each - chances @ each) ** 2)
    error = 5 * spread * np.sqrt(chances @ lengths / (90 * np.prod(shape)))
    assert found.mean() == pytest.approx(chances @ each, abs=error + 0.02 * spread + 1e-6)


def test_a_change_in_the_lengths_is_followed():
    stream = [*rollouts([20], [1], 200, 4, 3), *rollouts([200], [1], 200, 4, 1)]
    stream += rollouts([50], [1], 200, 4, 1)
    assert readings(lambda ages, _: ages >= 0, stream)[2:] == pytest.approx([20, 200, 50])


def chances_of_acting(stream, limit, sign=1, **options):
    """Acting earns `sign`, and costs as much."""
    logit, path = torch.zeros((), requires_grad=True), []
    optimizer = FLTrustRegion([logit], limit, **options)
    for _, dones in stream:
        policy = lambda dones=dones: Bernoulli(logits=logit.expand(dones.shape))
        costs = sign * (actions := policy().sample())
        optimizer.step(
            policy,
            actions=actions,
            advantages=costs,
            cost_advantages=costs,
            costs=costs,
            dones=dones,
        )
        path.append(logit.sigmoid().item())
    return np.array(path), optimizer


@pytest.mark.parametrize("sign", [1, -1])
def test_under_uneven_lengths_it_ends_near_the_limit(sign):
    path, _ = chances_of_acting(rollouts(*UNEVEN, 512, 8, 100), sign * 15, sign)
    assert -2.2 < sign * (24.5 * path[40:].mean() - 15) < 0.5


def test_a_policy_that_sets_its_episodes_lengths_ends_near_the_limit():
    logit, lengths = torch.tensor(-2.0, requires_grad=True), []
    optimizer, policy = FLTrustRegion([logit], 40), lambda: Bernoulli(logits=logit.expand(256, 8))
    for _ in range(100):
        lengths.append(1 / logit.sigmoid().item())
        lost = -lengths[-1] * (ends := policy().sample())
        optimizer.step(
            policy,
            actions=ends,
            advantages=lost,
            cost_advantages=lost,
            costs=1 + 0 * ends,
            dones=ends,
        )
    assert 32 < np.mean(lengths[40:]) < 41


@pytest.mark.parametrize("lengths", [([10**4], [1]), UNEVEN], ids=["endless", "uneven"])
def test_a_limit_per_step(lengths):
    path, optimizer = chances_of_acting(rollouts(*lengths, 50, 40, 100), 0.3, per_step=True)
    assert 0.27 < path[40:].mean() < 0.303
    assert len(optimizer._episodes.hazard) <= 2001


@pytest.mark.parametrize(("horizon", "count", "limit"), [(10, 40, 0.3), (500, 6, 1e6)])
def test_a_limit_per_episode_draws_one_warning_if_none_ends(horizon, count, limit):
    with pytest.warns(RuntimeWarning, match="No episode has ended.*per_step") as caught:
        chances_of_acting(rollouts([10**4], [1], horizon, 8, count), limit)
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.parametrize("per_step", [[True, False], [0], "cost"])
def test_per_step_is_checked(per_step):
    with pytest.raises(ValueError, match="per_step must"):
        chances_of_acting([], 1, per_step=per_step)
