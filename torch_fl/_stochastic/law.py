"""The multipliers' law, in NumPy and with no model in sight. docs/method.md derives it."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._types import Array, Mask
from .forecast import Forecast
from .gauge import Gauge
from .verdict import Verdict

# The error that calls up one unit of force is so many steps' reach, plus so many times the noise.
STEPS, DEVIATIONS = 0.11, 2.7  # for the objective's unit
OWN_STEPS, OWN_DEVIATIONS = 0.4, 1.0  # for the unit that the multipliers give
PUSH = 2.2  # the proportional term's limit, in units of force
RATE = 0.36  # the integral gain, as a share of `gain`
SPIKE = 3.2  # standard deviations of noise that the integral takes in, beyond that limit
NOISE_BAND = 2.2  # the fewest standard deviations within which an inequality's push is symmetric
SPEED = 0.24  # of the reference, as a share of the reach
HASTE = 5.0  # what the pace gains there once lr has decayed, so that it arrives in time
HEAD_START = 0.1  # units of force, at which the multipliers of violated entries begin
CEILING = 1000.0  # of a constraint's force, over the objective's
WOUND_UP = 0.1  # of that ceiling
HEAVY = 0.01  # likewise: from there on, an overshoot releases λ
OVERSHOOT = 0.05  # of one step's reach
RELEASE = 0.3  # of λ, in a step
SIGNIFICANCE = 0.34  # the squared mean, over the variance, that restores half the integral gain
NOISE_MEMORY, MEAN_MEMORY = 8, 30  # observations
SETTLING = 12  # steps in which the integral gain rises, as the first scales may be far off
PRESENCE_MEMORY = 100  # steps
_TINY = 1e-150


def within(numbers: Array, limit: Any) -> Array:
    """`np.clip` to ±`limit`, at a third of its overhead."""
    return np.minimum(np.maximum(numbers, -limit), limit)


class Conditions(NamedTuple):
    """What all constraints share in one step."""

    move: float  # the optimizer's step at its peak rate: that rate times its stride
    decay: float  # of the rate, from its peak
    pace: float  # higher in a short run
    coupling: float  # at least 1: G's largest eigenvalue over its diagonal
    active: int  # entries, at least 1
    momentum: float
    has_top_speed: bool = True  # as under Adam, where more force takes no longer a step
    pull: float = 0.0  # the objective's: ‖∇f‖
    force: float = 0.0  # the rms of |λ| ‖J‖ over the active entries
    ceiling: float = math.inf  # of that, for any one
    leak: float = 0.0  # the share of λ that goes in this step
    margin: float = 0.0  # how far inside to aim, in standard deviations of noise

    @property
    def restraint(self) -> float:
        """With little momentum, P is this many times lower, to be stable, and α as much higher."""
        return max(0.5 * self.pace / STEPS * (1 - self.momentum) / (1 + self.momentum), 1)

    def rate(self, gain: Any, share: Any) -> Any:
        """The integral gain. Under half of what momentum allows, the loop is well damped."""
        most = min(0.1 * self.restraint, 0.42 * (1 - self.momentum))
        return np.minimum(self.restraint * RATE * math.sqrt(self.pace) * gain * share, most)


class Gains(NamedTuple):
    """One step's map from values to weights. It works on arrays and on tensors."""

    multipliers: Any
    slope: Any  # P
    limit: Any
    band: Any  # the push that noise explains
    aim: Any

    def weights(self, values: Any, equality: bool) -> Any:
        push = self.slope * (values - self.aim)
        if not equality:  # noise can take at most λ from the weight, so it may add no more
            push = self.multipliers.clip(push - self.band, push)
        weights = self.multipliers + push.clip(-self.limit, self.limit)
        return weights if equality else weights.clip(min=0)


def slope_and_limit(
    reach: Any, unit: Any, own: Any, noise: Any, now: Conditions
) -> tuple[Any, Any]:
    """`unit` and `own` are the two units of force: the objective's, and the multipliers'."""
    step = now.move * now.coupling / now.pace * now.restraint
    blur = noise * (math.sqrt(now.coupling) * now.restraint) + _TINY
    slope = unit / (reach * (STEPS * step * (now.decay + 1e-3)) + DEVIATIONS * blur)
    # The higher floor keeps λ from running away at the end, on a value that can only tend to 0.
    slope += own / (reach * (OWN_STEPS * step * (now.decay + 0.02)) + OWN_DEVIATIONS * blur)
    return slope, unit * (PUSH / (now.active * now.coupling) ** 0.2) + PUSH * own


