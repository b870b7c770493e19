"""What the law knows of the Jacobian: three lengths for each row, and no row itself."""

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

    Sums run over the parameters, each weighted by how far it moves beside the others.
    """

    reach: Array  # Σ |J|: the most that a step changes the entry, for each unit of lr × stride
    energy: Array  # Σ J²
    pull: Array  # Σ |J| |∇f| / ‖∇f‖
    unit: Array  # the multiplier that matches an objective with ‖∇f‖ = 1; 0 if unknown
    inverse: Array  # 1 / ‖J‖; likewise
    measured_at: Array  # the step of the last measurement; 0 if the lengths are only borrowed
    tried_at: Array  # the same, counting those that found no gradient
    found: Array  # how many found one
    probes: int = 0  # of the first cohort

    @classmethod
    def blank(cls, size: int) -> Gauge:
        return cls(*np.zeros((8, min(size, _COHORTS))))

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
        # A first gradient may be mere rounding, as where a distance from the start is bounded.
        known = np.where((self.found > 1) & (self.energy > 0), self.energy, np.inf)
        self.unit, self.inverse = self.pull / known, known**-0.5

    def discount(self) -> None:
        """Let the next measurements replace those so far."""
        self.measured_at[:] = self.energy[:] = 0

    def scales(self, size: int) -> tuple[Array, Array, Array]:
        """The reach, the unit and the inverse length of each of `size` entries."""
        if len(self.reach) == size:
            return self.reach, self.unit, self.inverse
        return _spread(self.reach, size), _spread(self.unit, size), _spread(self.inverse, size)

    def squared_force(self, multipliers: Array) -> float:
        """Σ λ² ‖J‖²."""
        size = len(multipliers)
        energy = self.energy if len(self.energy) == size else _spread(self.energy, size)
        return float(multipliers**2 @ energy)


def _spread(of_cohorts: Array, size: int) -> Array:
    ends = -(-np.arange(len(of_cohorts) + 1) * size // len(of_cohorts))
    return of_cohorts.repeat(ends[1:] - ends[:-1])
