"""Any scikit-learn classifier's scores, on rows that it was not fitted to."""

import inspect
from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.frozen import FrozenEstimator
from sklearn.model_selection import StratifiedKFold
from sklearn.utils import _safe_indexing
from torch import Tensor

from torch_fl._core.types import Array, Indices

_FOLDS = 5
_LEAST_CHANCE = 1e-3  # a forest's 0 or 1 is no infinite logit


def seeded(estimator: Any, seed: int) -> Any:
    """Return a clone in which each `random_state` that was None is `seed`."""
    if isinstance(estimator, FrozenEstimator):
        return estimator
    copy = clone(estimator)
    unset = [
        name
        for name, value in copy.get_params().items()
        if name.split("__")[-1] == "random_state" and value is None
    ]
    return copy.set_params(**dict.fromkeys(unset, seed))


@dataclass
class Committee:
    """The folds' classifiers, which also score new rows.

    Their median is spread like one of their scores, so a correction that was learnt out of fold
    suits it. Their mean is smoother, and a fit to all the rows may lean another way than they do.
    """

    estimators: list[Any]

    def scores(self, x: Any) -> Array:
        return np.median([scores_of(estimator, x) for estimator in self.estimators], 0)


def cross_fitted(
    estimator: Any, x: Any, y: np.ndarray, weights: Tensor, rows: Indices, seed: int
) -> tuple[Committee, Array]:
    """Return clones that are fitted to folds of `rows`, and those rows' scores out of fold."""
    if isinstance(estimator, FrozenEstimator):
        return Committee([estimator]), scores_of(estimator, _safe_indexing(x, rows))
    is_weighted = bool(weights[rows].min() < weights[rows].max())
    if is_weighted and not _takes_weights(estimator):
        raise ValueError(
            f"{type(estimator).__name__}.fit takes no sample_weight. Leave the weights out, or "
            "choose a classifier that takes them."
        )
    fewest = np.unique(y[rows], return_counts=True)[1].min()
    folds = StratifiedKFold(min(_FOLDS, fewest), shuffle=True, random_state=seed)
    estimators = []
    places = []
    scores = []
    for inside, outside in folds.split(rows, y[rows]):
        fold = rows[inside]
        options = {"sample_weight": weights.numpy()[fold]} if is_weighted else {}
        fitted = clone(estimator).fit(_safe_indexing(x, fold), y[fold], **options)
        estimators.append(fitted)
        places.append(outside)
        scores.append(scores_of(fitted, _safe_indexing(x, rows[outside])))
    return Committee(estimators), np.concatenate(scores)[np.argsort(np.concatenate(places))]


def _takes_weights(estimator: Any) -> bool:
    """A search or a pipeline takes any keyword, and passes it on or refuses it."""
    parameters = inspect.signature(estimator.fit).parameters
    takes_any = any(each.kind is each.VAR_KEYWORD for each in parameters.values())
    return takes_any or "sample_weight" in parameters


def scores_of(estimator: Any, x: Any) -> Array:
    """Return something like logits, as (rows, 1) for two classes, or else (rows, classes)."""
    if hasattr(estimator, "decision_function"):
        scores = np.asarray(estimator.decision_function(x), float)
        return scores.reshape(len(scores), -1)
    if hasattr(estimator, "predict_proba"):
        chances = np.asarray(estimator.predict_proba(x), float)
    else:
        chances = np.asarray(estimator.predict(x))[:, None] == estimator.classes_
    logs = np.log(chances + _LEAST_CHANCE)
    return np.diff(logs) if logs.shape[1] == 2 else logs
