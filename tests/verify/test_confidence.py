"""`check(confidence=)` keeps its promise, by simulation and against SciPy."""

import numpy as np
import pytest
import torch
from scipy import stats

from tests.shared.support import close
from torch_fl import Constraint, check, fairness, mean_bound
from torch_fl._verify.pooling.intervals import Moments

RISK = 0.05
SKEWED = {
    "normal": stats.norm(),
    "exponential": stats.expon(),
    "log-normal": stats.lognorm(1),
    "Pareto": stats.pareto(3),
}


def verdict(bound, *columns, confidence=1 - RISK):
    batches = zip(*(torch.as_tensor(column).split(777) for column in columns), strict=True)
    return check(None, batches, ineq=lambda _, batch: bound(*batch), confidence=confidence)


def ends(samples, is_binary=False):
    """The intervals of many experiments at once, one for each row."""
    moments, cells = Moments.blank(len(samples)), np.indices(samples.shape)[0].ravel()
    moments.add(cells, samples.ravel(), np.ones(samples.size), needs_intervals=True)
    with np.errstate(all="ignore"):
        mean, down, up = moments.interval(RISK, is_binary)
    return mean - down, mean + up


def at_most_by_chance(misses, risk=RISK):
    return stats.binomtest(int(np.sum(misses)), len(misses), risk, "greater").pvalue > 0.01


@pytest.mark.parametrize("hits, count", [(0, 20), (3, 20), (20, 20), (480, 10_000)])
def test_a_rates_interval_is_the_exact_binomial_one(hits, count):
    cases = np.arange(count) < hits
    rows = verdict(lambda x: mean_bound(x, at_least=0.01, at_most=0.5), cases).rows()
    exact = stats.binomtest(hits, count).proportion_ci(1 - RISK)  # two entries share the risk
    for row in rows:
        close([row["low"], row["high"]], list(exact))


def test_statuses_follow_the_interval():
    def status(limit):
        found = verdict(lambda x: mean_bound(x, at_most=limit), np.arange(100) < 30)
        return found.rows()[0]["status"], found.met

    assert [*map(status, (0.2, 0.28, 0.32, 0.4))] == [
        *[("broken", False), ("unsure", False), ("unsure", False), ("met", True)]
    ]
    assert "cannot vouch" in str(verdict(lambda x: mean_bound(x, at_most=1), np.zeros(5)))


@pytest.mark.parametrize("count", [20, 200, 10_000])
@pytest.mark.parametrize("kind", SKEWED)
def test_each_end_of_a_means_interval_holds_on_skewed_values_and_is_not_wasteful(kind, count):
    law = SKEWED[kind]
    low, high = ends(law.rvs((min(2_000_000 // count, 4000), count), random_state=0))
    assert at_most_by_chance(high < law.mean()) and at_most_by_chance(low > law.mean())
    room = {20: 8, 200: 6, 10_000: 4}[count] * law.std() / count**0.5
    assert np.mean(high < law.mean() + room) > 0.75


@pytest.mark.parametrize("count", [20, 200])
def test_values_that_are_mostly_zero_hide_no_tail(count):
    rng = np.random.default_rng(0)
    late = rng.exponential(1, (4000, count)) * (rng.random((4000, count)) < 0.1)
    assert at_most_by_chance(ends(late, (late == 0).all(1))[1] < 0.1)


RATES, SHARES = np.array([0.1, 0.2, 0.4]), np.array([0.6, 0.25, 0.15])
GAPS = RATES - RATES @ SHARES
PAIRS = ~np.eye(3, dtype=bool)
CONTRASTS = {
    "to overall": (
        lambda s, g, w: fairness.demographic_parity(s, g, 0.1, num_groups=3),
        np.r_[GAPS, -GAPS],
    ),
    "pairwise, weighted": (
        lambda s, g, w: fairness.demographic_parity(
            s, g, 0.1, num_groups=3, pairwise=True, sample_weight=w
        ),
        (RATES[:, None] - RATES)[PAIRS],
    ),
    "ratio": (
        lambda s, g, w: fairness.rate_ratio("positive_rate", s, None, g, 0.8, num_groups=3),
        (RATES / RATES[:, None])[PAIRS],
    ),
    "loss gap": (
        lambda s, g, w: fairness.loss_gap((s > 0) * w, g, 0.1, num_groups=3),
        RATES - RATES.mean(),
    ),
}


@pytest.mark.parametrize("count", [30, 3000])
@pytest.mark.parametrize("kind", CONTRASTS)
@pytest.mark.slow
def test_no_entry_of_a_comparison_is_wrongly_met_more_often_than_promised(kind, count):
    (bound, truth), rng = CONTRASTS[kind], np.random.default_rng(0)
    end, sign, misses, widths = *(("low", -1) if kind == "ratio" else ("high", 1)), [], []
    for _ in range(150):
        groups = rng.choice(3, count, p=SHARES)
        scores = RATES[groups] - rng.random(count)
        rows = verdict(bound, scores, groups, rng.exponential(1, count), confidence=0.8).rows()
        reach = sign * (np.array([row[end] for row in rows], float) - truth)
        misses.append((reach < 0).any())
        widths.append(np.min(reach))
    assert at_most_by_chance(misses, 0.2)
    assert count < 3000 or np.median(widths) < 0.05


@pytest.mark.parametrize("count", [700, 7000])
def test_a_mean_without_its_samples_has_no_interval_and_says_what_would(count):
    found = verdict(lambda x: Constraint(x.mean(), samples=len(x)), np.linspace(-10, -9, count))
    (row,) = found.rows()
    assert row["status"] == "unsure" and row["high"] is None and "mean_bound" in str(found)


def test_a_bound_on_the_weights_alone_holds_for_any_data():
    found = verdict(lambda _: Constraint(torch.tensor(-0.5), uses_data=False), np.zeros(2000))
    assert found.met and found.rows()[0]["high"] == -0.5


@pytest.mark.parametrize("limit", [0.1, 5])
@pytest.mark.parametrize("value", [0.0, -0.001, 0.05])
def test_equal_values_show_nothing_of_a_rare_one_unless_they_are_booleans(value, limit):
    assert not verdict(lambda x: mean_bound(x, at_most=limit), np.full(500, value)).met
    assert verdict(lambda x: mean_bound(x, at_most=limit), np.zeros(500, bool)).met
