"""Constant maps from a few terms to many entries, so that exact methods need few rows."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from torch_fl._core.devices import to_device
from torch_fl._core.torch_internals import sparse_matrix
from torch_fl._core.types import Indices


class Table(NamedTuple):
    """Entry e is factor · terms[plus[e]] − terms[minus[e]]. A place past the end stands for 0."""

    plus: Tensor
    minus: Tensor
    factor: float
    matrix: Tensor | None  # the same map as a sparse matrix, unless it is the identity
    places: Indices  # `plus` and `minus`, on the host

    def sides(self, terms: Tensor, outside: float) -> tuple[Tensor, Tensor]:
        padded = F.pad(terms, (0, 1), value=outside)
        return padded.index_select(0, self.plus), padded.index_select(0, self.minus)

    def of(self, terms: Tensor) -> Tensor:
        first, second = self.sides(terms, 0)
        return first - second if self.factor == 1 else self.factor * first - second


@lru_cache
def pairs(quantities: int, group_count: int, device: torch.device, factor: float = 1.0) -> Table:
    places = np.arange(quantities * group_count).reshape(quantities, group_count)
    first, second = np.nonzero(~np.eye(group_count, dtype=bool))
    return _table(places[:, first], places[:, second], places.size, device, factor)


@lru_cache
def two_sided(quantities: int, group_count: int, device: torch.device) -> Table:
    places = np.arange(quantities * group_count).reshape(quantities, group_count)
    zeros = np.full_like(places, places.size)
    return _table(np.hstack([places, zeros]), np.hstack([zeros, places]), places.size, device)


@lru_cache
def one_sided(quantities: int, group_count: int, device: torch.device) -> Table:
    places = np.arange(quantities * group_count)
    table = _table(places, np.full_like(places, places.size), places.size, device)
    return table._replace(matrix=None)


def _table(
    plus: Indices, minus: Indices, count: int, device: torch.device, factor: float = 1.0
) -> Table:
    columns = np.stack([plus.ravel(), minus.ravel()])
    sides, rows = np.nonzero(columns < count)
    with torch.inference_mode(False):
        places = np.stack([rows, columns[sides, rows]])
        matrix = sparse_matrix(places, np.where(sides, -1.0, factor), (plus.size, count))
        first, second = to_device(columns, device)
        return Table(first, second, factor, matrix, columns)
