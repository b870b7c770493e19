"""A bound of `mean_bound` or `fairness`, pooled from its samples, whatever the batches."""

from numbers import Real
from typing import Any, Self

import numpy as np
import torch
from scipy import sparse
from torch import Tensor
from torch.nn import functional as F

from torch_fl._bounds.bound import Bound
from torch_fl._bounds.statements import Gap, Level, Ratio
from torch_fl._bounds.tally import Tally
from torch_fl._core.constraints.constraint import Constraint
from torch_fl._core.constraints.scores import Evidence
from torch_fl._core.devices import CPU, like, to_host
from torch_fl._core.summary.statuses import EQUALITY_TOLERANCE
from torch_fl._core.types import Array, Mask

from . import contrasts
from .intervals import IntervalEstimate, Moments, f1_interval
from .pool import Demands, Source, changed
from .readings import Readings, Standard

_HELD_BACK = 2**15  # numbers; to pool each small batch by itself would cost more than to make it
_BATCH_OVERHEAD = 64  # numbers that a batch counts for, however small it is
_COUNT_ROUNDING = 1e-14  # a mean of counts is rounded only here, in float64


class BoundPool:
    """The `Pool` of a `Bound`.

    Its terms are each quantity's means: one for each group, and then their reference. Its arrays
    of sums have a row for each quantity, a column for each group, and a last one for everyone.

    Args:
        needs_intervals: whether intervals will be asked for.
        steers: whether steps will follow, which need the sums of the stand-ins.
    """

    def __init__(
        self, name: str, bound: Bound, equality: bool, needs_intervals: bool, steers: bool
    ) -> None:
        shares = bound._tally.shares
        statement = bound._statement
        self.form = _form(bound)
        self.equality = equality
        self.samples = 0
        self.evidence = Evidence()
        self.has_stand_in = steers and shares.numerator.shape[1] > 1
        self._name = name
        self._names = bound.lazy_names()
        self._needs_intervals = needs_intervals
        self._shape = len(shares.titles), len(bound.groups)
        self._statement = None if isinstance(statement, Level) else statement
        self._sign, self._limit = _limits(statement, self._shape, self.size)
        self._plus, self._minus = bound._table(CPU).places
        self._is_rate = shares.is_rate
        self._is_count = shares.is_count
        self._is_plain_f1 = shares.is_f1 and shares.is_count and bound._tally.weights is None
        self._eps = torch.finfo(shares.numerator.dtype).eps
        self._overlap = bound._tally.groups.members.dim() == 2
        quantities, group_count = self._shape
        self._moments = Moments.blank(quantities, group_count + 1)
        # The sums of the stand-ins' numerators, and of their denominators.
        self._stand_ins = np.zeros((2, quantities, group_count + 1))
        self._held: list[list[Tensor]] = []
        self._held_size = 0

    @property
    def size(self) -> int:
        return len(self._names)

    def note(self, constraint: Constraint) -> None:
        tally = self._tally_of(constraint)
        self.samples += len(tally.groups.members)
        if tally.shares.unstated is not None and not self.evidence.are_logits:
            self.evidence = self.evidence.joined(tally.shares.unstated.evidence())
        # Copies, as a loader may fill the same memory with its next batch.
        parts = [part.detach().clone() for part in (*tally.weighted, tally.groups.members)]
        self._held.append(parts)
        numerators, _, members = parts
        self._held_size += numerators.numel() + members.numel() + _BATCH_OVERHEAD
        if self._held_size >= _HELD_BACK:
            self.flush()

    @np.errstate(all="ignore")
    def flush(self) -> None:
        if not self._held:
            return
        numerators, denominators, members = map(torch.cat, zip(*self._held, strict=True))
        self._held = []
        self._held_size = 0
        # A decision hides a NaN, which its smooth stand-in shows.
        numerator = to_host(numerators[:, -1] + 0 * numerators[:, 0])
        denominator = to_host(denominators[:, -1])
        quantities, group_count = self._shape
        if self._overlap:
            with_everyone = F.pad(members, (0, 1), value=1)
            samples, groups = with_everyone.nonzero().numpy().T
        else:
            samples = slice(None)
            groups = members.numpy()
        cells = (groups[:, None] + np.arange(quantities) * (group_count + 1)).ravel()
        self._moments.add(
            cells, numerator[samples].ravel(), denominator[samples].ravel(), self._needs_intervals
        )
        if self.has_stand_in:
            for total, parts in zip(self._stand_ins, (numerators, denominators), strict=True):
                np.add.at(total.reshape(-1), cells, to_host(parts[:, 0])[samples].ravel())
        if not self._overlap:  # everyone's sums follow from the groups'
            for sums in (self._moments.sums, self._stand_ins):
                sums[..., -1] = sums[..., :-1].sum(-1)
            self._moments.ends[..., -1] = self._moments.ends[..., :-1].max(-1)

    def merge(self, other: Self) -> None:
        self.samples += other.samples
        self.evidence = self.evidence.joined(other.evidence)
        self._moments.merge(other._moments)
        self._stand_ins += other._stand_ins

    def totals(self) -> Array:
        return self._moments.sums[:3]

    def readings(self, standard: Standard) -> Readings:
        groups = self._moments.at(slice(-1))
        value, down, up = self._entries(standard)
        count = np.minimum(*self._sides(groups.count, np.inf))
        value = np.where(count > 0, value, np.nan)
        low = value - np.where(down >= 0, down, np.inf)
        high = value + np.where(up >= 0, up, np.inf)
        if isinstance(self._statement, Ratio):  # over a rate of 0 the value is infinite
            below, above = self._pairs(self._means(standard))
            low = np.where(value == np.inf, (above.value - above.down) / below.up, low)
        return Readings(
            names=self._names,
            equality=self.equality,
            sign=self._sign,
            value=value,
            limit=self._limit,
            low=low,
            high=high,
            count=count,
            slack=self._slack(groups, standard.tolerance),
        )

    def demands(self, readings: Readings, standard: Standard) -> Demands:
        excess = readings.excess
        if self.equality:
            excess = readings.sign * (readings.value - readings.limit)
        if isinstance(self._statement, Ratio):  # multiplied out, as a rate below may be 0
            below, above = self._pairs(self._means(standard))
            highest_below = below.value + below.up
            lowest_above = above.value - above.down
            at_the_ends = self._statement.at_least * highest_below - lowest_above
            excess = np.where(below.value > 0, excess * below.value, at_the_ends)
        return Demands(excess, self._mix)

    def source(self, constraint: Constraint) -> Source:
        sums = self._tally_of(constraint).sums()
        whole = self._moments
        with np.errstate(all="ignore"):  # a group may be empty
            mean = like(np.nan_to_num(whole.mean), sums.numerator)
            weights = np.where(whole.weight > 0, 1 / whole.weight, 0)
        # The quotient rule: N / D changes by (dN − mean · dD) / D.
        values = sums.numerator[0] - mean * sums.denominator[0]
        places = np.arange(weights.size).reshape(weights.shape)
        if not self._is_to_the_mean():
            return Source(values, places.ravel(), places.ravel(), weights.ravel())
        # The reference is the mean of the groups' means, so each group adds to that term too.
        groups = places[:, :-1]
        reference = np.broadcast_to(places[:, -1:], groups.shape)
        group_weights = weights[:, :-1]
        present = np.count_nonzero(group_weights, axis=1, keepdims=True).clip(1)
        return Source(
            values,
            terms=np.ravel([groups, reference]),
            places=np.ravel([groups, groups]),
            weights=np.ravel([group_weights, group_weights / present]),
        )

    @np.errstate(all="ignore")
    def stand_in_change(self, earlier: Self) -> Array:
        numerator, denominator = self._stand_ins - earlier._stand_ins
        whole = earlier._moments
        change = np.nan_to_num((numerator - whole.mean * denominator) / whole.weight)
        if self._is_to_the_mean():
            present = np.count_nonzero(whole.weight[:, :-1], axis=1).clip(1)
            change[:, -1] = change[:, :-1].sum(1) / present
        return change.ravel()

    def _is_to_the_mean(self) -> bool:
        return isinstance(self._statement, Gap) and self._statement.to_the_mean

    def _mix(self) -> sparse.csr_array:
        """Return the matrix that takes the terms to the entries."""
        quantities, group_count = self._shape
        cells = quantities * group_count
        picks = sparse.eye_array(cells + 1, cells, format="csr")  # the last row picks nothing
        terms = sparse.eye_array(group_count, group_count + 1, format="csr")
        match self._statement:
            case None:  # floors and ceilings
                table = sparse.diags_array(self._sign) @ picks[self._plus % cells]
            case Ratio(at_least=factor):
                table = factor * picks[self._plus] - picks[self._minus]
            case Gap(pairwise=pairwise):
                table = picks[self._plus] - picks[self._minus]
                if not pairwise:
                    terms = sparse.hstack(
                        [sparse.eye_array(group_count), -np.ones((group_count, 1))]
                    )
        return sparse.csr_array(table @ sparse.kron(sparse.eye_array(quantities), terms, "csr"))

    def _tally_of(self, constraint: Constraint) -> Tally:
        if not isinstance(constraint, Bound) or _form(constraint) != self.form:
            raise changed(self._name)
        return constraint._tally

    def _slack(self, groups: Moments, tolerance: float | None) -> Array:
        """Return the excess that passes for rounding, or an equality's tolerance."""
        sizes = np.abs(groups.mean)
        if self.equality and tolerance is not None:
            return np.full(self.size, tolerance)
        if self.equality:  # five digits of the means that it is made of
            return EQUALITY_TOLERANCE * np.fmax(1, np.maximum(*self._sides(sizes, 0)))
        eps = np.where(groups.is_binary, _COUNT_ROUNDING, self._eps)
        slack = np.add(*self._sides(eps * sizes, 0))
        return np.maximum(slack, _COUNT_ROUNDING) if isinstance(self._statement, Ratio) else slack

    def _means(self, standard: Standard) -> IntervalEstimate:
        """Return each group's mean of each quantity, with its interval."""
        groups = self._moments.at(slice(-1))
        is_count = self._are_counts()
        mean, down, up = groups.interval(standard.risk, is_count)
        if self._is_plain_f1 and standard.risk:
            low, high = f1_interval(mean, groups.count, standard.risk)
            down = mean - low
            up = high - mean
        if standard.is_margin:  # a margin vouches for nothing, so values that never vary need none
            needs_none = groups.is_constant & ~is_count
            down = np.where(needs_none, 0, down)
            up = np.where(needs_none, 0, up)
        if self._is_rate:
            down = np.minimum(down, mean)
            up = np.minimum(up, 1 - mean)
        return IntervalEstimate(mean, down, up)

    def _are_counts(self) -> Mask:
        """Return whether each quantity is a count: by its type, or as it shows both 0 and 1."""
        everyone = self._moments.at(slice(-1, None))
        return everyone.is_binary & (self._is_count | ~everyone.is_constant)

    def _entries(self, standard: Standard) -> IntervalEstimate:
        """Return each entry's value, with its interval."""
        groups = self._moments.at(slice(-1))
        everyone = self._moments.at(slice(-1, None))
        terms = self._means(standard)
        match self._statement:
            case Ratio():
                below, above = self._pairs(terms)
                return contrasts.quotient(above, below)
            case Gap(pairwise=False, to_the_mean=True):
                terms = contrasts.from_the_mean(terms, groups, self._overlap)
            case Gap(pairwise=False):
                is_count = self._are_counts()
                terms = contrasts.from_overall(terms, groups, everyone, standard.risk, is_count)
        return IntervalEstimate.minus(*self._pairs(terms))

    def _pairs(self, terms: IntervalEstimate) -> list[IntervalEstimate]:
        """Return the term that each entry adds, and the one that it subtracts."""
        sides = zip(*(self._sides(each, 0) for each in terms), strict=True)
        return [IntervalEstimate(*side) for side in sides]

    def _sides(self, terms: Array, missing: float) -> tuple[Array, Array]:
        """Return what each entry adds and what it subtracts. `missing` stands for no term."""
        # A floor and a ceiling each have a copy of the terms.
        copies = self.size // terms.size if self._statement is None else 1
        padded = np.append(np.tile(terms.ravel(), copies), missing)
        return padded[self._plus], padded[self._minus]


