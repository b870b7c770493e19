"""An indexed constraint: each entry's worst value, wherever in the batches it occurs."""

from typing import Any, Self

import numpy as np
from scipy import sparse

from torch_fl._core.constraints.constraint import Constraint
from torch_fl._core.constraints.evaluation import whole
from torch_fl._core.constraints.samples import checked_index
from torch_fl._core.types import Array, Indices, Mask

from .intervals import binomial
from .pool import Demands, Places, Source, changed
from .readings import Readings, Standard
from .tensor_pool import seen_values

_TIE = 1e-4  # a pass with gradients may round a value in another way


class IndexedPool:
    """The `Pool` of an indexed constraint. Its terms are its entries.

    With `may_miss`, its one reading is the share of the entries that are outside.
    """

    def __init__(self, name: str, constraint: Constraint, equality: bool) -> None:
        self.form = _form(constraint)
        self.equality = equality
        self.has_stand_in = False  # an entry's worst value is the only one that is kept
        self._name = name
        self._may_miss = constraint.may_miss
        size, _ = checked_index(name, constraint, seen_values(name, constraint)[1])
        self._worst = np.zeros(size)  # NaN once a value was not finite
        self._visits = np.zeros(size, np.int32)

    @property
    def size(self) -> int:
        return 1 if self._may_miss else len(self._worst)

    @property
    def samples(self) -> int:
        return int(np.count_nonzero(self._visits))

    def note(self, constraint: Constraint) -> None:
        ids, values, _ = self._read(constraint)
        values = np.where(np.isfinite(values), values, np.nan)
        worst_first = np.argsort(-self._badness(values), kind="stable")
        entries, firsts, visits = np.unique(ids[worst_first], return_index=True, return_counts=True)
        self._add(entries, values[worst_first[firsts]], visits)

    def flush(self) -> None:
        """Nothing is held back."""

    def merge(self, other: Self) -> None:
        entries = np.flatnonzero(other._visits)
        self._add(entries, other._worst[entries], other._visits[entries])

    def totals(self) -> Array:
        return self._worst

    def readings(self, standard: Standard) -> Readings:
        each = self._of_each_entry(standard)
        if not self._may_miss:
            return each
        count = np.array([float(self.samples)])
        share = (count - each.is_met.sum()) / count
        low = high = share
        if standard.risk:
            low, high = binomial(share, count, standard.risk)
        return Readings(
            names=["share outside"],
            equality=False,
            sign=np.ones(1),
            value=share,
            limit=np.full(1, self._may_miss),
            low=low,
            high=high,
            count=count,
            slack=np.zeros(1),
        )

    def demands(self, readings: Readings, standard: Standard) -> Demands:
        excess = self._value()
        if self._may_miss:  # the entries that are furthest out may stay there
            count = self.samples
            shares: Array = np.arange(1, count + 1) / count
            if standard.risk:
                shares = binomial(shares, np.array(count), standard.risk)[1]
            worst_first = np.argsort(-np.abs(excess) if self.equality else -excess)
            allowed_misses = np.sum(shares <= self._may_miss)
            excess[worst_first[:allowed_misses]] = np.nan
        return Demands(excess, lambda: sparse.eye_array(len(excess), format="csr"))

    def source(self, constraint: Constraint) -> Source:
        ids, values, is_seen = self._read(constraint)
        is_tied = np.isclose(values, self._worst[ids], rtol=_TIE, atol=_TIE**2)
        is_worst = (self._visits[ids] == 1) | is_tied
        places = np.flatnonzero(is_seen)[is_worst]
        return Source(whole(constraint.value), ids[is_worst], places, np.ones(len(places)))

    def stand_in_change(self, earlier: Self) -> Array:
        return self._worst - earlier._worst

    def _read(self, constraint: Constraint) -> tuple[Indices, Array, Mask]:
        """Return the observed elements' entries and values, and which elements those are."""
        if _form(constraint) != self.form:
            raise changed(self._name)
        values, is_seen = seen_values(self._name, constraint)
        _, ids = checked_index(self._name, constraint, is_seen)
        return ids[is_seen], values[is_seen], is_seen

    def _add(self, entries: Indices, values: Array, visits: np.ndarray) -> None:
        old = self._worst[entries]
        is_worse = (self._visits[entries] == 0) | (self._badness(values) > self._badness(old))
        self._worst[entries] = np.where(is_worse, values, old)
        self._visits[entries] += visits

    def _badness(self, values: Array) -> Array:
        return np.where(np.isnan(values), np.inf, np.abs(values) if self.equality else values)

    def _value(self) -> Array:
        return np.where(self._visits > 0, self._worst, np.nan)

    def _of_each_entry(self, standard: Standard) -> Readings:
        value = self._value()
        # No sample vouches for the bound of another, but their share can.
        has_no_interval = standard.risk > 0 and not self._may_miss and not standard.is_margin
        return Readings(
            names=Places(value.shape),
            equality=self.equality,
            sign=np.broadcast_to(1.0, value.shape),
            value=value,
            limit=np.broadcast_to(0.0, value.shape),
            low=value,
            high=value + np.inf if has_no_interval else value,
            count=self._visits,  # type: ignore[arg-type]
            slack=np.broadcast_to(standard.slack(self.equality), value.shape),
        )


def _form(constraint: Constraint) -> tuple[Any, ...]:
    return constraint.index is not None, constraint.size, constraint.may_miss
