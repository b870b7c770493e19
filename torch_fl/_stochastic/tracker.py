"""Follows each constraint's noisy value, and decides how fast to ask it to fall."""

from typing import Any

import numpy as np

from .._constraints.layout import Layout
from .._step.point import Point
from .._types import Array, Mask

_WINDOW_FIELDS, _FIELDS = 4, 15
_MEMORY = 20  # steps in the recent mean
_CALM_SHARE = 0.5  # of the gain, while the recent mean is within 3 standard errors of zero
_DECAY_POWER = 0.7
_OBSERVER_GAIN = 0.012
_TOP_SPEED = 0.25  # the largest demand, as a share of the fastest change that a step could make
_PATIENCE = 400  # steps
_TINY = 1e-300


def note(state: dict[str, Any], point: Point) -> Array:
    """Add one step's values to the window that the next `Tracker` reads.

    Returns the multipliers to update in place. They count from each entry's next observation.
    """
    table = _table(state, point)
    count, total, jumps, last = table[:_WINDOW_FIELDS]
    jump = (point.values - last) * point.observed
    count += point.observed
    total += point.values
    jumps += jump * jump
    last += jump
    return table[-1]


def _table(state: dict[str, Any], point: Point) -> Array:
    """One column for each entry. Those of constraints that vanish are parked, by name."""
    layout = point.layout
    if state.get("tracked") != (wanted := [[b.name, b.size] for b in layout.blocks]):
        parked, start = state.setdefault("parked", {}), 0
        for name, size in state.get("tracked", []):
            parked[name], start = state["tracks"][:, start : start + size], start + size
        table = np.zeros((_FIELDS, layout.size))
        table[_WINDOW_FIELDS - 1], table[-1] = point.values, point.weights
        for name, at in zip(layout.names, layout.entries, strict=True):
            table[:, at] = parked.pop(name, table[:, at])
        state["tracks"], state["tracked"] = table, wanted
    return state["tracks"]


class Tracker:
    """Turns a window of `span` steps into a demand.

    Every gain depends on earlier windows alone, so the demand is linear in this one's noise and
    the long-run mean of an active constraint is zero.
    """

    def __init__(self, state: dict[str, Any], layout: Layout, span: int) -> None:
        table, self._span = state["tracks"], span
        self._steps, total, self._jumps = table[:3].copy()
        table[:3] = 0
        self._count, self._variance, self._mean, self._estimate, self._drift = table[4:9]
        self._owed, self.boost, self._stuck_for, self._stuck_at, self._reach = table[9:-1]
        self.seen: Mask = self._steps > 0
        self._h = total / np.maximum(self._steps, 1)
        if not self._count.all():
            for field in (self._mean, self._estimate):
                np.copyto(field, self._h, where=self._count == 0)
            np.maximum(self.boost, 1, out=self.boost)
        self._noise = np.sqrt(self._variance)  # of one step's value
        self._error = self._noise * (3 / (2 * _MEMORY) ** 0.5)  # 3 standard errors of the mean
        self._violation = layout.violations(self._mean)

    def demand(
        self, fall: Array, speed: Array, stiffness: Array, gain: Array, lr: float, peak_lr: float
    ) -> Array:
        """How much faster each value should fall, per step and unit of lr.

        Args:
            fall: J T ∇L, the fall that the averaged Jacobian predicts.
            speed: the fall if the whole gradient pointed along the constraint's.
            stiffness: each constraint's force, relative to the whole gradient.
        """
        size, span = np.abs(self._mean), self._span
        significance = np.minimum(size / (self._error + _TINY), 1e3) ** 4
        # As lr decays the gain follows, to average out the noise, but more slowly, or it would lag.
        reference_lr = peak_lr * max(lr / peak_lr, 0.02) ** _DECAY_POWER
        rate = (1 - (1 - gain) ** span) / (span * reference_lr)
        rate *= 1 - (1 - _CALM_SHARE) / (1 + significance)
        # Ask for no more than Adam's bounded step can give, or λ would wind up.
        scale = np.maximum(self._violation - self._error, self._noise) + _TINY
        rate = np.minimum(rate, _TOP_SPEED * speed / scale)

        share = self._steps / span
        pull = np.minimum(_OBSERVER_GAIN / peak_lr, rate / 3) * share
        self._owed += self._observe(fall, pull, lr)
        demand = self.boost * share * rate * self._h + self._owed
        self._owed *= ~self.seen
        if stiffness.max() > 1 or self.boost.max() > 1:
            self._adapt_boost(lr * rate * size, stiffness)
        self._learn()
        return demand

    def owe(self, amount: Array, speed: Array) -> None:
        """Keep a part of the demand that was cut off for later: dropping it would bias h."""
        self._owed += np.clip(amount, -4 * speed, 4 * speed)

    def unmet(self, speed: Array, lr: float) -> Mask:
        """Clear violations that have long made no progress worth the name."""
        level = self._stuck_at
        worthwhile = np.minimum(np.maximum(0.05 * self._reach, 0.001 * level), 0.03 * level)
        stuck = self._violation > np.maximum(self._error, level - worthwhile - self._error)
        self._stuck_at[:] = np.where(level > 0, level, self._violation) * stuck
        self._reach[:] = (self._reach + lr * speed * self._steps) * stuck
        # At a tiny lr, a lack of progress proves little.
        self._stuck_for[:] = (self._stuck_for + min(1, lr / 5e-4) * self._steps) * stuck
        return self._stuck_for >= _PATIENCE

    def _observe(self, fall: Array, pull: Array, lr: float) -> Array:
        """The change in h per step and unit of lr: the prediction, and what it is seen to miss."""
        band = self._noise / 2  # these limits keep a fast transient from being learnt as drift
        estimate = np.minimum(np.maximum(self._estimate, self._mean - band), self._mean + band)
        drift = np.minimum(np.maximum(self._drift, band / (-10 * lr)), band / (10 * lr))
        surprise = pull * (self._h - estimate)
        change = surprise + drift - fall
        self._estimate[:] = estimate + self._span * lr * change
        self._drift[:] = drift + self._span * lr / 4 * pull * surprise
        return change

    def _adapt_boost(self, asked: Array, stiffness: Array) -> None:
        """Where gradients all but cancel, curvature holds x back, and G overrates what λ can do."""
        given = np.sign(self._mean) * (self._mean - self._h) / _MEMORY
        lag = np.clip(1 - 2 * given / (asked + 1e-100), -2, 1)
        lag[np.abs(self._mean) <= self._error] = -2
        growth = np.exp(0.05 * lag * self._steps)
        self.boost[:] = np.maximum(np.minimum(self.boost * growth, stiffness), 1)

    def _learn(self) -> None:
        self._count += self._steps
        count = np.maximum(self._count, 1)
        self._variance += (self._jumps / 2 - self._steps * self._variance) / np.minimum(count, 100)
        self._mean += self._steps / np.minimum(count, _MEMORY) * (self._h - self._mean)
