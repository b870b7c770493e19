"""FairClassifier on tables as people have them."""

import numpy as np
import pandas as pd
import pytest
import sklearn
from fairlearn import metrics
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from sklearn.model_selection import cross_validate

from helpers import adult
from tests.integrations.test_fair_classifier import SEX, TRAITS, Quick, X, Y, gap, people
from tests.shared.support import close
from torch_fl._integrations.estimator import fitting
from torch_fl._integrations.estimator.quantiles import CEILING, FLOOR, Cell, quantile
from torch_fl._integrations.estimator.scaling import scaling_of
from torch_fl.sklearn import FairClassifier


def fitted(x=X, groups=SEX, **options):
    return Quick(**options).fit(x, Y, sensitive_features=groups)


def test_a_ratio_follows_the_four_fifths_rule_by_default():
    decisions = fitted(constraint="positive_rate_ratio").predict(X)
    assert 0.8 <= metrics.demographic_parity_ratio(Y, decisions, sensitive_features=SEX) < 0.83


@pytest.mark.parametrize("pack", [lambda sex: sex, pd.DataFrame, lambda sex: {"sex": sex}])
def test_a_trait_in_another_order_than_the_frame_is_refused(pack):
    frame = pd.DataFrame(X)
    shuffled = SEX.sample(frac=1, random_state=0)
    with pytest.raises(ValueError, match=r"another order.*\.loc\[X\.index\]"):
        fitted(frame, pack(shuffled))
    assert gap(fitted(frame, pack(shuffled.loc[frame.index])), frame) <= 0.05


@pytest.mark.parametrize("options", [{}, {"hidden_layer_sizes": 8, "learning_rate": 0.03}])
def test_unix_times_and_constants_change_nothing(options):
    times = 1.7e9 + 3e7 * np.random.default_rng(0).random(len(Y))
    x = np.c_[X, times, np.full(len(Y), 1e12)]
    assert fitted(x, **options).score(x, Y) > fitted(**options).score(X, Y) - 0.015


def test_class_weight_prices_the_errors_and_leaves_the_rates_unweighted():
    def cost(model):
        return np.mean((model.predict(X) != Y) * np.where(Y, 5, 1))

    priced = fitted(bound=0.02, class_weight={0: 1, 1: 5})
    assert 0.01 < gap(priced) <= 0.02 and cost(priced) < 0.7 * cost(fitted(bound=0.02))
    shares = {label: 0.5 / np.mean(label == Y) for label in (0, 1)}
    close(fitted(class_weight="balanced").coef_, fitted(class_weight=shares).coef_, 1e-6)


def test_a_scalar_weight_is_everyones():
    weighted = Quick(C=0.5).fit(X, Y, 2, sensitive_features=SEX)
    close(weighted.coef_, fitted().coef_, 1e-6)


def test_a_dict_of_traits_that_cross_validation_cannot_split_is_named():
    traits = {"sensitive_features": dict(TRAITS)}
    with (
        sklearn.config_context(enable_metadata_routing=True),
        pytest.raises(ValueError, match="pass a data frame"),
    ):
        cross_validate(Quick(), X, Y, params=traits, error_score="raise")


@pytest.mark.slow
def test_a_hundred_groups():
    x, y, _ = people(10_000)
    groups = np.arange(len(y)) % 100
    model = FairClassifier(bound=0.2).fit(x, y, sensitive_features=groups)
    assert gap(model, x, groups) <= 0.2 and model.score(x, y) > 0.72


def with_a_cell_of(positives):
    groups = SEX.map({0: "f", 1: "m"})
    groups[np.flatnonzero(Y == 0)[:40]] = "x"
    groups[np.flatnonzero(Y)[:positives]] = "x"
    return groups


def test_small_cells_are_named_before_any_training(monkeypatch):
    monkeypatch.delattr(fitting, "linear")
    with pytest.raises(ValueError, match="One sample decides the recall of group 'x'"):
        fitted(groups=with_a_cell_of(1), constraint="equal_opportunity")
    with pytest.raises(RuntimeWarning, match="Fewer than 10 .* the recall of group 'x'"):
        fitted(groups=with_a_cell_of(4), constraint="equal_opportunity")
    with pytest.raises(
        ValueError, match="Only .. held-out samples bear on the recall of group 'x'"
    ):
        fitted(groups=with_a_cell_of(40), constraint="equal_opportunity", confidence=0.95)


