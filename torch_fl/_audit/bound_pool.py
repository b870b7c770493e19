"""A bound of `mean_bound` or `fairness`, pooled from its samples, whatever the batches."""

from numbers import Real
from typing import Any, Self

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from .._constraints.constraint import Constraint
from .._fairness.bound import Bound
from .._fairness.statements import Gap, Level, Ratio
from .._fairness.tally import Tally
from .._types import Array, Mask, to_host
from . import contrasts
from .intervals import Moments, Spread
from .pool import Demands, changed
from .readings import Readings, tolerated

_HELD_BACK = 2**15  # numbers; to pool each small batch by itself would cost more than to make it


class BoundPool:
    """Its terms are each quantity's means: one for each group, and then everyone's."""

    def __init__(self, name: str, bound: Bound, equality: bool, spread: bool) -> None:
        self.form, self.equality = _form(bound), equality
        self._name, self._names, self._spread = name, bound.names, spread
        shares, statement = bound._tally.shares, bound._statement
        self._shape = len(shares.titles), len(bound.groups)
        self._statement = None if isinstance(statement, Level) else statement
        self._sign, self._limit = _limits(statement, self._shape, self.size)
        self._plus, self._minus = bound._table.places
        self._is_rate, self._eps = shares.is_rate, torch.finfo(shares.numerator.dtype).eps
        self._overlap = bound._tally.groups.members.dim() == 2
        self._moments = Moments.blank(self._shape[0], self._shape[1] + 1)
        self._held: list[list[Tensor]] = []
        self._held_size = 0

    @property
    def size(self) -> int:
        return len(self._names)

    def note(self, constraint: Constraint, size: int) -> None:
        if not isinstance(constraint, Bound) or _form(constraint) != self.form:
            raise changed(self._name)
        tally = constraint._tally
        # Copies, as a loader may fill the same memory with its next batch.
        parts = [part.detach().clone() for part in (*tally.weighted, tally.groups.members)]
        self._held.append(parts)
        self._held_size += parts[0].numel() + parts[2].numel() + 64
        if self._held_size >= _HELD_BACK:
            self.flush()

    def flush(self) -> None:
        if not self._held:
            return
        numerators, denominators, members = map(torch.cat, zip(*self._held, strict=True))
        self._held, self._held_size = [], 0
        # A decision hides a NaN, which its smooth stand-in shows.
        numerator = to_host(numerators[:, -1] + 0 * numerators[:, 0])
        denominator, ids = to_host(denominators[:, -1]), members.cpu()
        quantities, k = self._shape
        starts = np.arange(quantities) * (k + 1)

        def add(groups: Any, samples: Any = slice(None)) -> None:
            cells = (groups[:, None] + starts).ravel()
            parts = numerator[samples].ravel(), denominator[samples].ravel()
            self._moments.add(cells, *parts, self._spread)

        with np.errstate(all="ignore"):
            if self._overlap:
                add(*ids.T.nonzero().numpy().T)
                add(np.full(len(ids), k))
            else:
                add(ids.numpy())
                sums, ends = self._moments.sums, self._moments.ends
                sums[..., k], ends[..., k] = sums[..., :k].sum(-1), ends[..., :k].max(-1)

    def merge(self, other: Self) -> None:
        self._moments.merge(other._moments)

    def readings(self, risk: float, tolerance: float | None) -> Readings:
        groups = self._moments.at(slice(-1))
        value, down, up = self._entries(risk)
        count = np.minimum(*self._sides(groups.count, np.inf))
        if self.equality:
            slack = tolerated(tolerance, np.maximum(*self._sides(np.abs(groups.mean), 0)))
        else:  # a mean of counts has only our own rounding
            eps = np.where(groups.is_binary, 1e-14, self._eps)
            slack = np.add(*self._sides(eps * np.abs(groups.mean), 0))
        if isinstance(self._statement, Ratio):
            slack = np.maximum(slack, 1e-14)
        value = np.where(count > 0, value, np.nan)
        low, high = value - np.where(down >= 0, down, np.inf), value + np.where(up >= 0, up, np.inf)
        if isinstance(self._statement, Ratio):  # over a rate of 0 the value is infinite
            above, below = self._pairs(self._means(risk))[::-1]
            low = np.where(value == np.inf, (above.value - above.down) / below.up, low)
        numbers = self._sign, value, self._limit, low, high, count, slack
        return Readings(self._names, self.equality, *numbers)

    def demands(self, readings: Readings, risk: float) -> Demands:
        sign, value, limit = readings.sign, readings.value, readings.limit
        excess = sign * (value - limit) if self.equality else readings.excess
        quantities, k = self._shape
        terms = np.eye(k, k + 1)
        places = sparse.eye_array(quantities * k + 1, quantities * k, format="csr")
        match self._statement:
            case None:
                table = sparse.diags_array(sign) @ places[self._plus % (quantities * k)]
            case Ratio(at_least=factor):  # multiplied out, as a rate below may be 0
                table = factor * places[self._plus] - places[self._minus]
                below, above = self._pairs(self._means(risk))
                ends = factor * (below.value + below.up) - (above.value - above.down)
                excess = np.where(below.value > 0, excess * below.value, ends)
            case Gap(pairwise=pairwise, to_the_mean=to_the_mean):
                table = places[self._plus] - places[self._minus]
                if not pairwise:
                    terms -= np.append(np.full(k, 1 / k), 0) if to_the_mean else np.eye(k + 1)[k]
        return Demands(excess, sparse.csr_array(table @ sparse.block_diag([terms] * quantities)))

    def source(self, constraint: Constraint, size: int) -> tuple[Tensor, sparse.csr_array]:
        if not isinstance(constraint, Bound) or _form(constraint) != self.form:
            raise changed(self._name)
        sums, whole = constraint._tally.sums(), self._moments
        with np.errstate(all="ignore"):  # a group may be empty
            mean = torch.from_numpy(np.nan_to_num(whole.mean)).to(sums.numerator)
            shares = np.where(whole.weight > 0, 1 / whole.weight, 0).ravel()
        return sums.numerator[0] - mean * sums.denominator[0], sparse.diags_array(shares).tocsr()

    def _means(self, risk: float) -> Spread:
        groups = self._moments.at(slice(-1))
        mean, down, up = groups.spread(risk, self._counts(groups))
        if self._is_rate:
            down, up = np.minimum(down, mean), np.minimum(up, 1 - mean)
        return Spread(mean, down, up)

    def _counts(self, groups: Moments) -> Mask:
        """Zeros alone are no count, if other values or the limits show that it is another thing."""
        could_be = self._is_rate or (np.abs(self._limit) < 1).any()
        return np.logical_and(groups.is_binary.all(-1, keepdims=True), could_be)

    def _entries(self, risk: float) -> Spread:
        groups, everyone = self._moments.at(slice(-1)), self._moments.at(slice(-1, None))
        terms = self._means(risk)
        match self._statement:
            case Ratio():
                return contrasts.quotient(*self._pairs(terms)[::-1])
            case Gap(pairwise=False, to_the_mean=True):
                terms = contrasts.from_the_mean(terms, groups, self._overlap)
            case Gap(pairwise=False):
                terms = contrasts.from_overall(terms, groups, everyone, risk)
        return Spread.minus(*self._pairs(terms))

    def _pairs(self, terms: Spread) -> list[Spread]:
        sides = zip(*(self._sides(each, 0) for each in terms), strict=True)
        return [Spread(*side) for side in sides]

    def _sides(self, terms: Array, outside: float) -> tuple[Array, Array]:
        """What each entry adds, and what it subtracts. A floor and a ceiling have their own."""
        copies = self.size // terms.size if self._statement is None else 1
        padded = np.append(np.tile(terms.ravel(), copies), outside)
        return padded[self._plus], padded[self._minus]


