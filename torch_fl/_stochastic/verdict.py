"""Tells a constraint that cannot be met from one that is only slow."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._types import Array, Mask

_WINDOW = 100  # steps at the peak learning rate; at a lower one, a lack of progress proves less
_TRAVEL = 0.2  # and until the steps add up to this in a parameter, as a plateau may be that wide
_PATIENCE = 3  # windows


@dataclass
class Verdict:
    total: Array  # of the values in this window
    count: Array
    peak: Array  # the largest mean violation of any window
    level: Array  # the mean value at which progress stopped
    strikes: Array  # windows since then
    elapsed: float = 0.0

    @classmethod
    def blank(cls, size: int) -> Verdict:
        return cls(*np.zeros((5, size)))

    @property
    def unmet(self) -> Mask:
        return self.strikes >= _PATIENCE

    def note(self, values: Array, seen: Mask, decay: float, move: float) -> bool:
        """Add a step, and say whether the window is full."""
        self.total += values
        self.count += seen
        self.elapsed += decay * min(move * _WINDOW / _TRAVEL, 1)
        return self.elapsed >= _WINDOW

    def judge(
        self, equality: bool, last: Array, variance: Array, step: Array, powerless: Mask
    ) -> None:
        """A strike is a clear violation that stands still, where more force cannot be had."""
        count = np.maximum(self.count, 1)
        mean, error = self.total / count, 3 * np.sqrt(variance / count)
        violation = np.abs(mean) if equality else np.maximum(mean, 0)
        self.peak = np.maximum(self.peak, violation)
        # A value that can only tend to zero, such as a mean square, is met once it is negligible.
        negligible = np.minimum(np.maximum(0.01 * self.peak, np.sqrt(variance)), step)
        clear = violation > np.maximum(error, negligible)
        level = np.where(self.strikes > 0, self.level, mean)
        rise = mean * np.sign(level) - np.abs(level)  # a swing through zero is a fall
        worthwhile = np.minimum(0.01 * np.abs(level), 0.05 * _WINDOW * step)
        # Beside a rival that contradicts it, a value may creep outward as the rival creeps in.
        creep = np.maximum(0.1 * np.abs(level), 0.08 * _WINDOW * step * self.strikes)
        stuck = clear & powerless & (-worthwhile - error <= rise) & (rise <= creep + error)
        # A network may leave a plateau late in the window, which its mean hardly shows.
        stuck &= last * np.sign(level) + 4 * np.sqrt(variance) >= 0.8 * np.abs(level)
        self.level = level * stuck
        self.strikes = (self.strikes + 1) * stuck
        self.total, self.count = np.zeros((2, len(count)))
        self.elapsed = 0.0
