"""`share_bound`, and the rates that divide by decisions, against NumPy and scikit-learn."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from sklearn.metrics import f1_score, precision_score

from tests.shared.support import close, cosine, tensor, variable
from torch_fl import FLAdam, check, fairness, share_bound


@given(st.integers(0, 10**6), st.floats(-6, 6), st.integers(1, 60))
def test_a_share_is_counted_and_its_step_is_the_same_in_any_unit(seed, power, count):
    rng = np.random.default_rng(seed)
    excess, groups = variable(rng.normal(size=count)), rng.integers(2, size=count)
    bounds = [
        share_bound(unit * excess, groups, at_most=0.2, num_groups=2) for unit in (1, 10**power)
    ]
    for group in np.unique(groups):
        close(bounds[1].measured[group], (excess[groups == group] > 0).double().mean() - 0.2)
    slopes = [torch.autograd.grad(bound.value.sum(), excess)[0] for bound in bounds]
    close(*slopes, 1e-7)
    assert (slopes[0] > 0).all()


@pytest.mark.parametrize("unit", [1e-3, 1e3])
@pytest.mark.parametrize("share", [0.02, 0.5])
@pytest.mark.long
def test_training_from_far_outside_finds_a_percentile(share, unit):
    values, level = torch.randn(5000, dtype=torch.float64), variable([-3.0])

    def evaluate():
        excess = unit * (values[torch.randint(5000, (256,))] - level)
        return level.sum(), {"ineq": share_bound(excess, at_most=share)}

    cosine(FLAdam([level], 0.05), 600, evaluate)
    assert (values > level).double().mean() == pytest.approx(share, rel=0.25, abs=0.006)


def test_infinities_count_and_give_no_gradient_and_a_nan_breaks_the_bound():
    excess = variable([-np.inf, np.inf, 0, 1, -1])
    bound = share_bound(excess, at_most=0.1)
    close(bound.measured, [0.3])
    slopes = torch.autograd.grad(bound.value, excess)[0]
    assert slopes[:2].tolist() == [0, 0] and (slopes[2:] > 0).all()
    for batch in (tensor([-1, np.nan]), tensor([np.nan])):
        assert not check(None, [batch], ineq=lambda _, x: share_bound(x, at_most=1))
    assert check(None, [tensor([]), tensor([0, 0])], ineq=lambda _, x: share_bound(x, at_most=0))


def test_booleans_and_limits_that_are_no_shares_are_refused():
    with pytest.raises(TypeError, match="write `delay - 5`"):
        share_bound(tensor([1, 9]) > 5, at_most=0.1)
    with pytest.raises(ValueError, match="0 to 1"):
        share_bound(tensor([1, 9]), at_most=10)


def negative_predictive_value(labels, said, **options):
    return precision_score(labels, said, pos_label=0, **options)


@pytest.mark.parametrize("is_weighted", [False, True])
@pytest.mark.parametrize(
    "rate, metric", [("f1", f1_score), ("negative_predictive_value", negative_predictive_value)]
)
def test_the_rates_are_scikit_learns_and_have_intervals(rate, metric, is_weighted):
    logits = torch.randn(500, dtype=torch.float64)
    labels, weights = (logits + torch.randn(500) > 0).long(), torch.rand(500) ** is_weighted
    expected = metric(labels, logits > 0, sample_weight=weights.double())
    close(fairness.rates(rate, logits, labels, sample_weight=weights)["overall"], expected)
    floor = lambda _, b: fairness.rate_bound(rate, b[0], b[1], at_least=0.6, sample_weight=b[2])
    batches = list(zip(*(each.split(77) for each in (logits, labels, weights)), strict=True))
    (row,) = check(None, batches, ineq=floor, confidence=0.95).rows()
    close(row["value"], expected)
    assert 0.02 < row["value"] - row["low"] < 0.08
    with pytest.raises(ValueError, match="no linear form"):
        fairness.rate_gap(rate, logits, labels, labels, 0.1, num_groups=2)


def test_training_lifts_the_f1_score_of_a_rare_class_to_its_floor():
    scores = torch.randn(8000, dtype=torch.float64)
    labels, shift = (scores + 0.5 * torch.randn(8000) > 1.6).long(), variable([-2.4])

    def evaluate():
        rows = torch.randint(8000, (512,))
        floor = fairness.rate_bound("f1", 4 * (scores[rows] + shift), labels[rows], at_least=0.55)
        return shift.sum(), {"ineq": floor}

    cosine(FLAdam([shift], 0.02), 500, evaluate)
    assert f1_score(labels, scores + shift > 0) == pytest.approx(0.56, abs=0.03)
