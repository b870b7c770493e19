"""Some weights, and where the loss and every entry stand there."""

from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse
from torch import Tensor

from torch_fl._core.summary.table import one_line
from torch_fl._core.types import Array, Indices, Mask

from ..pooling.audit import Audit

_NEAREST = 16  # of a constraint's entries are linearized, however far inside they lie
# Each row costs a backward pass. Further entries that are outside share a few rows.
_MOST_INEQUALITIES = 256
_MOST_EQUALITIES = 2000
_BUNDLES = 64


class Goal(NamedTuple):
    """Which entries have to be met."""

    ignored: frozenset[str] = frozenset()  # constraints that may stay outside
    spares_unobserved: bool = False  # whether to meet the rest, where some entries have no sample


class Selection(NamedTuple):
    """The rows of a step's QP: single entries first, and then weighted means of several."""

    matrix: sparse.csr_array  # from the entries to the rows
    singles: Indices  # the entries of the first rows
    leaders: Indices  # for each row, its entry or one of them
    excess: Array
    equality: Mask

    @property
    def outside(self) -> Array:
        return _outside(self.excess, self.equality)

    def with_cut(self, multipliers: sparse.csr_array, excess: Array) -> "Selection":
        """Add a row for the entries that had multipliers in the last step, and have no row now.

        They may be just inside, and the loss would push them out again.
        """
        is_left_out = ~np.isin(multipliers.indices, self.singles)
        is_left_out &= np.isfinite(excess[multipliers.indices]) & (multipliers.data != 0)
        if not is_left_out.any():
            return self
        entries = multipliers.indices[is_left_out]
        weights = multipliers.data[is_left_out] / np.abs(multipliers.data[is_left_out]).sum()
        cut = sparse.csr_array((weights, entries, [0, len(entries)]), multipliers.shape)
        return Selection(
            matrix=sparse.vstack([self.matrix, cut], "csr"),
            singles=self.singles,
            leaders=np.append(self.leaders, entries[0]),
            excess=np.append(self.excess, cut @ excess),
            equality=np.append(self.equality, False),
        )


