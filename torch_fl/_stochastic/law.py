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

STEPS = 0.15  # an error of this many steps' reach, over the pace, calls up one unit of force
DEVIATIONS = 2.5  # and so do this many standard deviations of noise
ESCALATION = 1.0  # λ's own size counts as a second unit of force
ESCALATION_STEPS = 0.6  # as STEPS, for that unit
PUSH = 2.0  # the proportional term's limit, in units of force
NOISE_BAND = 2.5  # the fewest standard deviations within which an inequality's push is symmetric
SPEED = 0.35  # of the reference, as a share of the reach
CEILING = 1000.0  # of a constraint's force, over the objective's
WOUND_UP = 0.1  # of that ceiling
RELEASE = 0.7  # what a step leaves of wound-up multipliers, once they overshoot
DEBT = 10.0  # the most that the integral may owe, in limits
SIGNIFICANCE = 5.0  # standard errors at which a mean error restores half the integral gain
NOISE_MEMORY, MEAN_MEMORY = 10, 30  # observations
PRESENCE_MEMORY = 100  # steps
_TINY = 1e-150


def within(numbers: Array, limit: Any) -> Array:
    """`np.clip` to ±`limit`, at a third of its overhead."""
    return np.minimum(np.maximum(numbers, -limit), limit)


class Conditions(NamedTuple):
    """What all constraints share in one step."""

    lr: float
    peak_lr: float
    pace: float  # up to 1, for a short run
    load: float  # the length of the gradient that one unit of force can hold
    coupling: float  # at least 1: G's largest eigenvalue over its diagonal
    active: int  # entries, at least 1
    momentum: float
    objective_norm: float
    stride: float = 1.0  # the optimizer's step, for each unit of lr

    @property
    def restraint(self) -> float:
        """With little momentum, P is this many times lower, to be stable, and α as much higher."""
        return max(self.pace / STEPS * (1 - self.momentum) / (1 + self.momentum), 1)

    def rate(self, gain: Any, share: Any) -> Any:
        """The integral gain. At half of what momentum allows, the loop is still well damped."""
        rate = self.restraint * np.minimum(0.4 * gain * share, 0.1)
        return np.minimum(rate, (1 - self.momentum) / 2)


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


