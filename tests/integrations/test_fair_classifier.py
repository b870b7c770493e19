"""FairClassifier, by scikit-learn's checks and Fairlearn's metrics."""

import pickle
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import sklearn
import torch
from fairlearn import metrics
from scipy import sparse
from sklearn import metrics as scores
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV, cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator
from sklearn.utils.validation import check_is_fitted
from torch import nn

from tests.shared.support import close
from torch_fl.sklearn import FairClassifier

RATES = {
    "positive_rate": metrics.selection_rate,
    "recall": scores.recall_score,
    "false_positive_rate": metrics.false_positive_rate,
    "precision": scores.precision_score,
    "error": scores.zero_one_loss,
}
FORMS = ("dense", "sparse")
Quick = partial(FairClassifier, steps=60, random_state=0)
SAMPLE = Path(__file__).parents[1] / "checkpoints" / "classifiers_0.4.0.pickle"


def people(count=1500, seed=0):
    rng = np.random.default_rng(seed)
    traits = pd.DataFrame(rng.integers(2, size=(count, 3)), columns=["sex", "race", "young"])
    x = np.c_[rng.normal(size=(count, 3)), traits]
    merit = x[:, 0] + x[:, 1] / 2 + 1.2 * traits.sex + traits.race / 2 - 0.7 * traits.young - 0.5
    return x, (merit + rng.normal(size=count) > 0).to_numpy(int), traits


X, Y, TRAITS = people()
SEX = TRAITS.sex


def gap(model, x=X, groups=SEX, **options):
    decisions = model.predict(x) == model.classes_[1]
    return metrics.demographic_parity_difference(
        decisions, decisions, sensitive_features=groups, **options
    )


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
@pytest.mark.parametrize("estimator", [None, LogisticRegression()])
@pytest.mark.slow
def test_scikit_learns_checks(estimator):
    # Repeated rows fall into other folds than weighted ones.
    folds = {f"check_sample_weight_equivalence_on_{form}_data": "folds" for form in FORMS}
    model = FairClassifier(None, estimator=estimator)
    check_estimator(model, expected_failed_checks=None if estimator is None else folds)


def test_with_no_bound_or_a_loose_one_it_is_logistic_regression_on_standard_features():
    x = np.c_[X[:, :3] / X[:, :3].std(0), X[:, 3:]]
    prices = {0: 1, 1: 3}
    expected = LogisticRegression(C=0.1, tol=1e-10, class_weight=prices).fit(x, Y)
    free = FairClassifier(None, C=0.1, class_weight=prices).fit(x, Y)
    loose = FairClassifier(bound=0.9, C=0.1, class_weight=prices)
    for model in (free, loose.fit(x, Y, sensitive_features=SEX)):
        close(model.coef_, expected.coef_, 1e-5)
        close(model.intercept_, expected.intercept_, 1e-5)
        close(model.predict_proba(x), expected.predict_proba(x), 1e-5)
    assert free.verdict_ is None and loose.verdict_.met
    assert not hasattr(Quick(None, hidden_layer_sizes=2).fit(X, Y), "coef_")


@pytest.mark.parametrize(
    ("rate", "kind", "bound"),
    [
        ("positive_rate", "gap", 0.02),
        ("positive_rate", "ratio", 0.9),
        ("recall", "floor", 0.85),
        ("false_positive_rate", "ceiling", 0.1),
        ("precision", "floor", 0.9),
        ("precision", "gap", 0.02),
        ("false_positive_rate", "gap", 0.05),
    ],
)
def test_each_kind_of_bound_holds_and_is_not_far_inside(rate, kind, bound):
    def excess(model):
        each = metrics.MetricFrame(
            metrics=RATES[rate], y_true=Y, y_pred=model.predict(X), sensitive_features=SEX
        )
        over = {"gap": each.difference(), "ceiling": each.group_max()}
        under = {"ratio": each.ratio(), "floor": each.group_min()}
        return over[kind] - bound if kind in over else bound - under[kind]

    model = FairClassifier(f"{rate}_{kind}", bound, random_state=0)
    assert excess(FairClassifier(None).fit(X, Y)) > 0
    assert -0.03 < excess(model.fit(X, Y, sensitive_features=SEX)) <= 1e-12
    assert model.verdict_.met


