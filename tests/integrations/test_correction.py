"""FairClassifier(estimator=...), judged on new rows."""

import pickle
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from fairlearn import metrics
from scipy import sparse
from sklearn.compose import make_column_transformer
from sklearn.ensemble import HistGradientBoostingClassifier, RandomForestClassifier
from sklearn.feature_extraction.text import CountVectorizer
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LogisticRegression, Perceptron, SGDClassifier
from sklearn.model_selection import GridSearchCV
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from sklearn.svm import LinearSVC

from tests.integrations.test_fair_classifier import gap
from torch_fl.sklearn import FairClassifier

Trees = partial(HistGradientBoostingClassifier, max_iter=25, max_depth=4, learning_rate=0.3)
Fair = partial(FairClassifier, random_state=0)
SAMPLE = Path(__file__).parents[1] / "checkpoints" / "corrections.pickle"


def curved(count, seed):
    """The third column hints at the group, and the last is the group."""
    rng = np.random.default_rng(seed)
    groups = rng.integers(2, size=count)
    x = np.c_[rng.normal(size=(count, 2)), rng.normal(2 * groups), groups]
    merit = 2 * np.abs(x[:, 0]) + x[:, 1] + groups - 2
    return x, (merit + rng.normal(size=count) / 2 > 0).astype(int), groups, merit


X, Y, GROUPS, _ = curved(4000, 0)
NEW, NEW_Y, NEW_GROUPS, MERIT = curved(20_000, 1)


@pytest.mark.parametrize("columns", [4, 3])
@pytest.mark.slow
def test_trees_end_near_the_best_thresholds_on_the_true_merit(columns):
    model = Fair(estimator=Trees()).fit(X[:, :columns], Y, sensitive_features=GROUPS)
    ranks = pd.Series(MERIT).groupby(NEW_GROUPS).rank(pct=True).to_numpy()
    best = max(np.mean((ranks > at - 0.05 * NEW_GROUPS) == NEW_Y) for at in np.arange(0, 1, 0.01))
    assert gap(model.estimators_[0], NEW[:, :columns], NEW_GROUPS) > 0.12
    assert gap(model, NEW[:, :columns], NEW_GROUPS) < 0.08
    assert model.score(NEW[:, :columns], NEW_Y) > best - (0.025 if columns == 4 else 0.06)
    assert model.verdict_.met and "had not seen it" in str(model.verdict_)


@pytest.mark.slow
def test_a_forest_that_memorizes_has_equal_odds_on_new_rows():
    forest = RandomForestClassifier(20)
    model = Fair("equalized_odds", 0.02, estimator=forest).fit(X, Y, sensitive_features=GROUPS)
    odds = partial(metrics.equalized_odds_difference, NEW_Y, sensitive_features=NEW_GROUPS)
    assert odds(model.predict(NEW)) < 0.05 < odds(model.estimators_[0].predict(NEW))
    assert forest.random_state is None and not hasattr(forest, "classes_")
    again = Fair("equalized_odds", 0.02, estimator=forest).fit(X, Y, sensitive_features=GROUPS)
    loaded = pickle.loads(pickle.dumps(again))
    assert np.array_equal(loaded.predict_proba(NEW[:500]), model.predict_proba(NEW[:500]))


@pytest.mark.parametrize(
    ("estimator", "form"),
    [
        (KNeighborsClassifier(15), np.ndarray.tolist),
        (LinearSVC(), sparse.coo_array),
        (FrozenEstimator(LogisticRegression().fit(NEW, NEW_Y)), np.asarray),
    ],
)
@pytest.mark.slow
def test_other_classifiers_and_forms_of_input(estimator, form):
    model = Fair(estimator=estimator).fit(form(X), Y, sensitive_features=GROUPS)
    assert gap(model, form(NEW), NEW_GROUPS) < 0.09 and model.score(form(NEW), NEW_Y) > 0.64


def test_a_frame_with_words_and_missing_values_goes_to_the_estimator_as_it_is():
    def frame(x):
        table = pd.DataFrame(x[:, :3], columns=list("abc"))
        table["b"] = table.b.where(x[:, 1] < 2)
        table["note"] = pd.array(np.where(x[:, 0] > 0, "seen", None), dtype="string")
        return table.assign(sex=np.where(x[:, 3], "m", "f"))

    words = OneHotEncoder(handle_unknown="ignore"), ["sex"]
    trees = make_pipeline(make_column_transformer(words, ("passthrough", list("abc"))), Trees())
    labels = np.array(["no", "yes"])
    model = Fair(estimator=trees).fit(frame(X), labels[Y], sensitive_features=frame(X).sex)
    assert gap(model, frame(NEW), NEW_GROUPS) < 0.08
    assert model.score(frame(NEW), labels[NEW_Y]) > 0.84
    reordered = frame(NEW)[["sex", "c", "b", "a", "note"]]
    with pytest.raises(ValueError, match="same order"):
        model.predict(reordered)
    with pytest.warns(RuntimeWarning, match="name none of the groups"):
        assert set(model.predict(frame(NEW).assign(sex="x"))) == {"no", "yes"}


