"""`torch_fl.fairness`, against Fairlearn's metrics."""

from itertools import permutations

import numpy as np
import pytest
import torch
from fairlearn import metrics
from hypothesis import given, settings
from hypothesis import strategies as st
from support import close, run, variable

from torch_fl import Constraint, FLProximal, fairness

RATES = {
    fairness.demographic_parity: [metrics.selection_rate],
    fairness.equal_opportunity: [metrics.true_positive_rate],
    fairness.equalized_odds: [metrics.true_positive_rate, metrics.false_positive_rate],
}


def sample(seed=0, size=300, k=3):
    rng = np.random.default_rng(seed)
    return (
        variable(rng.normal(size=size)),
        torch.tensor(rng.integers(2, size=size)),
        torch.tensor(rng.integers(k, size=size)),
    )


def call(function, logits, labels, groups, **options):
    data = (
        (logits, labels)
        if len(RATES.get(function, [])) and "parity" not in function.__name__
        else (logits,)
    )
    return function(*data, groups, 0.05, **options)


@settings(max_examples=8)
@given(st.integers(0, 10**6), st.booleans())
@pytest.mark.parametrize("function", RATES)
def test_hard_rates_are_fairlearns(function, seed, pairwise):
    logits, labels, groups = sample(seed)
    expected, predicted = [], (logits > 0).long().numpy()
    for rate in RATES[function]:
        frame = metrics.MetricFrame(
            metrics=rate, y_true=labels.numpy(), y_pred=predicted, sensitive_features=groups.numpy()
        )
        gaps = frame.by_group.to_numpy() - frame.overall
        expected += [a - b for a, b in permutations(gaps, 2)] if pairwise else [*gaps, *-gaps]
    options = {"num_groups": 3, "pairwise": pairwise}
    close(call(function, logits, labels, groups, **options).measured + 0.05, expected)
    # A steep sigmoid makes the soft rates the same numbers.
    soft = call(function, logits * 1e9, labels, groups, hard=False, **options)
    close(soft.value + 0.05, expected)
    assert soft.measured is None


def test_the_loss_gap_is_to_the_mean_of_the_groups_that_are_present():
    losses, groups = variable([1, 3, 8]), torch.tensor([0, 0, 2])
    gap = fairness.loss_gap(losses, groups, 0.5, num_groups=3)
    assert gap.observed.tolist() == [True, False, True]
    close(gap.value[gap.observed], [-3.5, 2.5])
    pairs = fairness.loss_gap(losses, groups, 0.5, num_groups=3, pairwise=True)
    close(pairs.value[pairs.observed], [-6.5, 5.5])


@pytest.mark.parametrize("function", [*RATES, fairness.loss_gap])
@pytest.mark.parametrize("pairwise", [False, True])
def test_a_missing_group_changes_nothing_for_the_others(function, pairwise):
    ends = []
    for k in (3, 5):
        logits, labels, groups = sample()
        ineq = lambda: call(function, logits, labels, groups, num_groups=k, pairwise=pairwise)  # noqa: B023
        run(FLProximal([logits], 1.0), lambda: (logits * groups).mean() * 100, ineq=ineq, steps=3)  # noqa: B023
        ends.append(logits)
    close(*ends, 1e-7)


def test_pairwise_bounds_cost_one_row_a_group():
    logits, labels, groups = sample(k=12)
    pairs = lambda: call(
        fairness.demographic_parity, logits, labels, groups, num_groups=12, pairwise=True
    )
    optimizer = FLProximal([logits], 0.1, memory_limit=132 * 132 * 8)  # half of 132 rows
    run(optimizer, logits.sum, ineq=pairs)
    assert optimizer.multipliers["ineq"].shape == (132,)
    with pytest.raises(ValueError, match="132 x 300 Jacobian"):
        run(optimizer, logits.sum, ineq=lambda: Constraint(pairs().value))


def test_dividing_a_constraint_accumulates_it():
    ends = []
    for parts in (1, 4):
        logits, labels, groups = sample()
        optimizer = FLProximal([logits], 0.1)
        for _ in range(parts):
            odds = call(fairness.equalized_odds, logits, labels, groups, num_groups=3)
            optimizer.backward(logits.mean() / parts, ineq=odds / parts)
        optimizer.step()
        ends.append(logits)
    close(*ends)
    assert optimizer.multipliers["ineq"].any()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda z, y, g: (z, y, g + 1), "must lie in 0 to 2"),
        (lambda z, y, g: (z, y, g.float()), "must be integers"),
        (lambda z, y, g: (z, 2 * y - 1, g), "labels must be 0 or 1"),
        (lambda z, y, g: (z[:, None].expand(-1, 2), y, g), "one number for each"),
    ],
)
def test_bad_input(change, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call(fairness.equalized_odds, *change(*sample()), num_groups=3)