def _form(bound: Bound) -> tuple[Any, ...]:
    statement: Any = bound._statement
    if isinstance(statement, Level):
        statement = [c if c is None or isinstance(c, Real) else _list(c) for c in statement.given]
    tally: Tally = bound._tally
    kinds = tally.groups.members.dim(), tally.shares.numerator.shape[1]
    return statement, tally.shares.titles, list(bound.groups), kinds


def _list(given: Any) -> Any:
    return given.tolist() if hasattr(given, "tolist") else np.asarray(given).tolist()


def _limits(statement: Any, shape: tuple[int, int], size: int) -> tuple[Array, Array]:
    if isinstance(statement, Ratio):
        return np.full(size, -1.0), np.full(size, _as_written(statement.at_least))
    if isinstance(statement, Gap):
        return np.ones(size), np.full(size, _as_written(statement.offset))
    sides = [(s, c) for s, c in zip((-1.0, 1.0), statement.given, strict=True) if c is not None]
    limits = [np.broadcast_to(_as_written(c), shape) for _, c in sides]
    return np.repeat([s for s, _ in sides], size // len(sides)), np.ravel(limits)


def _as_written(given: Any) -> Array:
    """In float32 a limit of 0.1 is 0.100000001, and one case in ten would miss that floor."""
    if isinstance(given, Tensor):
        given = given.detach().cpu().to(torch.promote_types(given.dtype, torch.float32))
    numbers = np.asarray(given)
    return (numbers.astype(str) if numbers.dtype == np.float32 else numbers).astype(float)