def test_texts():
    def texts(x):
        return [" ".join(f"w{at}x{abs(int(2 * n))}{n > 0}" for at, n in enumerate(r)) for r in x]

    reader = make_pipeline(CountVectorizer(), LogisticRegression())
    model = Fair(estimator=reader).fit(texts(X), Y, sensitive_features=GROUPS)
    new = texts(NEW[:8000])
    assert gap(model, new, NEW_GROUPS[:8000]) < 0.08 and model.score(new, NEW_Y[:8000]) > 0.8


def test_several_classes_and_groups():
    def labels(x, y):
        return y + (x[:, 1] > 1)

    def groups(x):
        return x[:, 3] * (1 + (x[:, 0] > 0))

    model = Fair(estimator=Trees(max_iter=10)).fit(X, labels(X, Y), sensitive_features=groups(X))
    shares = pd.crosstab(groups(NEW), model.predict(NEW), normalize="index")
    assert np.ptp(shares, axis=0).max() < 0.09 and model.score(NEW, labels(NEW, NEW_Y)) > 0.8


def test_a_confidence_holds_out_rows_from_the_estimator_too():
    forest = RandomForestClassifier(10, min_samples_leaf=5)
    model = Fair(bound=0.1, estimator=forest, confidence=0.99, validation_fraction=0.75)
    model.fit(NEW[:8000], NEW_Y[:8000], sensitive_features=NEW_GROUPS[:8000])
    assert len(model.estimators_[0].estimators_samples_[0]) == 1600
    assert "99% confidence" in str(model.verdict_) and gap(model, NEW, NEW_GROUPS) < 0.1


def test_weights_reach_the_estimator_or_are_refused():
    weights = np.where(Y, 9, 1)
    for estimator in (LogisticRegression(), GridSearchCV(LogisticRegression(), {"C": [1]}, cv=2)):
        model = Fair(bound=0.9, estimator=estimator).fit(X, Y, weights, sensitive_features=GROUPS)
        assert model.estimators_[0].predict(X).mean() > 0.9
    with pytest.raises(ValueError, match="takes no sample_weight"):
        Fair(estimator=KNeighborsClassifier()).fit(X, Y, weights, sensitive_features=GROUPS)


@pytest.mark.parametrize("estimator", [SGDClassifier(), Perceptron()])
@pytest.mark.slow
def test_a_classifier_that_leans_another_way_in_each_fit(estimator):
    x, new = (np.c_[np.abs(rows[:, 0]), rows[:, 1:]] for rows in (X, NEW))
    for seed in range(4):
        model = FairClassifier(estimator=estimator, random_state=seed)
        assert gap(model.fit(x, Y, sensitive_features=GROUPS), new, NEW_GROUPS) < 0.11


def test_a_trait_that_was_rounded_after_the_fit_is_still_known():
    x = StandardScaler().fit_transform(X)
    model = Fair(estimator=LogisticRegression()).fit(x, Y, sensitive_features=GROUPS)
    assert np.mean(model.predict(x.round(4).astype("float32")) == model.predict(x)) > 0.999


def test_a_clone_that_cannot_learn_the_groups_is_named():
    trees = Trees(max_iter=2, early_stopping=True)
    with pytest.raises(ValueError, match="tell a group of 2 rows"), pytest.warns(RuntimeWarning):
        Fair(estimator=trees).fit(X[:, :3], Y, sensitive_features=np.arange(len(Y)) < 2)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
def test_saved_corrections_still_decide_as_they_did():
    saved = pickle.loads(SAMPLE.read_bytes())
    assert len(saved) == 2
    for model, x, logits in saved:
        np.testing.assert_allclose(model.decision_function(x), logits, rtol=1e-4, atol=1e-5)
        assert model.verdict_.met


if __name__ == "__main__":
    saved = []
    for x in (X, X[:, :3]):  # the group is read from its column, or else inferred
        model = Fair("equalized_odds", estimator=LogisticRegression())
        model.fit(x, Y, sensitive_features=GROUPS)
        saved.append((model, x[:5].copy(), model.decision_function(x[:5])))
    with SAMPLE.open("xb") as file:
        pickle.dump(saved, file)