def test_it_is_as_accurate_as_the_best_pair_of_thresholds():
    merit, steps = LogisticRegression().fit(X, Y).decision_function(X), np.linspace(0.1, 0.9, 81)
    ranks = pd.Series(merit).groupby(SEX).rank(pct=True).to_numpy()
    best = max(np.mean((ranks > step - 0.05 * SEX) == Y) for step in steps)
    assert (
        FairClassifier(random_state=0).fit(X, Y, sensitive_features=SEX).score(X, Y) > best - 0.01
    )


def test_columns_are_crossed_and_the_odds_are_fairlearns():
    traits = TRAITS[["sex", "race"]]
    model = Quick("equalized_odds", 0.1).fit(X, Y, sensitive_features=traits)
    reached = metrics.equalized_odds_difference(Y, model.predict(X), sensitive_features=traits)
    close(max(row["value"] for row in model.verdict_.rows()), reached)
    assert reached <= 0.1 and "sex=0, race=1" in model.verdict_.rows()[0]["entry"]


def test_the_bound_holds_within_each_stratum_and_not_across_them():
    model = Quick().fit(X, Y, sensitive_features=SEX, control_features=TRAITS.young)
    assert (
        max(gap(model, X[rows], SEX[rows]) for rows in TRAITS.groupby("young").indices.values())
        <= 0.05
    )
    assert gap(model, groups=TRAITS.young) > 0.1


def test_weights_count_in_the_rates():
    weights = np.where((X[:, 0] > 0) == SEX, 5, 1) * (np.arange(len(Y)) % 7 > 0)
    model = Quick().fit(X, Y, weights, sensitive_features=SEX)
    assert gap(model, sample_weight=weights) <= 0.05 < gap(model)


def test_many_classes():
    labels = np.array(["low", "middle", "high"])[Y + (X[:, 0] > 0.5)]
    decisions = Quick().fit(X, labels, sensitive_features=SEX).predict(X)
    shares = pd.crosstab(SEX, decisions, normalize="index")
    assert shares.diff().abs().max().max() <= 0.05 and np.mean(decisions == labels) > 0.65


def test_labels_and_groups_of_any_type_in_a_frame_and_the_positive_label():
    frame = pd.DataFrame(X, columns=list("abcdef"), index=np.arange(len(Y))[::-1])
    labels, groups = np.where(Y, "approved", "denied"), [("f", 2.5)[each] for each in SEX]
    model = Quick("recall_floor", 0.9, pos_label="approved")
    decisions = model.fit(frame, labels, sensitive_features=groups).predict(frame)
    assert pd.Series(decisions == "approved")[Y == 1].groupby(SEX).mean().min() >= 0.9
    assert list(model.feature_names_in_) == list("abcdef")


def test_sparse_input_gives_the_dense_result_and_units_do_not_matter():
    fitted = lambda x: Quick().fit(x, Y, sensitive_features=SEX).predict(x)
    assert np.mean(fitted(sparse.csc_matrix(X)) == fitted(X)) > 0.99
    for form in (np.asarray, sparse.csr_array):
        assert np.mean(fitted(form(X * [1e9, -1e-6, 1, 1, 50, 1] + 100)) == fitted(X)) > 0.998


@pytest.mark.parametrize("outputs", [1, 2])
def test_a_module_is_copied_and_trained(outputs):
    module = nn.Sequential(nn.Linear(6, 8), nn.Tanh(), nn.Dropout(0.1), nn.LazyLinear(outputs))
    before = module[0].weight.clone()
    model = Quick(module=module, learning_rate=0.05).fit(X, Y, sensitive_features=SEX)
    assert gap(model) <= 0.05 and model.score(X, Y) > 0.7 and module[0].weight.equal(before)
    assert np.array_equal(model.predict_proba(X), model.predict_proba(sparse.csr_array(X)))


@pytest.mark.parametrize("options", [{}, {"hidden_layer_sizes": 16, "learning_rate": 0.02}])
def test_a_confidence_is_a_certificate_for_new_data(options):
    x, y, traits = people(8000)
    new, new_y, new_traits = people(50_000, 1)
    model = Quick(bound=0.1, confidence=0.99, **options).fit(x, y, sensitive_features=traits.sex)
    assert "Met with 99% confidence, for new data" in str(model.verdict_)
    assert gap(model, new, new_traits.sex) <= 0.1 and model.score(new, new_y) > 0.71


