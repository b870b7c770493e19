"""The same law for an indexed constraint, whose entries are alike and share all but λ."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from .._constraints.samples import Observations
from .._types import Array, Mask
from . import law
from .gauge import Gauge
from .law import Conditions, Gains

FORCE = 3.0  # times the unit of force: a sample pulls on few steps, and beside few others
OWN = 0.45  # times the multipliers' unit, as no neighbour averages out a sample's swings
RATE = 0.3  # the highest integral gain, for each observation


@dataclass
class SampleController:
    gauge: Gauge
    spread: float = 0.0  # the median size of the active entries' values
    threshold: float = math.inf  # under `may_miss`, entries with a larger |λ| give way
    age: int = 0  # steps

    @classmethod
    def blank(cls) -> SampleController:
        return cls(Gauge.blank(1))

    def holds(self, multipliers: Array) -> Mask:
        """Which entries have not given way."""
        return np.abs(multipliers) <= self.threshold

    def weights(self, multipliers: Array, equality: bool, values: Array, now: Conditions) -> Array:
        weights = self._gains(multipliers, now).weights(values, equality)
        return weights * self.holds(multipliers)

    def update(self, multipliers: Array, seen: Observations, gain: float, now: Conditions) -> int:
        """Move the observed ones of all the `multipliers` in place, and count those now active."""
        ids, values, before = seen.ids, seen.values, multipliers[seen.ids]
        self.age += 1
        if not len(ids):
            return 0
        used = self._gains(before, now)
        # An entry is seen once in this many steps, and makes up for those between.
        absence, pace = max(seen.size / len(ids), 1), math.sqrt(now.pace)
        rate = now.rate(np.where(np.isnan(seen.gains), gain, seen.gains), pace) * absence
        # Those that gave way exert no force, so their λ is free to rank them by their violation.
        limit = np.where(holds := self.holds(before), used.limit, np.inf)
        push = law.within(used.slope * values, limit)
        np.add.at(multipliers, ids, np.minimum(rate, RATE) * push)
        after = multipliers[ids] if seen.equality else np.maximum(multipliers[ids], 0)
        ceiling = now.ceiling * float(self.gauge.inverse[0]) or math.inf
        if seen.may_miss:
            self._move_threshold(after, seen.may_miss, self._unit() * now.pull, ceiling)
        else:
            self.threshold, after = math.inf, law.within(after, ceiling)
        multipliers[ids] = after

        sizes = np.sort(np.abs(values[holds & ((before > 0) | (values > 0) | seen.equality)]))
        if len(sizes):
            median = float(sizes[len(sizes) // 2])
            self.spread += (median - self.spread) / min(self.age, law.NOISE_MEMORY)
        return len(sizes)

    def _unit(self) -> float:
        return FORCE * float(self.gauge.unit[0])

    def _gains(self, multipliers: Array, now: Conditions) -> Gains:
        unit, reach = self._unit() * now.pull, float(self.gauge.reach[0])
        own = np.abs(multipliers) * self.holds(multipliers) * (OWN if unit else 0)
        slope, limit = law.slope_and_limit(reach, unit, own, self.spread, now)
        return Gains(
            multipliers, slope, limit, 0, 0
        )  # these values differ by sample, not by chance

    def _move_threshold(self, multipliers: Array, share: float, least: float, most: float) -> None:
        """Track the size of λ that a `share` of the entries exceed."""
        if self.threshold == math.inf:
            self.threshold = float(np.abs(multipliers).max()) or math.inf
        else:
            excess = float((np.abs(multipliers) > self.threshold).mean()) / share - 1
            moved = self.threshold * math.exp(0.02 * min(excess, 10))
            self.threshold = min(max(moved, least), most)
