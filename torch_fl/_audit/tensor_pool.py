"""Any other constraint: each entry's mean over the batches that show it, by their sizes."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from .._constraints.constraint import Constraint
from .._constraints.evaluation import flat_numbers, whole
from .._constraints.samples import checked_index
from .._fairness.bound import Bound
from .._types import Array, Indices, Mask, to_host
from .intervals import Moments, binomial
from .pool import Demands, changed
from .readings import Readings, tolerated

_HELD_BACK = 2**15  # numbers


class TensorPool:
    """Its terms are its entries. With `may_miss`, its one reading is the share that is outside."""

    def __init__(self, name: str, constraint: Constraint, equality: bool) -> None:
        self.form, self.equality, self._name = _form(constraint), equality, name
        self.is_indexed, self._may_miss = constraint.index is not None, constraint.may_miss
        self._shape = tuple(constraint.value.shape)
        if self.is_indexed:
            self._shape = (checked_index(name, constraint, self._seen(constraint)[1])[0],)
        self.moments = Moments.blank(int(np.prod(self._shape)))
        self._held: list[tuple[Tensor, Tensor | None, int]] = []

    @property
    def size(self) -> int:
        return 1 if self._may_miss else len(self.moments.count)

    def note(self, constraint: Constraint, size: int) -> None:
        if _form(constraint) != self.form:
            raise changed(self._name)
        if self.is_indexed:
            numbers, is_seen = self._seen(constraint)
            ids = checked_index(self._name, constraint, is_seen)[1]
            self._add(ids, to_host(numbers), is_seen * 1.0)
            return
        numbers, observed = whole(constraint.value).detach(), None
        if (
            constraint.measured is not None
            or constraint.observed is not None
            or numbers.is_complex()
        ):
            numbers, observed = flat_numbers(self._name, constraint, numbers, numbers.device)
            numbers = numbers.reshape(self._shape)
        self._held.append((numbers.clone(), None if observed is None else observed.clone(), size))
        if len(self._held) * (numbers.numel() + 64) >= _HELD_BACK:
            self.flush()

    def flush(self) -> None:
        if not self._held:
            return
        (numbers, masks, sizes), self._held = zip(*self._held, strict=True), []
        weights = np.outer(sizes, np.ones(self.size))
        for row, mask in zip(weights, masks, strict=True):
            if mask is not None:
                row *= to_host(mask)
        values = torch.stack(numbers).flatten()
        self._add(np.tile(np.arange(self.size), len(sizes)), to_host(values), weights.ravel())

    def merge(self, other: Self) -> None:
        self.moments.merge(other.moments)

    def readings(self, risk: float, tolerance: float | None) -> Readings:
        moments, ones = self.moments, np.ones(len(self.moments.count))
        value, down, up = moments.spread(0 if self._may_miss else risk, False, moments.weight)
        slack = tolerated(tolerance, moments.ends.sum(0) / 4) if self.equality else 0 * ones
        numbers = ones, value, 0 * ones, value - down, value + up, moments.weight, slack
        each = Readings(_Places(self._shape), self.equality, *numbers)
        return self._share_outside(each, risk) if self._may_miss else each

    def demands(self, readings: Readings, risk: float) -> Demands:
        excess = self.moments.mean if self.equality or self._may_miss else readings.excess
        if self._may_miss:  # those that are furthest out give way
            count = readings.count[0]
            shares = np.arange(1, count + 1) / count
            allowed = (binomial(shares, count, risk)[1] if risk else shares) <= self._may_miss
            order = np.argsort(-np.abs(excess) if self.equality else -excess)
            excess[order[: allowed.sum()]] = np.nan
        return Demands(excess, sparse.eye_array(len(excess), format="csr"))

    def source(self, constraint: Constraint, size: int) -> tuple[Tensor, sparse.csr_array]:
        if _form(constraint) != self.form:
            raise changed(self._name)
        is_seen = self._seen(constraint)[1]
        ids = places = np.arange(len(is_seen))
        if self.is_indexed:
            ids, size = checked_index(self._name, constraint, is_seen)[1], 1
        ids, weight = ids[is_seen], self.moments.weight
        shares = size / weight[ids].clip(1), (ids, places[is_seen])
        return whole(constraint.value), sparse.csr_array(shares, (len(weight), len(places)))

    def _seen(self, constraint: Constraint) -> tuple[Tensor, Mask]:
        value = whole(constraint.value)
        numbers, observed = flat_numbers(self._name, constraint, value, value.device)
        return numbers, np.ones(len(numbers), bool) if observed is None else to_host(observed) != 0

    def _add(self, ids: Indices, values: Array, weights: Array) -> None:
        with np.errstate(all="ignore"):
            self.moments.add(ids, weights * values, weights, spread=True)

    def _share_outside(self, each: Readings, risk: float) -> Readings:
        count = np.sum(each.count > 0, keepdims=True, dtype=float)
        share = (count - each.is_met.sum()) / count
        low, high = binomial(share, count, risk) if risk else (share, share)
        numbers = np.ones(1), share, np.full(1, self._may_miss), low, high, count, np.zeros(1)
        return Readings(["share outside"], False, *numbers)


class _Places(Sequence[str]):
    """The entries' names, made only when they are asked for."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self._shape = shape

    def __len__(self) -> int:
        return int(np.prod(self._shape))

    def __getitem__(self, at: Any) -> Any:
        place = np.unravel_index(range(len(self))[at], self._shape)
        return str(list(map(int, place))) if place else ""


def _form(constraint: Constraint) -> tuple[Any, ...]:
    if constraint.index is not None:
        return "indexed", constraint.size, constraint.may_miss
    return isinstance(constraint, Bound), tuple(constraint.value.shape)