def test_a_model_that_is_too_wide_for_newtons_steps_meets_its_bound():
    noise = sparse.random_array((len(Y), 2000), density=0.001, rng=0).astype(bool)
    x = sparse.hstack([sparse.csr_array(X), noise])
    model = Quick().fit(x, Y, sensitive_features=SEX)
    assert 0.03 < gap(model, x) <= 0.05 and model.score(x, Y) > 0.73


def test_it_repeats_pickles_and_leaves_torchs_generator_alone():
    state = torch.get_rng_state()
    with torch.no_grad():
        one, other = (Quick(hidden_layer_sizes=4).fit(X, Y, sensitive_features=SEX) for _ in "ab")
    loaded = pickle.loads(pickle.dumps(one))
    assert np.array_equal(loaded.predict_proba(X), other.predict_proba(X))
    assert loaded.verdict_.rows() == one.verdict_.rows() and torch.get_rng_state().equal(state)


@pytest.mark.parametrize(
    "options", [{}, {"hidden_layer_sizes": 4}, {"confidence": 0.9, "bound": 0.2}]
)
def test_torchs_default_device_makes_no_difference(options):
    expected = Quick(**options).fit(X, Y, sensitive_features=SEX).decision_function(X)
    with torch.device("meta"):  # whose tensors have no numbers
        found = Quick(**options).fit(X, Y, sensitive_features=SEX).decision_function(X)
    assert np.array_equal(found, expected)


def test_classifiers_saved_with_a_release_still_decide_as_they_did():
    x, saved = pickle.loads(SAMPLE.read_bytes())
    assert len(saved) == 3
    for model, logits, rows in saved:
        np.testing.assert_allclose(model.decision_function(x), logits, rtol=1e-4, atol=1e-5)
        assert model.verdict_.rows() == rows and "met" in str(model.verdict_)
        assert sklearn.clone(model).get_params()["estimator"] is None
    linear, logits, _ = saved[0]
    close(x @ linear.coef_[0] + linear.intercept_, logits, 1e-4)


def test_the_groups_are_routed_through_a_pipeline_a_search_and_cross_validation():
    pipeline, given = make_pipeline(StandardScaler(), Quick()), {"sensitive_features": SEX}
    with sklearn.config_context(enable_metadata_routing=True):
        search = GridSearchCV(pipeline, {"fairclassifier__bound": [0.01, 0.2]}, cv=2)
        folds = cross_validate(
            pipeline, X, Y, cv=2, params=given, return_estimator=True, return_indices=True
        )
        assert 0.1 < gap(search.fit(X, Y, **given)) <= 0.2
    for fitted, rows in zip(folds["estimator"], folds["indices"]["train"], strict=True):
        assert gap(fitted, X[rows], SEX[rows]) <= 0.05


def test_a_bound_that_does_not_hold_is_an_error_and_nothing_is_fitted():
    model = Quick("error_ceiling", 0.01)
    with pytest.raises(ValueError, match="(?s)meets the bound on the training data.*broken"):
        model.fit(X, Y, sensitive_features=SEX)
    with pytest.raises(NotFittedError):
        check_is_fitted(model)


def test_a_fit_that_fails_leaves_the_earlier_one():
    frame = pd.DataFrame(X, columns=list("abcdef"))
    model = Quick("error_ceiling", 0.5).fit(frame, Y, sensitive_features=SEX)
    before = model.predict_proba(frame)
    with pytest.raises(ValueError, match="No model was found"):
        model.set_params(bound=0.01).fit(X[:, :2], Y, sensitive_features=SEX)
    assert np.array_equal(model.predict_proba(frame), before)
    assert model.verdict_.met and list(model.feature_names_in_) == list("abcdef")


def test_a_certificate_that_is_out_of_reach_is_an_error():
    x, y, groups = X[:300], Y[:300], SEX[:300]
    assert Quick("error_ceiling", 0.3).fit(x, y, sensitive_features=groups).verdict_.met
    with pytest.raises(ValueError, match="(?s)be certified.*leave out confidence"):
        Quick("error_ceiling", 0.3, confidence=0.999).fit(x, y, sensitive_features=groups)


def test_a_bound_that_is_not_seen_warns():
    groups = np.where((Y == 0) & (X[:, 2] > 1), 2, SEX)  # a group with no positives
    with pytest.warns(RuntimeWarning, match="No sample bears on"):
        model = Quick("equal_opportunity", 0.02).fit(X, Y, sensitive_features=groups)
    assert {row["status"] for row in model.verdict_.rows()} == {"met", "unobserved"}


