"""Follows each constraint's noisy value, and decides how fast to ask it to fall."""

from typing import Any

import numpy as np

from .._point import Point
from .._types import Array, Mask

_FIELDS = 9
_MEMORY = 0.05  # the weight of a new value in the recent mean
_CALM_SHARE = 0.5  # of the gain, while the recent mean is within 3 standard errors of zero
_DECAY_POWER = 0.7
_OBSERVER_GAIN = 0.01
_TOP_SPEED = 0.25  # the largest demand, as a share of the fastest change that a step could make
_PATIENCE = 100  # steps at the ceiling with no progress


class Tracker:
    """Reads and writes `state["tracks"]`, by name.

    Every gain depends on earlier batches alone, so the demand is linear in this batch's noise and
    the long-run mean of an active constraint is zero.
    """

    def __init__(self, state: dict[str, Any], point: Point) -> None:
        self._point, layout = point, point.layout
        tracks = state.setdefault("tracks", {})
        parts = [tracks.get(b.name) for b in layout.blocks]
        table = np.hstack(
            [
                np.zeros((_FIELDS, b.size)) if p is None else p
                for b, p in zip(layout.blocks, parts, strict=True)
            ]
        )
        tracks.update(zip(layout.names, (table[:, at] for at in layout.entries), strict=True))
        self._count, self._last, self._variance, self._mean = table[:4]
        self._estimate, self._drift, self._unanswered, self._stuck_for, self._stuck_at = table[4:]

    def demand(self, fall: Array, speed: Array, gain: Array, lr: float, peak_lr: float) -> Array:
        """How much faster each value should fall, per unit of lr.

        Args:
            fall: J T ∇L, the fall that the averaged Jacobian predicts for this step.
            speed: the fall if the whole gradient pointed along the constraint's.
        """
        h, seen = self._point.values, self._point.observed
        if not self._count.all():
            for field in (self._last, self._mean, self._estimate):
                np.copyto(field, h, where=self._count == 0)
        error = np.sqrt(self._variance * (_MEMORY / 2))  # of the recent mean
        size = np.abs(self._mean)
        significance = np.minimum(size / (3 * error + 1e-300), 1e3) ** 4
        # As lr decays the gain follows, which averages out the noise, but not as fast, or it would lag.
        reference_lr = peak_lr * max(lr / peak_lr, 0.02) ** _DECAY_POWER
        rate = gain * (1 - (1 - _CALM_SHARE) / (1 + significance)) / reference_lr
        # Ask for no more than Adam's bounded step can give, or λ would wind up.
        excess = np.maximum(self._point.layout.violations(self._mean) - 2 * error, 0)
        limit = _TOP_SPEED * speed / (np.maximum(excess, np.sqrt(self._variance)) + 1e-300)
        rate = np.minimum(rate, limit)

        # An observer learns the drift that the prediction misses, which would otherwise bias h.
        pull = np.minimum(_OBSERVER_GAIN / peak_lr, rate / 3) * seen
        band = np.sqrt(self._variance) / 2  # keeps a fast transient from being learnt as drift
        np.clip(self._estimate, self._mean - band, self._mean + band, out=self._estimate)
        np.clip(self._drift, -band / (10 * lr), band / (10 * lr), out=self._drift)
        surprise = pull * (h - self._estimate)
        self._unanswered += surprise + self._drift - fall
        self._estimate += lr * (surprise + self._drift - fall)
        self._drift += lr * pull / 4 * surprise
        demand = rate * h + self._unanswered
        self._unanswered *= ~seen

        self._count += seen
        first = seen / np.maximum(self._count, 1)
        jump = (h - self._last) * seen
        self._variance += np.maximum(first, 0.01 * seen) * (jump**2 / 2 - self._variance)
        self._mean += np.maximum(first, _MEMORY * seen) * (h - self._mean)
        self._last += jump
        return demand

    def unmet(self, saturated: Mask) -> Mask | None:
        """Constraints that stay clearly violated although their multipliers can do no more."""
        if not (saturated.any() or self._stuck_for.any()):
            return None
        violations = self._point.layout.violations(self._mean)
        error = np.sqrt(self._variance * (_MEMORY / 2))
        waiting = self._stuck_for > 0
        stuck = (saturated | waiting) & (violations > 3 * error)
        stuck &= ~waiting | (violations > 0.9 * self._stuck_at - 3 * error)
        np.copyto(self._stuck_at, violations, where=~waiting)
        self._stuck_for[:] = (self._stuck_for + saturated) * stuck
        return self._stuck_for >= _PATIENCE
