"""The same law for an indexed constraint, whose entries are alike and share all but λ."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from .._constraints.samples import Observations
from .._types import Array
from . import law
from .gauge import Gauge
from .law import Conditions, Gains

FORCE = 1.0
RATE = 1.0
OWN = 0.0


@dataclass
class SampleController:
    gauge: Gauge
    variance: float = 0.0  # the mean square of the active entries' values
    cap: float = math.inf  # on |λ|, under `may_miss`
    age: int = 0  # steps

    @classmethod
    def blank(cls) -> SampleController:
        return cls(Gauge.blank(1))

    def weights(self, multipliers: Array, equality: bool, values: Array, now: Conditions) -> Array:
        return self._gains(multipliers, now).weights(values, equality).clip(-self.cap, self.cap)

    def update(self, multipliers: Array, seen: Observations, gain: float, now: Conditions) -> int:
        """Move the observed ones of all the `multipliers` in place, and count those now active."""
        ids, values, before = seen.ids, seen.values, multipliers[seen.ids]
        self.age += 1
        if not len(ids):
            return 0
        used = self._gains(before, now)
        # An entry is seen once in this many steps, and makes up for those between.
        absence = max(seen.size / len(ids), 1)
        rate = now.rate(np.where(np.isnan(seen.gains), gain, seen.gains), now.pace) * absence
        push = (used.slope * values).clip(-used.limit, used.limit)
        np.add.at(multipliers, ids, np.minimum(rate, RATE) * push)
        ceiling = law.CEILING * float(self.gauge.scales(1)[1][0]) or math.inf
        self._move_cap(np.abs(multipliers[ids]), seen.may_miss)
        top = min(self.cap, ceiling)
        multipliers[ids] = multipliers[ids].clip(-top if seen.equality else 0, top)

        active = values[(before > 0) | (values > 0) | seen.equality]
        if len(active):
            spread = float(active @ active) / len(active)
            self.variance += (spread - self.variance) / min(self.age, law.NOISE_MEMORY)
        return len(active)

    def _gains(self, multipliers: Array, now: Conditions) -> Gains:
        reach, unit = self.gauge.scales(1)
        gains = law.gains(
            multipliers,
            reach,
            FORCE * unit,
            OWN * np.abs(multipliers),
            math.sqrt(self.variance),
            now,
        )
        return gains._replace(band=0)  # these values differ by sample, and not by chance

    def _move_cap(self, sizes: Array, may_miss: float) -> None:
        """Track the size of λ that a share `may_miss` of the entries press against."""
        if not may_miss:
            self.cap = math.inf
        elif self.cap == math.inf:
            self.cap = float(sizes.max()) or math.inf
        elif pressing := float((sizes > self.cap).mean()):
            self.cap *= math.exp(0.02 * min(pressing / may_miss - 1, 5))