def gains(
    multipliers: Array, reach: Any, unit: Any, own: Any, noise: Any, aim: Any, now: Conditions
) -> Gains:
    """`unit` and `own` are the two units of force."""
    step = reach * (now.stride * now.coupling * (now.lr + 1e-3 * now.peak_lr) / now.pace)
    blur = noise * (DEVIATIONS * math.sqrt(now.coupling)) + _TINY
    force = now.load * unit
    slope = force / (STEPS * step + blur) + own / (ESCALATION_STEPS * step + blur)
    slope /= now.restraint
    limit = force * (PUSH / (now.active * now.coupling) ** 0.2) + own
    # Where tails are heavy, the farthest of m entries lies out in proportion to log m.
    band = (NOISE_BAND + math.log(max(len(multipliers) / 100, 1))) * noise * slope
    return Gains(multipliers, slope, limit, band, aim)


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
    mean: Array
    aim: Array  # what the value is asked to be by now
    reference: Array  # the same, but at a speed that the optimizer can follow
    behind: Array  # 1 where the last error was more than the proportional term could answer
    debt: Array  # what the limit cut off the integral, to be made up
    age: int = 0  # steps

    @classmethod
    def blank(cls, size: int) -> Controller:
        parts = Gauge.blank(size), Verdict.blank(size), Forecast.blank(1, size)
        return cls(*parts, *np.zeros((10, size)))

    def is_active(self, multipliers: Array, equality: bool) -> Mask:
        return (multipliers > 0) | (self.last > 0) | equality

    def gains(self, multipliers: Array, now: Conditions) -> Gains:
        reach, unit = self.gauge.scales(len(multipliers))
        own = np.abs(multipliers) * (ESCALATION * (unit > 0))
        unit = unit * self._absence()
        return gains(multipliers, reach, unit, own, np.sqrt(self.variance), self.aim, now)

    def update(
        self, used: Gains, equality: bool, values: Array, seen: Mask, gain: Any, now: Conditions
    ) -> Array:
        """The next multipliers. Every gain is from earlier steps, so noise does not bias them."""
        self.age += 1
        reach, unit = self.gauge.scales(len(values))
        reach = reach * now.stride
        if not self.count.all():
            first = self.count == 0
            self.last[first] = values[first]
            self.reference[first] = values[first] if equality else np.maximum(values[first], 0)
            self.aim[first] = self.reference[first]
        leash = used.limit / (used.slope + _TINY)
        if self.reference.any():
            speed = reach * (SPEED * now.peak_lr / now.active**0.25)
            self._lower_reference(gain, speed, leash, seen)
        error = values - self.reference
        rate = now.rate(gain, self._share(equality, now))
        owed, most = rate * used.slope * error * seen + self.debt, rate * used.limit
        paid = within(owed, most) * seen
        multipliers = used.multipliers + paid

        ceiling = self.gauge.ceilings(CEILING * now.objective_norm, len(values))
        multipliers = np.minimum(np.maximum(multipliers, -ceiling if equality else 0), ceiling)
        self.debt = within(owed - paid, DEBT * most * (multipliers != 0))
        self.behind = (np.abs(error) > leash) * (multipliers != 0) * 1.0
        self._observe(values, seen)
        # What wound up on a plateau is far too much once the values have clearly swung through 0.
        wound_up = WOUND_UP * ceiling
        if (np.abs(multipliers) > wound_up).any():
            noise = 2 * np.abs(multipliers) @ np.sqrt(self.variance)
            multipliers *= RELEASE if multipliers @ values < -noise else 1
        if self.verdict.note(values, seen, now.lr / now.peak_lr):
            powerless = (unit == 0) | (multipliers * np.sign(self.mean) >= wound_up)
            self.verdict.judge(equality, self.last, self.variance, reach * now.peak_lr, powerless)
        return multipliers

    def _share(self, equality: bool, now: Conditions) -> Array:
        """Of the integral gain: less as lr decays, to average out noise, unless h is clear."""
        decay, signal = now.lr / now.peak_lr, self.mean**2
        clarity = signal / (signal + self.variance * (SIGNIFICANCE**2 / 2 / MEAN_MEMORY) + _TINY)
        # A short run has no time to make sure of a violation, and may as well end inside a bound.
        least = decay if equality else max(decay, now.pace)
        share = np.maximum(now.pace * np.maximum(clarity, least), decay * self.behind)
        return share * self._absence()

    def _absence(self) -> Array:
        """Steps for each observation. An entry makes up for those that missed it."""
        return 1 / np.maximum(1 - self.missed, 1 / PRESENCE_MEMORY)

    def _lower_reference(self, gain: Any, speed: Array, leash: Array, seen: Mask) -> None:
        """It falls by `gain`, no faster than the optimizer can follow, and stays near h."""
        side, size = np.sign(self.reference), np.abs(self.reference)
        value = side * self.last
        lowered = np.maximum(size - np.minimum(gain * size, speed), np.minimum(size, value - leash))
        lowered = np.minimum(lowered, value + 2 * np.sqrt(self.variance))
        self.reference = np.where(seen, side * lowered * (lowered > 1e-6 * leash), self.reference)
        self.aim = within(self.aim * (1 - gain * seen), np.abs(self.reference))

    def _observe(self, values: Array, seen: Mask) -> None:
        memory = np.minimum(np.maximum(self.count, 1), NOISE_MEMORY)
        self.count += seen
        self.missed += (~seen - self.missed) / min(self.age + 1, PRESENCE_MEMORY)
        self.change = (values - self.last) * seen
        self.last += self.change
        self.variance += (self.change**2 / 2 - self.variance) * (seen / memory)
        self.mean += (values - self.mean) * (seen / MEAN_MEMORY)