@pytest.mark.filterwarnings("ignore:Fewer than 10")
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_equal_opportunity_by_race_on_adult(seed):
    frame, is_rich = adult.frame()
    frame = frame.sample(10_000, random_state=seed)
    x = pd.get_dummies(frame)
    y = np.asarray(is_rich)[frame.index]
    model = FairClassifier("equal_opportunity").fit(x, y, sensitive_features=frame.race)
    recalls = pd.Series(model.predict(x)[y == 1]).groupby(frame.race[y == 1].to_numpy()).mean()
    assert np.ptp(recalls) <= 0.05 and model.score(x, y) > 0.84


@pytest.mark.slow
def test_a_tight_bound_on_the_odds_with_few_coarse_features():
    """Like COMPAS, where many rows are alike and the signal is weak."""
    for seed in range(5):
        rng = np.random.default_rng(seed)
        groups = rng.integers(2, size=4000)
        priors = rng.poisson(rng.exponential(2 + 2 * groups))
        ages = rng.integers(18, 60, 4000) - 3 * groups
        y = 0.17 * priors - 0.04 * ages + 1 + rng.logistic(size=4000) > 0
        x = np.c_[priors, ages, groups]
        model = FairClassifier("equalized_odds", 0.03).fit(x, y, sensitive_features=groups)
        assert model.score(x, y) > FairClassifier(None).fit(x, y).score(x, y) - 0.015


def test_a_floor_that_memorized_rows_cannot_vouch_for_holds_or_is_refused():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(24_000, 150))
    y = 2 * x[:, 0] + x[:, 1] + rng.normal(size=len(x)) > 0
    recalls = []
    for start in range(400, 1600, 400):
        rows = slice(start, start + 400)
        model = FairClassifier("recall_floor", 0.9, confidence=0.95, random_state=0)
        try:
            model.fit(x[rows], y[rows], sensitive_features=np.zeros(400))
        except ValueError as error:
            assert "could be certified" in str(error) or "a constant" in str(error)
            continue
        recalls.append(model.predict(x[4000:])[y[4000:]].mean())
    assert recalls and min(recalls) >= 0.9


@settings(max_examples=60)
@given(st.integers(0, 2**31), st.integers(1, 30), st.floats(0.01, 0.99))
def test_a_quantile_is_over_zero_where_the_rate_is_inside(seed, count, level):
    rng = np.random.default_rng(seed)
    margins = rng.normal(size=count)
    weights = rng.uniform(0.5, 2, count)
    is_flipped = rng.random(count) < 0.3  # as for an error rate
    numerator = weights * np.stack([is_flipped, ~is_flipped])
    cell = Cell("", np.arange(count), np.ones(count, int), numerator, np.stack([weights] * 2))
    rate = np.average((margins > 0) != is_flipped, weights=weights)
    assert (quantile(cell, margins, level, FLOOR, 1).exact > 0) == (rate > level)
    assert (quantile(cell, margins, level, CEILING, 1).exact > 0) == (rate < level)


@settings(max_examples=30)
@given(st.integers(0, 2**31))
def test_scaled_features_have_no_unit_and_no_offset_in_either_form(seed):
    def centred(x):
        scaled = scaling_of(x, np.ones(40)).applied(x)
        scaled = scaled.toarray() if sparse.issparse(x) else scaled
        return scaled - scaled.mean(0)

    rng = np.random.default_rng(seed)
    x = np.c_[rng.normal(size=40), np.arange(40) < 3, np.arange(40) % 3 - 1, np.ones(40)]
    expected = (x - x.mean(0)) / [x[:, 0].std(), 1, x[:, 2].std(), np.inf]
    moved = (x + rng.choice([0, 1e6], 4)) * 10.0 ** rng.integers(-6, 7, 4)
    close(centred(moved), expected, 1e-6)
    close(centred(sparse.csr_array(moved)), expected, 1e-6)


def test_a_class_that_has_no_weight_is_never_chosen():
    labels = np.where(X[:, 2] > 1, 0, Y + 1)
    model = Quick().fit(X, labels, labels > 0, sensitive_features=SEX)
    assert set(model.predict(X)) == {1, 2} and model.verdict_.met
