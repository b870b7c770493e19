"""The few features from which a linear model corrects another classifier's scores.

The most accurate decisions under a bound on the groups' rates compare the chance of each class
with a threshold that is linear in the chances of the groups. For recalls and false positive rates
it is linear in the products of the two as well. So those are the features.

Equalized odds may ask a group for rates that lie under its ROC curve, where no threshold reaches.
Others draw lots there. Two fast waves of the score do the same, and give a row the same answer
every time.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special
from sklearn.utils import _safe_indexing

from torch_fl._core.types import Array

from .membership import Guess, Lookup, membership
from .scorer import Committee, cross_fitted, seeded
from .task import Task

_FREQUENCY = 40  # of the waves, for each unit of the score


@dataclass
class Basis:
    committee: Committee
    has_waves: bool
    membership: Lookup | Guess | None = None  # None with under two groups

    def features(self, x: Any, scores: Array) -> Array:
        """Take new rows, and the committee's scores of them."""
        return self.of(scores, None if self.membership is None else self.membership.chances(x))

    def of(self, scores: Array, groups: Array | None) -> Array:
        """Take the estimator's scores, and the chances of the groups."""
        if not np.isfinite(scores).all():
            raise ValueError("The estimator's scores are not all finite. Regularize it more.")
        if groups is None:
            return scores
        terms = special.expit(scores) if scores.shape[1] == 1 else special.softmax(scores, 1)
        if self.has_waves:
            phase = _FREQUENCY * scores[:, -1]
            terms = np.c_[terms, np.sin(phase), np.cos(phase)]
        products = terms[:, :, None] * groups[:, None, :]
        return np.hstack([scores, terms, groups, products.reshape(len(scores), -1)])


def fitted_basis(estimator: Any, task: Task, seed: int) -> tuple[Basis, Array]:
    """Return the basis, and each row's features from classifiers that never saw that row."""
    data = task.data
    split = task.split
    rows = split.fitted.numpy()
    sizes = data.labels[rows].bincount(minlength=len(data.classes))
    if sizes.min() < 2:
        raise ValueError(
            f"Class {data.classes.tolist()[sizes.argmin()]!r} has under two training rows, so it "
            "cannot be scored out of fold. Add data, or merge classes."
        )
    estimator = seeded(estimator, seed)
    y = data.classes[data.labels.numpy()]
    committee, scores = cross_fitted(estimator, data.x, y, data.weights, rows, seed)
    basis = Basis(
        committee, has_waves=task.requirement is not None and len(task.requirement.rates) > 1
    )
    chances = None
    if data.groups is not None:
        ids = data.groups.ids
        if data.strata is not None:
            ids = ids * len(data.strata.names) + data.strata.ids
        if len(ids[rows].unique()) > 1:
            basis.membership, chances = membership(estimator, data, ids.numpy(), rows, seed)

    out_of_fold = basis.of(scores, chances)
    features = np.zeros((len(y), out_of_fold.shape[1]))
    features[rows] = out_of_fold
    if split.held_out is not None:
        held_out = split.held_out.numpy()
        x = _safe_indexing(data.x, held_out)
        features[held_out] = basis.features(x, committee.scores(x))
    return basis, features
