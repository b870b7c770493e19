"""What a data set says of one constraint, in the user's terms."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from torch_fl._core.summary.statuses import EQUALITY_TOLERANCE, Codes, coded
from torch_fl._core.types import Array, Mask


class Standard(NamedTuple):
    """How strictly entries are judged."""

    risk: float = 0.0  # the chance that each end of an interval is passed; 0 asks for none
    tolerance: float | None = None  # of equalities
    is_margin: bool = False  # whether intervals only leave room, and vouch for nothing

    def slack(self, equality: bool) -> float:
        """Return the excess that still counts as met, for a value that is compared with 0."""
        if not equality:
            return 0.0
        return EQUALITY_TOLERANCE if self.tolerance is None else self.tolerance


@dataclass(frozen=True)
class Readings:
    """One constraint's values, limits and intervals. Each array has a number for each entry."""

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
        low, high = self._ends()
        return np.maximum(np.abs(low), np.abs(high)) if self.equality else np.maximum(low, high)

    @property
    def is_met(self) -> Mask:
        return (self.count > 0) & (self.excess <= self.slack)

    @property
    def violation(self) -> float:
        """The largest excess among the observed entries that are not met, or else 0."""
        misses = self.excess[~self.is_met & (self.count > 0)]
        return float(np.fmin(misses, np.inf).max(initial=0))  # NaN counts as infinite

    @property
    def lacks_interval(self) -> Mask:
        return np.isfinite(self.value) & (self.excess == np.inf)

    @property
    def statuses(self) -> Codes:
        low, high = self._ends()
        nearest = np.minimum(low, high)
        if self.equality:
            nearest = np.maximum(nearest, -np.maximum(low, high))
        may_be_inside = nearest <= self.slack  # and a NaN may not
        return coded(self.count > 0, self.is_met, ~may_be_inside)

    def _ends(self) -> tuple[Array, Array]:
        """Return the excess at each end of the intervals."""
        return self.sign * (self.low - self.limit), self.sign * (self.high - self.limit)
