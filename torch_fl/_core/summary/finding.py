"""What training can tell of one constraint: each entry's status, and its error."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, stdtrit

from ..types import Array, Mask
from .estimate import Estimate, SampleEstimate
from .statuses import EQUALITY_TOLERANCE, Codes, coded
from .table import one_line

_SURE = 3  # errors
_STILL = 0.05  # of one batch's noise: weights that move the value by less have come to rest
_NEAR = 5  # times what is negligible
_ONE_SIDED = 0.8  # a lean beyond this means that nine recent values in ten were outside
_ALL_INSIDE = -0.999  # a lean below this means that none of about 100 recent values was outside


class Motion(NamedTuple):
    """What one step can do to each entry."""

    now: Array | float = 0.0
    lately: Array | float = 0.0


class Judgement(NamedTuple):
    mean: Array
    error: Array
    allowed: Array  # the excess that noise and rounding may explain
    is_inside: Mask  # by its error
    is_settled: Mask  # at rest, and as near to its bound as training can tell


class Finding(NamedTuple):
    """Its arrays are flat."""

    shape: tuple[int, ...]
    equality: bool
    mean: Array
    error: Array
    allowed: Array
    is_inside: Mask
    is_settled: Mask
    multiplier: Array
    peak: Array | float  # the largest size in training
    may_miss: float = 0.0
    names: Sequence[str] = ()  # of the entries, if they have any
    soft: bool = False
    force: Array | float = 0.0  # |λ| ‖J‖, where more than 1 is unusual
    is_inside_on_average: bool = False  # whether some entry would be met if it were a mean

    @property
    def excess(self) -> Array:
        return _excess(self.mean, self.equality)

    @property
    def violated(self) -> Mask:
        return self.excess > self.allowed

    @property
    def met(self) -> bool:
        return bool(np.sum(~self.is_inside) <= self.may_miss * len(self.mean))

    @property
    def statuses(self) -> Codes:
        return coded(~np.isnan(self.mean), self.is_inside, self.violated)

    def violation(self, tolerance: Array | float = 0.0) -> float:
        """The largest excess of those that are violated, and over `tolerance`, or else 0."""
        excess = self.excess
        over = excess[excess > self.allowed + tolerance]
        return float(over.max()) if len(over) > self.may_miss * len(self.mean) else 0.0

    def doubt(self) -> float:
        """How far outside the entries may be that it cannot tell of, or else 0."""
        reach = np.where(self.is_inside | self.is_settled, 0, self.excess + _SURE * self.error)
        furthest_first = -np.sort(-np.fmax(reach, 0))
        return float(furthest_first[int(self.may_miss * len(reach)) :].max(initial=0))

    def label(self, name: str, at: int) -> str:
        if self.names:
            return one_line(f"{name}: {self.names[at]}")
        if len(self.mean) == 1:
            return one_line(name)
        place = [int(index) for index in np.unravel_index(at, self.shape)]
        return one_line(f"{name}{place}")

    def worst(self, count: int) -> list[int]:
        return np.lexsort((-self.excess, self.statuses))[:count].tolist()


def of_batches(estimate: Estimate, equality: bool, negligible: Array, motion: Motion) -> Judgement:
    mean, noise = estimate.best()
    error = np.hypot(noise, estimate.wander(motion.lately))
    excess = _excess(mean, equality)
    # A few values say little of their own noise.
    sure = -stdtrit(estimate.count - 1, ndtr(-_SURE))
    is_inside = (excess + sure * error < _tolerance(equality)) & (estimate.count > 1)
    is_still = estimate.wander(motion.now) <= np.maximum(
        _STILL * estimate.noise, _NEAR * negligible
    )
    last = _excess(estimate.means[0], equality)
    is_still |= (
        estimate.only_rings & (4 * estimate.noise < motion.now) & (last <= _NEAR * negligible)
    )
    is_mixed = (np.abs(estimate.lean) if equality else estimate.lean) < _ONE_SIDED
    chance = estimate.calm() * (_chance(len(mean)) - 1) * noise
    allowed = _allowed(error, estimate.peak, negligible)
    is_near = excess <= np.minimum(chance + negligible, allowed)
    is_near &= is_mixed | (last <= negligible)
    return Judgement(mean, error, allowed, is_inside, is_still & is_near & (estimate.count > 2))


def of_samples(
    estimate: SampleEstimate, equality: bool, negligible: Array, motion: Motion
) -> Judgement:
    """A sample's last value was seen as it is, so no error excuses one that was outside."""
    mean, error = estimate.best()
    excess = _excess(mean, equality)
    allowed = _allowed(error, estimate.peak, negligible)
    is_inside = (excess + _SURE * error <= _tolerance(equality)) & (estimate.change > 0)
    is_still = np.minimum(error, motion.now) <= _NEAR * negligible
    is_near = excess <= np.minimum(_NEAR * negligible, allowed)
    is_seen = ~np.isnan(mean)
    return Judgement(mean, error, allowed, is_seen & is_inside, is_seen & is_still & is_near)


def hard_ones(findings: Mapping[str, Finding]) -> dict[str, Finding]:
    return {name: finding for name, finding in findings.items() if not finding.soft}


def of_exact_values(estimate: Estimate, equality: bool, negligible: Array) -> Judgement:
    mean, error = estimate.best()
    excess = _excess(mean, equality)
    is_seen = estimate.count > 0
    allowed = _allowed(error, estimate.peak, negligible)
    ceiling = EQUALITY_TOLERANCE if equality else -negligible
    is_inside = is_seen & (excess + error < ceiling)
    return Judgement(mean, error, allowed, is_inside, is_seen & (excess <= negligible))


def always_inside(estimate: Estimate, equality: bool) -> Mask:
    """Return the entries that no recent batch has seen outside."""
    if equality:
        return _SURE * estimate.noise <= EQUALITY_TOLERANCE
    return estimate.lean < _ALL_INSIDE


def _tolerance(equality: bool) -> float:
    return EQUALITY_TOLERANCE if equality else 0.0


def _excess(mean: Array, equality: bool) -> Array:
    return np.fmax(np.abs(mean) if equality else mean, -np.inf)  # for NaN


def _chance(entries: int) -> float:
    """The largest of many entries lies further out by chance."""
    return max(_SURE, 1 + math.sqrt(2 * math.log(entries or 1)))


def _allowed(error: Array, peak: Array | float, negligible: Array) -> Array:
    """Swings that grow are no noise."""
    return np.minimum(_chance(len(error)) * error, peak / 2) + negligible
