"""Each row's chance of being in each group, from its features alone."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse, special
from sklearn.frozen import FrozenEstimator
from sklearn.utils import _safe_indexing

from torch_fl._core.types import Array, Indices, Mask
from torch_fl._core.warnings import warn

from .data import Data
from .scorer import Committee, cross_fitted, seeded

_ROUNDING = 0.01  # of the least distance between two groups' values
_GLANCE = 200  # rows, which rule out most columns


@dataclass
class Lookup:
    """For groups that some columns spell out."""

    columns: list[int]
    signatures: np.ndarray  # (groups, columns)
    shares: Array

    def chances(self, x: Any) -> Array:
        values = _dense(_safe_indexing(_table(x), self.columns, axis=1))
        matches = np.ones((len(values), len(self.signatures)), bool)
        for column, known in zip(values.T, self.signatures.T, strict=True):
            matches &= _matches(column, known)
        is_known = matches.any(1, keepdims=True)
        if not is_known.all():
            warn(
                f"In {np.sum(~is_known):,} rows, the columns {self.columns} name none of the "
                "groups that fit saw, so no bound covers them. Encode them as in training."
            )
        return np.where(is_known, matches, self.shares)


@dataclass
class Guess:
    """A classifier for each group against the rest. The first of two groups needs none."""

    committees: list[Committee]

    def chances(self, x: Any) -> Array:
        return _chances([committee.scores(x) for committee in self.committees])


def membership(
    estimator: Any, data: Data, ids: Indices, rows: Indices, seed: int
) -> tuple[Lookup | Guess, Array]:
    """Return what gives the chances of the groups in `ids`, and those of `rows` out of fold."""
    x = _safe_indexing(data.x, rows)
    lookup = _lookup(_table(x), ids[rows])
    if lookup is not None:
        return lookup, lookup.chances(x)
    if isinstance(estimator, FrozenEstimator):
        estimator = seeded(estimator.estimator, seed)
    groups, sizes = np.unique(ids[rows], return_counts=True)
    # One row cannot be in a fold and outside it.
    learnable = groups[(sizes > 1) & (sizes < len(rows) - 1)]
    committees = []
    scores = []
    for group in learnable[1:] if len(groups) == 2 else learnable:
        # The estimator's settings may name the classes, as a dict of class weights does.
        labels = data.classes[(ids == group).astype(int)]
        try:
            committee, out_of_fold = cross_fitted(
                estimator, data.x, labels, data.weights, rows, seed
            )
        except ValueError as error:
            raise ValueError(
                f"A clone of the estimator failed to tell a group of {np.sum(ids[rows] == group)} "
                "rows from the rest. Merge small groups, put the trait into X, or leave out "
                f"settings that suit y alone. It said: {error}"
            ) from error
        committees.append(committee)
        scores.append(out_of_fold)
    return Guess(committees), _chances(scores)


def _chances(scores: list[Array]) -> Array:
    return special.expit(np.hstack(scores))


def _lookup(x: Any, ids: Indices) -> Lookup | None:
    """Find the columns that are constant within each group, if they tell all groups apart."""
    if len(x.shape) != 2:
        return None
    _, firsts, places, sizes = np.unique(ids, True, True, True)
    signatures = _dense(_safe_indexing(x, firsts))
    varying = np.flatnonzero(~_equal(signatures, signatures[0]).all(0)).tolist()
    columns = varying
    for rows in (np.arange(min(_GLANCE, len(ids))), np.arange(len(ids))):
        values = _dense(_safe_indexing(_safe_indexing(x, rows), columns, axis=1))
        is_constant = _equal(values, signatures[:, columns][places[rows]]).all(0)
        columns = np.array(columns, int)[is_constant].tolist()
    signatures = signatures[:, columns]
    twins = sum(_equal(signatures, own).all(1).sum() - 1 for own in signatures)
    return None if twins else Lookup(columns, signatures, sizes / len(ids))


def _matches(column: np.ndarray, known: np.ndarray) -> Mask:
    """Return which groups' values each row has. Numbers may have been rounded since the fit."""
    try:
        numbers = known.astype(float)
        tolerance = _ROUNDING * np.diff(np.unique(numbers)).min(initial=np.ptp(numbers))
        return np.abs(column.astype(float)[:, None] - numbers) <= tolerance
    except (TypeError, ValueError):  # words
        return _equal(column[:, None], known)


def _table(x: Any) -> Any:
    if sparse.issparse(x):
        return x.tocsr()
    return x if hasattr(x, "shape") else np.asarray(x, dtype=object)


def _dense(table: Any) -> np.ndarray:
    return table.toarray() if sparse.issparse(table) else np.asarray(table)


def _equal(first: np.ndarray, second: np.ndarray) -> Mask:
    if object not in (first.dtype, second.dtype):
        return first == second
    return np.frompyfunc(_is_same, 2, 1)(first, second).astype(bool)


def _is_same(first: Any, second: Any) -> bool:
    """pandas' missing value is neither equal nor unequal to anything."""
    answer = first == second
    return isinstance(answer, bool | np.bool_) and bool(answer)