@dataclass
class Controller:
    """The state for one constraint, beside its multipliers. Arrays have a number for each entry."""

    gauge: Gauge
    verdict: Verdict
    forecast: Forecast
    count: Array  # observations so far
    missed: Array  # the share of the recent steps that did not observe it
    last: Array  # the latest value
    change: Array  # and how far it was from the one before
    variance: Array
    mean: Array  # of the distance from where it should end
    aim: Array  # what the value is asked to be by now
    reference: Array  # the same, but at a speed that the optimizer can follow
    age: int = 0  # steps

    @classmethod
    def blank(cls, size: int) -> Controller:
        parts = Gauge.blank(size), Verdict.blank(size), Forecast.blank(0, size)
        return cls(*parts, *np.zeros((8, size)))

    def is_active(self, multipliers: Array, equality: bool) -> Mask:
        return (np.maximum(multipliers, self.last) > 0) | equality

    def gains(self, multipliers: Array, equality: bool, now: Conditions) -> Gains:
        reach, unit, inverse = self.gauge.scales(len(multipliers))
        noise, absence = np.sqrt(self.variance), self._absence()
        own = np.maximum(np.abs(multipliers), now.force * inverse) * (inverse > 0)
        slope, limit = slope_and_limit(reach, unit * (now.pull * absence), own, noise, now)
        # Where tails are heavy, the farthest of m entries lies out in proportion to log m.
        band = NOISE_BAND * (1 + 0.4 * math.log(max(len(noise) / 100, 1))) * noise * slope
        return Gains(multipliers, slope, limit, band, self.aim - self._margin(equality, now))

    def update(
        self, used: Gains, equality: bool, values: Array, seen: Mask, gain: Any, now: Conditions
    ) -> Array:
        """The next multipliers. Every gain is from earlier steps, so noise does not bias them."""
        self.age += 1
        reach, unit, inverse = self.gauge.scales(len(values))
        distance = values + (self.aim - used.aim)
        if not self.count.all():
            first = self.count == 0
            self.last[first] = values[first]
            self.reference[first] = values[first] if equality else np.maximum(values[first], 0)
            self.aim[first] = self.reference[first]
        is_on_its_way = self.reference.any()
        if is_on_its_way and self.age != 2:  # then the reach is known, but not yet the stride
            self._lower_reference(gain, reach, seen, now)
        limit = used.limit + used.band * (SPIKE / NOISE_BAND)
        error = distance - self.reference
        if is_on_its_way and equality:  # λ must not hold back what the proportional term hurries
            error[(error * distance < 0) & (used.multipliers * distance <= 0)] = 0
        push = within(used.slope * error, limit)
        trust = min(self.age / SETTLING, 1) ** 2
        change = now.rate(gain, self._share(now) * trust) * push - now.leak * used.multipliers
        if now.force > HEAVY * now.ceiling:
            change -= RELEASE * used.multipliers * self._has_overshot(used, values, reach, now)
        if self.age == 3:  # the first step with gains
            steps = within(self.reference / (reach * now.move + _TINY), 1)
            change += HEAD_START * unit * now.pull * steps / math.sqrt(now.active)
        ceiling = now.ceiling * inverse + np.abs(used.multipliers) * (inverse == 0)
        multipliers = np.minimum(used.multipliers + change * seen, ceiling)
        multipliers = np.maximum(multipliers, -ceiling if equality else 0)
        self._observe(values, distance, seen)
        if self.verdict.note(values, seen, now.decay, now.move):
            powerless = multipliers * np.sign(self.mean) >= WOUND_UP * now.ceiling * inverse
            self.verdict.judge(equality, self.last, self.variance, reach * now.move, powerless)
        return multipliers

    def _has_overshot(self, used: Gains, values: Array, reach: Array, now: Conditions) -> Mask:
        """Then λ pushes the wrong way, as when a plateau on which it has grown is crossed."""
        side = -np.sign(used.multipliers)  # one value alone may be a spike
        beyond = np.minimum(side * values, side * self.last) - 3 * np.sqrt(self.variance)
        return beyond > OVERSHOOT * now.move * reach

    def _margin(self, equality: bool, now: Conditions) -> Array | float:
        if equality or not now.margin:
            return 0.0
        return now.margin * np.sqrt(self.variance * self._absence())

    def _share(self, now: Conditions) -> Array:
        """Of the integral gain: less as lr decays, to average out noise, unless h is clear."""
        signal = self.mean**2
        clarity = signal / (signal + self.variance * SIGNIFICANCE + _TINY)
        return np.maximum(clarity, now.decay) * self._absence()

    def _absence(self) -> Array | float:
        """Steps for each observation. An entry makes up for those that missed it."""
        return 1 / np.maximum(1 - self.missed, 1 / PRESENCE_MEMORY) if self.missed.any() else 1.0

    def _lower_reference(self, gain: Any, reach: Array, seen: Mask, now: Conditions) -> None:
        """It falls at the integral's rate, no faster than the optimizer can, and not behind h."""
        side, size = np.sign(self.reference), np.abs(self.reference)
        speed = reach * (SPEED * now.move * (now.pace + HASTE * (1 - now.decay)) / now.active**0.25)
        fall = RATE * math.sqrt(now.pace) * gain * size
        lowered = size - (np.minimum(fall, speed) if now.has_top_speed else fall)
        lowered = np.minimum(lowered, side * self.last + 2 * np.sqrt(self.variance))
        self.reference = np.where(seen, side * lowered * (lowered > 1e-5 * speed), self.reference)
        self.aim = within(self.aim * (1 - gain * seen), np.abs(self.reference))

    def _observe(self, values: Array, distance: Array, seen: Mask) -> None:
        """Noise is read from second differences, which a steady drift does not enter."""
        weight = seen / np.minimum(np.maximum(self.count / 2 + 0.5, 1), NOISE_MEMORY)
        self.count += seen
        self.missed += (~seen - self.missed) / min(self.age + 1, PRESENCE_MEMORY)
        change = (values - self.last) * seen
        self.variance += ((change - self.change) ** 2 / 6 - self.variance) * weight
        self.last += change
        self.change = np.where(seen, change, self.change)
        self.mean += (distance - self.mean) * (seen / MEAN_MEMORY)
