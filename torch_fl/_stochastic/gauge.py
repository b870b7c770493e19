"""What FLAdam knows of the Jacobian: three lengths for each row, and no row itself."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._types import Array, Indices, Mask

MEMORY = 800  # steps; gains that rose as fast as a gradient can vanish would run away
_COHORTS = 128


def averaging_weight(now: float, before: Array | float) -> Array:
    """Of a measurement at step `now`, in a mean over the time so far or the last MEMORY steps."""
    return np.minimum((now - before) / min(now, MEMORY), 1)


@dataclass
class Gauge:
    """One column for each cohort of a constraint's entries. Up to 128 entries each have their own.

    Sums run over the parameters, each weighted by its share of the highest learning rate.
    """

    reach: Array  # Σ |J|: the most that a step changes the entry, for each unit of lr
    energy: Array  # Σ J²
    pull: Array  # Σ |J| |∇f|
    measured_at: Array  # the step of the last measurement; 0 if the lengths are only borrowed
    tried_at: Array  # the same, counting those that found no gradient
    found: Array  # how many found one
    probes: int = 0  # of the first cohort

    @classmethod
    def blank(cls, size: int) -> Gauge:
        return cls(*np.zeros((6, min(size, _COHORTS))))

    @property
    def is_new(self) -> bool:
        return self.probes < 2

    def cohorts(self, size: int) -> Indices:
        """The cohort of each of `size` entries."""
        return np.arange(size) * len(self.reach) // max(size, 1)

    def any_in_cohort(self, marked: Mask) -> Mask:
        return np.bincount(self.cohorts(len(marked)), marked) > 0

    def absorb(self, cohort: int | None, lengths: Array, now: int) -> None:
        """Average in a measurement. That of a whole constraint serves cohorts which have none."""
        at = self.measured_at == 0 if cohort is None else slice(cohort, cohort + 1)
        self.tried_at[at] = now
        self.probes += not cohort
        if not lengths[1] > 0:
            return
        self.found[at] += 1
        if cohort is None:
            weight = np.where(self.energy[at] > 0, 0.5, 1)
        else:
            weight = averaging_weight(now, self.measured_at[at])
            self.measured_at[at] = now
        for field, length in zip((self.reach, self.energy, self.pull), lengths, strict=True):
            field[at] += weight * (length - field[at])

    def scales(self, size: int) -> tuple[Array, Array]:
        """Each entry's reach, and the multiplier at which it pulls as hard as the objective."""
        # A first gradient may be mere rounding, as where a distance from the start is bounded.
        unit = self.pull / np.where(self.found > 1, self.energy, np.inf)
        if len(unit) in (1, size):
            return self.reach, unit
        cohorts = self.cohorts(size)
        return self.reach[cohorts], unit[cohorts]
