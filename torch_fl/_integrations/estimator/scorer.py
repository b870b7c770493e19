"""Any scikit-learn classifier's scores, on rows that it was not fitted to."""

from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.model_selection import StratifiedKFold
from sklearn.utils import _safe_indexing
from sklearn.utils.validation import has_fit_parameter
from torch import Tensor

from torch_fl._core.types import Array, Indices

_FOLDS = 5
_LEAST_CHANCE = 1e-3  # a forest's 0 or 1 is no infinite logit


def seeded(estimator: Any, seed: int) -> Any:
    """Return a clone in which each `random_state` that was None is `seed`."""
    copy = clone(estimator)
    if copy is estimator:  # a frozen one
        return copy
    unset = [
        name
        for name, value in copy.get_params().items()
        if name.split("__")[-1] == "random_state" and value is None
    ]
    return copy.set_params(**dict.fromkeys(unset, seed))


def cross_fitted(
    estimator: Any, x: Any, y: np.ndarray, weights: Tensor, rows: Indices, seed: int
) -> tuple[Any, Array]:
    """Return a clone that is fitted to all of `rows`, and their scores out of fold."""
    is_weighted = bool(weights[rows].min() < weights[rows].max())
    if is_weighted and not has_fit_parameter(estimator, "sample_weight"):
        raise ValueError(
            f"{type(estimator).__name__}.fit takes no sample_weight. Leave the weights out, or put "
            "FairClassifier at the end of the pipeline, around a classifier that takes them."
        )

    def fitted(own: Indices) -> Any:
        options = {"sample_weight": weights.numpy()[own]} if is_weighted else {}
        return clone(estimator).fit(_safe_indexing(x, own), y[own], **options)

    fewest = np.unique(y[rows], return_counts=True)[1].min()
    folds = StratifiedKFold(min(_FOLDS, fewest), shuffle=True, random_state=seed)
    places = []
    scores = []
    for inside, outside in folds.split(rows, y[rows]):
        places.append(outside)
        scores.append(scores_of(fitted(rows[inside]), _safe_indexing(x, rows[outside])))
    return fitted(rows), np.concatenate(scores)[np.argsort(np.concatenate(places))]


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
