"""Takes the unit and the offset out of each feature, so that neither can change a fit."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from torch_fl._core.types import Array

_ROUNDING = 8 * np.finfo(float).eps  # of a column's size: one that varies less is constant


class Scaling(NamedTuple):
    """A feature becomes (x − offset) / spread. A constant's spread is infinite."""

    offset: Array
    spread: Array

    def applied(self, x: Any) -> Any:
        centred = _shifted(x, self.offset)
        if sparse.issparse(x):
            return (centred @ sparse.diags_array(1 / self.spread)).tocsr()
        return centred / self.spread


def scaling_of(x: Any, weights: Array) -> Scaling:
    """Return each column's standard deviation as its spread, or its range if it has two values.

    A rare category's deviation is tiny, and would free its weight from the ridge.
    """
    shares = weights / weights.sum()
    lowest = _flat(x.min(axis=0))
    highest = _flat(x.max(axis=0))
    mean = x.T @ shares
    # A sparse column keeps its zeros. It has no large offset, and the intercept does the rest.
    offset = mean.copy()
    if sparse.issparse(x):
        offset[np.bincount(x.indices, minlength=len(mean)) < x.shape[0]] = 0
    centred = _shifted(x, offset)
    squares = centred.power(2) if sparse.issparse(x) else centred**2
    variance = np.maximum(squares.T @ shares - (mean - offset) ** 2, 0)

    extent = highest - lowest
    spread = np.where(_has_inner_values(x, lowest, highest), np.sqrt(variance), extent)
    is_constant = extent <= _ROUNDING * np.maximum(highest, -lowest)
    return Scaling(offset, np.where(is_constant | (spread == 0), np.inf, spread))


def _has_inner_values(x: Any, lowest: Array, highest: Array) -> np.ndarray:
    if not sparse.issparse(x):
        return ((x > lowest) & (x < highest)).any(0)
    is_inner = (x.data > lowest[x.indices]) & (x.data < highest[x.indices])
    has_zeros = np.bincount(x.indices, minlength=len(lowest)) < x.shape[0]
    has_inner_zeros = has_zeros & (lowest < 0) & (highest > 0)
    return has_inner_zeros | (np.bincount(x.indices, is_inner, len(lowest)) > 0)


def _shifted(x: Any, offset: Array) -> Any:
    if not sparse.issparse(x):
        return x - offset
    shifted = x.copy()
    shifted.data -= offset[x.indices]
    return shifted


def _flat(row: Any) -> Array:
    return np.ravel(row.toarray() if sparse.issparse(row) else row)
