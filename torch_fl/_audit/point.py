"""Some weights, and where every entry stands there."""

import numpy as np
from scipy import sparse
from torch import Tensor

from .._types import Array, Indices, Mask
from .audit import Audit
from .verdict import Verdict

_NEAREST = 16  # of a constraint's entries are linearized, however far inside they lie


class Point:
    """Its arrays run through the entries of all constraints. An excess of NaN asks for nothing."""

    def __init__(self, position: Tensor, audit: Audit, spares_unobserved: bool) -> None:
        self.position, self.audit = position, audit
        self.readings = readings = audit.readings()
        self._counts = {n: (r.count > 0) | (not spares_unobserved) for n, r in readings.items()}
        self.met = all(own.is_met[self._counts[name]].all() for name, own in readings.items())
        self.verdict = Verdict(readings, audit.confidence, audit.samples)
        pools, risk = audit.pools, audit.risk
        with np.errstate(all="ignore"):
            self._demands = {name: pools[name].demands(readings[name], risk) for name in pools}
        self.excess: Array = np.concatenate([own.excess for own in self._demands.values()])
        sizes = [len(own.excess) for own in self._demands.values()]
        self.owners = np.repeat(np.arange(len(sizes)), sizes)  # each entry's constraint
        self.equality = np.repeat([pool.equality for pool in pools.values()], sizes)
        self.outside = np.fmax(np.where(self.equality, np.abs(self.excess), self.excess), 0)
        self.is_finite = not any(
            np.isnan(r.value[self._counts[n]]).any() for n, r in readings.items()
        )

    def nearest(self, also: Mask, count: int) -> Indices:
        """At most `count` entries: those that are outside, and then those that a step may break."""
        nearness = np.where(self.equality, self.outside, np.nan_to_num(self.excess, nan=-np.inf))
        is_near, ranks = also | self.equality, np.zeros(len(nearness))
        for number in range(len(self._demands)):  # each has its own units, so they take turns
            (own,) = np.nonzero(self.owners == number)
            ranks[own[np.argsort(-nearness[own])]] = np.arange(len(own))
            is_near[own] |= nearness[own] > -self.outside[own].max(initial=0)
        (near,) = np.nonzero((is_near | (ranks < _NEAREST)) & np.isfinite(self.excess))
        return np.sort(near[np.lexsort((ranks[near], self.outside[near] == 0))[:count]])

    def mixes(self, entries: Indices) -> dict[str, sparse.csr_array]:
        """For each constraint that has some of these entries: those, in its pool's terms."""
        return {
            name: demands.mix[own - np.searchsorted(self.owners, number)]
            for number, (name, demands) in enumerate(self._demands.items())
            if len(own := entries[self.owners[entries] == number])
        }

    def worst(self) -> str:
        each = self.readings
        misses = {
            name: np.where(own.is_met | (own.count == 0), -np.inf, own.excess)
            for name, own in each.items()
        }
        name = max(misses, key=lambda name: misses[name].max(initial=-np.inf))
        at = int(misses[name].argmax())
        return f"{self._named(name, at)} is outside by {misses[name][at]:.3g}"

    def flaw(self) -> str | None:
        """What no step can mend."""
        for name, own in self.readings.items():
            for marks, reason in (
                (own.count == 0, "no sample bears on {}. Add data for it, or merge groups."),
                (np.isnan(own.value), "{} is NaN or inf. Mask empty batches with observed=."),
                (own.excess == np.inf, "{} has too few samples or batches for an interval."),
            ):
                if len(places := np.flatnonzero(marks & self._counts[name])):
                    return reason.format(self._named(name, int(places[0])))
        return None

    def _named(self, constraint: str, at: int) -> str:
        entry = self.readings[constraint].names[at]
        return f"constraint {constraint!r}" + f" ({entry})" * bool(entry)
