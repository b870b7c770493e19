"""Tells a constraint that cannot be met from one that is only slow."""

from typing import Any

import numpy as np

from .gains import Conditions
from .state import State
from .tuning import Tuning


def noted(s: State, o: Any, now: Conditions, t: Tuning) -> State:
    """A window is a strike if a clear violation stood still, where more force could not be had."""
    e, c = s.entries, s.cohorts
    elapsed = c.elapsed + o.given * (now.decay * min(now.move * t.window / t.travel, 1))
    total, count = e.window_sum + o.running[-1], e.window_count + o.seen
    peak, level, strikes = e.peak, e.level, e.strikes
    if elapsed.max() >= t.window:
        is_due, noise = elapsed[s.cohort] >= t.window, np.sqrt(e.variance)
        step = c.reach[s.cohort] * now.move
        mean, error = total / count.clip(1), t.sure * noise / np.sqrt(count.clip(1))
        violation = np.where(s.equality, np.abs(mean), mean.clip(0))
        highest, stand = np.maximum(peak, violation), np.where(strikes > 0, level, mean)
        side, size, span = np.sign(stand), np.abs(stand), t.window * step
        # A value that can only tend to zero, such as a mean square, is met once it is negligible.
        negligible = np.maximum(t.negligible * highest, noise).clip(max=step)
        is_stuck, gained = violation > np.maximum(error, negligible), size - mean * side
        force: Any = now.strain
        if o.is_soft is not None:
            force = np.where(o.is_soft, now.soft / 2 * (strikes == 0), force)
        is_stuck &= e.multiplier * np.sign(e.mean) >= force * c.inverse[s.cohort]
        is_stuck &= gained <= np.minimum(t.progress * size, t.headway[0] * span) + error
        is_stuck &= -gained <= np.maximum(t.progress * size, t.headway[1] * span * strikes) + error
        is_stuck &= e.last * side + t.sure * noise >= t.late_exit * size
        judged = 0, 0, highest, stand * is_stuck, (strikes + 1) * is_stuck
        pairs = zip(judged, (total, count, peak, level, strikes), strict=True)
        total, count, peak, level, strikes = (np.where(is_due, *pair) for pair in pairs)
        elapsed = elapsed * (elapsed < t.window)
    e = e._replace(window_sum=total, window_count=count, peak=peak, level=level, strikes=strikes)
    return s._replace(entries=e, cohorts=c._replace(elapsed=elapsed))