class AuditedPoint:
    """Some weights with their audit. Its arrays run through the entries of all constraints.

    Attributes:
        met: whether all the entries that the goal requires are met.
        excess: how far each entry is over its limit. NaN asks for nothing.
        outside: each entry's violation, which is 0 inside.
        constraint_numbers: the constraint to which each entry belongs.
    """

    def __init__(self, position: Tensor, audit: Audit, goal: Goal) -> None:
        self.position = position
        self.audit = audit
        self.goal = goal
        self.loss = audit.loss
        self.readings = audit.readings()
        self._is_required: dict[str, Mask] = {}
        self._demands = []
        self.met = True
        self.is_finite = True
        standard = audit.standard
        excesses = []
        for name, pool in audit.pools.items():
            readings = self.readings[name]
            is_required = (readings.count > 0) | (not goal.spares_unobserved)
            is_required &= name not in goal.ignored
            self._is_required[name] = is_required
            self.met &= bool(readings.is_met[is_required].all())
            self.is_finite &= not np.isnan(readings.value[is_required]).any()
            with np.errstate(all="ignore"):
                demands = pool.demands(readings, standard)
            self._demands.append(demands)
            excesses.append(demands.excess * (np.nan if name in goal.ignored else 1))
        sizes = [len(excess) for excess in excesses]
        pools = audit.pools.values()
        self.excess: Array = np.concatenate(excesses)
        self.constraint_numbers = np.repeat(np.arange(len(sizes)), sizes)
        self.equality = np.repeat([pool.equality for pool in pools], sizes)
        self.has_stand_in = np.repeat([pool.has_stand_in for pool in pools], sizes)
        self.outside = _outside(self.excess, self.equality)
        self._starts = np.cumsum([0, *sizes])

    @cached_property
    def mixes(self) -> list[sparse.csr_array]:
        """For each constraint, the map from its pool's terms to its entries."""
        return [demands.mix() for demands in self._demands]

    def ask_for(self, falls: Array) -> None:
        """Make a step from here aim to lower each entry by this much, whatever its own excess."""
        self.excess = np.where(np.isfinite(falls) & np.isfinite(self.excess), falls, np.nan)
        self.outside = _outside(self.excess, self.equality)

    def smooth_change(self, earlier: "AuditedPoint") -> Array:
        """Return each entry's change since another point, by its stand-in if it has one."""
        change = self.excess - earlier.excess
        for number, (name, pool) in enumerate(self.audit.pools.items()):
            if pool.has_stand_in:
                entries = slice(self._starts[number], self._starts[number + 1])
                term_change = pool.stand_in_change(earlier.audit.pools[name])
                change[entries] = earlier.mixes[number] @ term_change
        return change

    def selection(self, watched: Mask, most_rows: int) -> Selection:
        """Choose the entries that are outside, and then those that a step may break."""
        near = self._nearest(watched)
        is_equality = self.equality[near]
        has_room = np.where(
            is_equality,
            np.cumsum(is_equality) <= _MOST_EQUALITIES,
            np.cumsum(~is_equality) <= _MOST_INEQUALITIES,
        )
        bundle_count = min(_BUNDLES, most_rows // 4)
        most_singles = most_rows - bundle_count if len(near) > most_rows else most_rows
        singles = np.sort(near[has_room][:most_singles])
        rest = np.setdiff1d(np.flatnonzero(self.outside > 0), singles)
        rest = rest[np.argsort(-self.outside[rest])]
        bundle_count = min(bundle_count, len(rest))
        bundles = np.array_split(rest, bundle_count) if bundle_count else []

        # A bundle's row is the gradient of its entries' squared violations.
        weights = [self.excess[bundle] / self.outside[bundle].sum() for bundle in bundles]
        lengths = [1] * len(singles) + [len(bundle) for bundle in bundles]
        rows = np.repeat(np.arange(len(lengths)), lengths)
        columns = np.concatenate([singles, *bundles])
        values = np.concatenate([np.ones(len(singles)), *weights])
        shape = len(lengths), len(self.excess)
        matrix = sparse.csr_array((values, (rows, columns)), shape=shape)
        leaders = np.append(singles, [bundle[0] for bundle in bundles]).astype(np.intp)
        equality = np.append(self.equality[singles], np.zeros(len(bundles), bool))
        return Selection(matrix, singles, leaders, matrix @ self.excess, equality)

    def worst(self) -> str:
        """Describe the entry that is furthest outside."""
        misses = {}
        for name, readings in self.readings.items():
            is_missed = self._is_required[name] & ~readings.is_met & (readings.count > 0)
            misses[name] = np.where(is_missed, readings.excess, -np.inf)
        name = max(misses, key=lambda name: misses[name].max(initial=-np.inf))
        entry = int(misses[name].argmax())
        return f"{self._named(name, entry)} is outside by {misses[name][entry]:.3g}"

    def flaw(self) -> str | None:
        """Describe a problem that no step can fix, if there is one."""
        for name, readings in self.readings.items():
            reasons = {
                "no sample bears on {}. Add data for it, or merge groups.": readings.count == 0,
                "{} is NaN or inf. Mask empty batches with observed=.": np.isnan(readings.value),
                "{} has no interval from which to take a margin. That takes mean_bound or a "
                "fairness bound, and enough samples.": readings.excess == np.inf,
            }
            for reason, marks in reasons.items():
                places = np.flatnonzero(marks & self._is_required[name])
                if len(places):
                    return reason.format(self._named(name, int(places[0])))
        return None

    def _nearest(self, watched: Mask) -> Indices:
        """Return the entries that may matter to a step, the most pressing first."""
        nearness = np.where(self.equality, self.outside, np.nan_to_num(self.excess, nan=-np.inf))
        is_near = watched | self.equality
        ranks = np.zeros(len(nearness))
        for start, stop in pairwise(self._starts):
            entries = slice(start, stop)
            ranks[start + np.argsort(-nearness[entries])] = np.arange(stop - start)
            worst_violation = self.outside[entries].max(initial=0)
            is_near[entries] |= nearness[entries] > -worst_violation
        near = np.flatnonzero((is_near | (ranks < _NEAREST)) & np.isfinite(self.excess))
        # Each constraint has its own units, so they take turns.
        return near[np.lexsort((-nearness[near], ranks[near], self.outside[near] == 0))]

    def _named(self, constraint: str, index: int) -> str:
        entry = one_line(self.readings[constraint].names[index])
        return f"constraint {constraint!r} ({entry})" if entry else f"constraint {constraint!r}"


def _outside(excess: Array, equality: Mask) -> Array:
    return np.fmax(np.where(equality, np.abs(excess), excess), 0)