@pytest.mark.parametrize(
    ("options", "given", "message"),
    [
        ({"constraint": "parity"}, {}, "recall_floor"),
        ({"bound": -1}, {}, "bound"),
        (
            {"module": nn.Sequential(nn.LazyLinear(1), nn.Sigmoid())},
            {"sensitive_features": SEX},
            "must return logits",
        ),
        ({"pos_label": 7}, {"sensitive_features": SEX}, "not one of two classes"),
        ({"module": nn.Linear(6, 5)}, {"sensitive_features": SEX}, "gives 5 numbers"),
        ({}, {"sensitive_features": SEX[:9]}, "has 9 rows"),
        ({}, {"sensitive_features": SEX.where(Y > 0)}, "missing values"),
        ({}, {"sensitive_features": X[:, 0]}, "into bins"),
        ({}, {"sensitive_features": 0 * SEX}, "needs two"),
        ({}, {"control_features": SEX}, "needs sensitive_features"),
        ({}, {}, "needs sensitive_features"),
        ({}, {"sample_weight": SEX}, "needs sensitive_features"),
        ({"constraint": "recall_floor"}, {}, "A floor has no default"),
        ({"validation_fraction": 0.3}, {}, "only confidence"),
        ({"estimator": StandardScaler()}, {}, "must be a scikit-learn classifier"),
        ({"estimator": LogisticRegression(), "hidden_layer_sizes": 4}, {}, "only one of"),
        ({"class_weight": {0: 0}}, {"sensitive_features": SEX}, "class_weight must"),
        ({"constraint": None}, {"sample_weight": -Y}, "not negative"),
    ],
)
def test_mistakes_are_named(options, given, message):
    with pytest.raises(ValueError, match=message):
        Quick(**options).fit(X, Y, **given)


def with_a_small_group(seed):
    """Its rates move in steps of about 0.03."""
    rng = np.random.default_rng(seed)
    groups = rng.choice(3, 1500, p=[0.6, 0.35, 0.05])
    x = np.c_[rng.normal(size=1500) + (groups == 0), rng.normal(size=1500)]
    return x, x.sum(1) + rng.normal(size=1500) > 0.8, groups


@pytest.mark.parametrize("seed", [1, 3, 4])
@pytest.mark.slow
def test_a_tight_bound_on_a_small_group_ruins_no_model_in_silence(seed):
    """By a search of all lines, the best accuracy inside the bound is over 0.75 on each."""
    x, y, groups = with_a_small_group(seed)
    decisions = (
        FairClassifier("equalized_odds", 0.03).fit(x, y, sensitive_features=groups).predict(x)
    )
    assert metrics.equalized_odds_difference(y, decisions, sensitive_features=groups) <= 0.03
    assert np.mean(decisions == y) > 0.7


@pytest.mark.parametrize(
    "options", [{}, {"hidden_layer_sizes": 8, "steps": 200, "learning_rate": 0.02}]
)
def test_a_bound_that_only_a_constant_meets_is_an_error(options):
    x = np.random.default_rng(0).normal(size=(600, 1)) + 2 * (groups := np.arange(600) % 2)[:, None]
    model = FairClassifier(random_state=0, **options)
    with pytest.raises(ValueError, match="little better than a constant.*at best"):
        model.fit(x, x[:, 0] > 1, sensitive_features=groups)
    with pytest.raises(NotFittedError):
        check_is_fitted(model)


def test_a_network_that_learns_nothing_with_no_bound_either_is_kept():
    labels = np.random.default_rng(1).random(len(Y)) < 0.1
    with pytest.warns(RuntimeWarning, match="little better than a constant.*with no bound"):
        model = Quick(hidden_layer_sizes=4, learning_rate=0.05)
        model.fit(X, labels, sensitive_features=SEX)
    assert model.verdict_.met and gap(model) <= 0.05


if __name__ == "__main__":
    kinds = {}, {"hidden_layer_sizes": 4, "confidence": 0.9}, {"module": nn.Linear(6, 1)}
    fits = [Quick(**kind).fit(X, Y, sensitive_features=SEX) for kind in kinds]
    saved = [(fit, fit.decision_function(X[:5]), fit.verdict_.rows()) for fit in fits]
    with SAMPLE.open("xb") as file:
        pickle.dump((X[:5].copy(), saved), file)