def _form(bound: Bound) -> tuple[Any, ...]:
    """Return all that must agree between a bound's batches."""
    statement: Any = bound._statement
    if isinstance(statement, Level):
        statement = [_comparable(limit) for limit in statement.given]
    tally: Tally = bound._tally
    kinds = tally.groups.members.dim(), tally.shares.numerator.shape[1]
    return statement, tally.shares.titles, bound.groups, kinds


def _comparable(limit: Any) -> Any:
    """Return a limit in a form that `==` compares as a whole."""
    if limit is None or isinstance(limit, Real):
        return limit
    return limit.tolist() if hasattr(limit, "tolist") else np.asarray(limit).tolist()


def _limits(statement: Any, shape: tuple[int, int], size: int) -> tuple[Array, Array]:
    """Return each entry's sign, which is 1 under a ceiling and −1 over a floor, and its limit."""
    if isinstance(statement, Ratio):
        return np.full(size, -1.0), np.full(size, _as_written(statement.at_least))
    if isinstance(statement, Gap):
        return np.ones(size), np.full(size, _as_written(statement.offset))
    signs = []
    limits = []
    for sign, limit in zip((-1.0, 1.0), statement.given, strict=True):
        if limit is not None:
            signs.append(sign)
            limits.append(np.broadcast_to(_as_written(limit), shape))
    return np.repeat(signs, size // len(signs)), np.ravel(limits)


def _as_written(given: Any) -> Array:
    """Return a limit in float64, as its shortest decimal reads.

    In float32 a limit of 0.1 is 0.100000001, and a rate of one in ten would miss that floor.
    """
    if isinstance(given, Tensor):
        given = given.detach().cpu().to(torch.promote_types(given.dtype, torch.float32))
    numbers = np.asarray(given)
    return (numbers.astype(str) if numbers.dtype == np.float32 else numbers).astype(float)
