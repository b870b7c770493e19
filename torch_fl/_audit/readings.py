"""What a data set says of one constraint, in the user's terms."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from .._types import Array, Mask


@dataclass(frozen=True)
class Readings:
    """Each array has a number for each entry."""

    names: Sequence[str]
    equality: bool
    sign: Array  # 1 under a ceiling, and −1 over a floor
    value: Array
    limit: Array
    low: Array
    high: Array
    count: Array
    slack: Array  # the excess that passes for rounding, or an equality's tolerance
    soft: bool = False

    @property
    def excess(self) -> Array:
        """How far the worse end of the interval lies outside. It is negative inside."""
        ends = self._ends()
        return (np.abs(ends) if self.equality else ends).max(0)

    @property
    def is_met(self) -> Mask:
        return (self.count > 0) & (self.excess <= self.slack)

    @property
    def statuses(self) -> NDArray[np.str_]:
        ends = self._ends()
        nearest = np.maximum(ends.min(0), -ends.max(0)) if self.equality else ends.min(0)
        cases = [self.count == 0, self.is_met, nearest <= self.slack]
        return np.select(cases, ["unobserved", "met", "unsure"], "broken")

    def _ends(self) -> Array:
        return self.sign * (np.stack([self.low, self.high]) - self.limit)


def tolerated(tolerance: float | None, sizes: Array) -> Array:
    """By default an equality holds to five digits of the `sizes` that it is made of."""
    return 1e-5 * np.fmax(1, sizes) if tolerance is None else np.full(sizes.shape, tolerance)
