"""A fixed, random share of a data set's samples."""

import copy
import dataclasses
import zlib
from collections.abc import Iterable, Iterator, Mapping
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .contents import scrambled


class Part(NamedTuple):
    """A random share of the samples, the same in every pass.

    A hash of its place gives each sample a number from 0 to 1. A part has those in a range.
    """

    low: float
    high: float

    def of_plan(self, plan: list[Any]) -> list[Any]:
        """Return this part of a loader's batches of keys, in batches of the same size."""
        if self == ALL or not plan:
            return plan
        keys = [key for batch in plan for key in batch]
        places = np.array([_number_of(key) for key in keys])
        kept = [keys[index] for index in self.among(places)]
        size = max(map(len, plan))
        return [kept[start : start + size] for start in range(0, len(kept), size)]

    def of_batches(self, batches: Iterable[Any]) -> Iterable[Any]:
        """Return this part of each batch's rows, for batches that come without keys."""
        return batches if self == ALL else _SomeRows(batches, self)

    def among(self, places: np.ndarray) -> np.ndarray:
        """Return which of some samples, given by their places in the data, are in this part."""
        draws = scrambled(places.astype(np.uint64) + np.uint64(1)) / 2.0**64
        return np.flatnonzero((draws >= self.low) & (draws < self.high))


ALL = Part(0, 2)


class _SomeRows:
    """An iterable of batches, each cut down to the rows that are in a part."""

    def __init__(self, batches: Iterable[Any], part: Part) -> None:
        self._batches = batches
        self._part = part

    def __iter__(self) -> Iterator[Any]:
        start = 0
        for batch in self._batches:
            count = row_count(batch)
            if count is None:
                raise not_in_rows()
            rows = self._part.among(np.arange(start, start + count))
            start += count
            if len(rows):
                yield taken(batch, rows, count)


def row_count(batch: Any) -> int | None:
    """Return the length that all of a batch's columns have, or None if there is no such length."""
    lengths = {len(column) for column in columns(batch)}
    return lengths.pop() if len(lengths) == 1 else None


def columns(batch: Any) -> Iterator[Any]:
    """Yield the tensors, arrays and lists of scalars inside a batch."""
    if _is_column(batch):
        yield batch
    elif dataclasses.is_dataclass(batch) and not isinstance(batch, type):
        yield from columns(vars(batch))
    elif isinstance(batch, (Mapping, list, tuple)):
        for part in batch.values() if isinstance(batch, Mapping) else batch:
            yield from columns(part)


def taken(batch: Any, rows: np.ndarray, size: int) -> Any:
    """Return a batch of the same form, with only these rows of each column that has `size`."""
    if _is_column(batch):
        return _rows_of(batch, rows) if len(batch) == size else batch
    if isinstance(batch, Mapping):
        shorter: Any = copy.copy(batch)
        for key, part in batch.items():
            shorter[key] = taken(part, rows, size)
        return shorter
    if dataclasses.is_dataclass(batch) and not isinstance(batch, type):
        return dataclasses.replace(batch, **taken(vars(batch), rows, size))
    if isinstance(batch, (list, tuple)):
        make = getattr(batch, "_make", type(batch))  # a named tuple has its own
        return make(taken(part, rows, size) for part in batch)
    return batch


def not_in_rows() -> ValueError:
    return ValueError(
        "certify sets some held-out samples aside, and cannot take these batches apart by their "
        "rows. Give each tensor in a batch one row for each sample, or pass a DataLoader over an "
        "indexed data set. Each sample's values must not depend on the rest of its batch."
    )


def _is_column(part: Any) -> bool:
    if isinstance(part, (list, tuple)):
        return bool(part) and all(map(np.isscalar, part))
    return getattr(part, "ndim", 0) > 0


def _rows_of(column: Any, rows: np.ndarray) -> Any:
    if isinstance(column, Tensor):
        return column.index_select(0, torch.from_numpy(rows).to(column.device))
    if isinstance(column, (list, tuple)):
        return [column[row] for row in rows]
    return column.take(rows, axis=0)


def _number_of(key: Any) -> int:
    if isinstance(key, (Integral, Tensor)):
        return int(key)
    return zlib.crc32(repr(key).encode())
