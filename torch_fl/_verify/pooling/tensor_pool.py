"""A constraint of which each batch gives one value for each entry, and not its samples."""

import enum
from typing import Any, Self

import numpy as np
from scipy import sparse

from torch_fl._bounds.bound import Bound
from torch_fl._core.constraints.constraint import Constraint
from torch_fl._core.constraints.evaluation import flat_numbers, sample_counts, whole
from torch_fl._core.devices import to_host
from torch_fl._core.types import Array, Mask

from .pool import Demands, Places, Source, changed
from .readings import Readings, Standard

_SAME = 1e-5  # the relative change that a GPU's order of addition may explain


class Meaning(enum.Enum):
    """What the user has said of a value."""

    MEAN = enum.auto()  # over `samples`, so batches pool
    NO_DATA = enum.auto()  # every batch gives the same
    UNSTATED = enum.auto()  # it may be a maximum or a ratio, so only one batch may give it


class TensorPool:
    """The `Pool` of a plain tensor. Its terms are its entries."""

    def __init__(self, name: str, constraint: Constraint, equality: bool) -> None:
        self.form = _form(constraint)
        self.equality = equality
        self.has_stand_in = constraint.measured is not None
        self._name = name
        self._meaning = meaning_of(constraint)
        self._shape = tuple(constraint.value.shape)
        self._total = np.zeros(self.size)  # of the values, each times its weight
        self._stand_in_total = np.zeros(self.size)
        self._weight = np.zeros(self.size)  # the samples of a mean, and otherwise the batches

    @property
    def size(self) -> int:
        return int(np.prod(self._shape))

    @property
    def samples(self) -> int:
        return int(self._weight.max(initial=0)) if self._meaning is Meaning.MEAN else 0

    def note(self, constraint: Constraint) -> None:
        values, weights = self._read(constraint)
        self._add(np.where(weights > 0, values, 0) * weights, weights)
        if self.has_stand_in:
            stand_ins = to_host(whole(constraint.value)).ravel()
            self._stand_in_total += np.where(weights > 0, stand_ins, 0) * weights

    def flush(self) -> None:
        """Nothing is held back."""

    def merge(self, other: Self) -> None:
        self._add(other._total, other._weight)
        self._stand_in_total += other._stand_in_total

    def totals(self) -> Array:
        return self._value()

    def readings(self, standard: Standard) -> Readings:
        value = self._value()
        # Batches' means hide their samples' spread, and would give each batch size its own answer.
        has_no_interval = standard.risk > 0 and self._meaning is not Meaning.NO_DATA
        half_width = np.inf if has_no_interval else 0.0
        return Readings(
            names=Places(self._shape),
            equality=self.equality,
            sign=np.ones(self.size),
            value=value,
            limit=np.zeros(self.size),
            low=value - half_width,
            high=value + half_width,
            count=self._weight if self._meaning is Meaning.MEAN else np.minimum(self._weight, 1),
            slack=np.full(self.size, standard.slack(self.equality)),
        )

    def demands(self, readings: Readings, standard: Standard) -> Demands:
        return Demands(readings.value, lambda: sparse.eye_array(self.size, format="csr"))

    def source(self, constraint: Constraint) -> Source:
        _, weights = self._read(constraint)
        entries = np.flatnonzero(weights)
        shares = weights[entries] / self._weight[entries].clip(1)
        return Source(whole(constraint.value), entries, entries, shares)

    def stand_in_change(self, earlier: Self) -> Array:
        now = self._stand_in_total / self._weight.clip(1)
        return now - earlier._stand_in_total / earlier._weight.clip(1)

    def _read(self, constraint: Constraint) -> tuple[Array, Array]:
        """Return one batch's values, and the weight of each."""
        if _form(constraint) != self.form:
            raise changed(self._name)
        values, is_seen = seen_values(self._name, constraint)
        if self._meaning is Meaning.MEAN:
            return values, is_seen * sample_counts(self._name, constraint)
        return values, is_seen * 1.0

    @np.errstate(all="ignore")
    def _add(self, total: Array, weight: Array) -> None:
        is_repeated = (self._weight > 0) & (weight > 0)
        if self._meaning is Meaning.UNSTATED and is_repeated.any():
            raise unstated(self._name)
        if self._meaning is Meaning.NO_DATA:
            old = self._total / self._weight
            new = total / weight
            rounding = _SAME * np.maximum(np.abs(old), np.abs(new)) + _SAME**2
            differs = np.abs(new - old) > rounding
            if (is_repeated & differs).any():
                raise ValueError(
                    f"Constraint {self._name!r} has uses_data=False, but its value differs between "
                    "batches. If it is a mean over their samples, pass samples= instead."
                )
        self._total = self._total + total
        self._weight = self._weight + weight

    @np.errstate(all="ignore")
    def _value(self) -> Array:
        value = self._total / self._weight
        return np.where(np.isfinite(value), value, np.nan)


def meaning_of(constraint: Constraint) -> Meaning:
    if constraint.samples is not None:
        return Meaning.MEAN
    return Meaning.UNSTATED if constraint.uses_data else Meaning.NO_DATA


def seen_values(name: str, constraint: Constraint) -> tuple[Array, Mask]:
    """Return the flat measured values on the host, and which of them the batch observed."""
    value = whole(constraint.value)
    numbers, observed = flat_numbers(name, constraint, value, value.device)
    is_seen = np.ones(len(numbers), bool) if observed is None else to_host(observed) != 0
    return to_host(numbers), is_seen


def unstated(name: str) -> ValueError:
    return ValueError(
        f"Constraint {name!r} is a bare tensor, and several batches give it a value. It may be a "
        "mean, a maximum or anything else, so they cannot be pooled. Say what it is:\n"
        "  a mean over the samples: mean_bound(values, at_most=), or Constraint(mean, samples=n)\n"
        "  a value for each sample: Constraint(values, index=, size=)\n"
        "  a function of the weights alone: Constraint(value, uses_data=False)\n"
        "For anything else, pass all the data as one batch."
    )


def _form(constraint: Constraint) -> tuple[Any, ...] | None:
    if isinstance(constraint, Bound) or constraint.index is not None:
        return None
    return meaning_of(constraint), tuple(constraint.value.shape)
