"""Weighted means that can be pooled over batches, and their confidence intervals."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import betaincinv, stdtrit

from torch_fl._core.types import Array, Indices, Mask

# Where the tail that a sample has missed may lie, in deviations. Chosen by simulation.
_TAIL = 1.5  # for each unit of the sample's asymmetry
_LONGEST_TAIL = 12
_ROUNDING = 4e-7  # of equal values, once they are multiplied by their weights in float32


class IntervalEstimate(NamedTuple):
    """Estimates, and how far their intervals reach below and above them."""

    value: Array
    down: Array
    up: Array

    def minus(self, other: IntervalEstimate) -> IntervalEstimate:
        """Return the difference of independent estimates, by Newcombe's rule."""
        down = np.hypot(self.down, other.up)
        up = np.hypot(self.up, other.down)
        return IntervalEstimate(self.value - other.value, down, up)


@dataclass
class Moments:
    """Sums over the samples in each cell of a table. A cell's mean is ΣN / ΣD.

    Attributes:
        sums: seven tables. They count the samples with D > 0, sum D and N, count the samples
            whose N / D is neither 0 nor 1, and sum D², N D and N².
        ends: two tables, of the largest −N / D and the largest N / D.
    """

    sums: Array
    ends: Array

    @classmethod
    def blank(cls, *shape: int) -> Moments:
        return cls(np.zeros((7, *shape)), np.full((2, *shape), -np.inf))

    def add(
        self, cells: Indices, numerator: Array, denominator: Array, needs_intervals: bool
    ) -> None:
        """Add samples to the cells at some flat places. Only intervals need squares and ends."""
        is_counted = denominator > 0
        is_fraction = (numerator != 0) & (numerator != denominator)
        parts = [is_counted, denominator, numerator, is_fraction]
        if needs_intervals:
            parts += [denominator**2, numerator * denominator, numerator**2]
            values = numerator[is_counted] / denominator[is_counted]
            negated_lowest, highest = self.ends.reshape(2, -1)
            np.maximum.at(negated_lowest, cells[is_counted], -values)
            np.maximum.at(highest, cells[is_counted], values)
        for total, part in zip(self.sums.reshape(7, -1), parts, strict=False):
            if len(cells) < len(total):
                np.add.at(total, cells, part)
            else:
                total += np.bincount(cells, part, len(total))

    def merge(self, other: Moments) -> None:
        self.sums += other.sums
        self.ends = np.maximum(self.ends, other.ends)

    def at(self, places: slice) -> Moments:
        """Return a view of some columns."""
        return Moments(self.sums[..., places], self.ends[..., places])

    def without(self, part: Moments) -> Moments:
        """Return the sums of the samples that are not in `part`. The ends stay those of all."""
        sums = self.sums - part.sums
        return Moments(np.where(sums[0] > 0, sums, 0), np.broadcast_to(self.ends, part.ends.shape))

    @property
    def count(self) -> Array:
        return self.sums[0]

    @property
    def weight(self) -> Array:
        return self.sums[1]

    @property
    def is_binary(self) -> Mask:
        return self.sums[3] == 0

    @property
    def is_constant(self) -> Mask:
        return self.ends.sum(0) <= _ROUNDING * np.abs(self.mean)

    @property
    def mean(self) -> Array:
        """NaN without samples, and where one of them is not finite."""
        mean = self.sums[2] / self.weight
        return np.where(np.isfinite(mean), mean, np.nan)

    @property
    def effective_count(self) -> Array:
        return self.weight**2 / self.sums[4]

    def interval(self, risk: float, counts: Mask | bool) -> IntervalEstimate:
        """Return the means, with exact intervals for counts and widened t intervals otherwise.


        Args:
            risk: the chance that each end of an interval is passed. 0 asks for no interval.
            counts: the cells whose samples are 0 or 1.
        """
        mean = self.mean
        if not risk:
            return IntervalEstimate(mean, 0 * mean, 0 * mean)
        weight_squares, products, squares = self.sums[4:]
        residual_squares = squares - 2 * mean * products + mean**2 * weight_squares
        variance = residual_squares.clip(0) / self.weight**2
        size = self.effective_count
        # Weights can add more noise than their own spread tells.
        low, high = binomial(mean, np.fmin(size, mean * (1 - mean) / variance), risk)

        deviation = np.sqrt(variance * size**2 / (size - 1))
        error = -stdtrit(size - 1, risk) * deviation / np.sqrt(size)
        unseen = math.log(1 / risk) / size  # this share of the data may be missing from a sample
        asymmetry = np.abs((self.ends[1] - mean) / (mean + self.ends[0]))
        down = error + unseen * deviation * np.fmin(_TAIL * (1 / asymmetry), _LONGEST_TAIL)
        up = error + unseen * deviation * np.fmin(_TAIL * asymmetry, _LONGEST_TAIL)
        # Samples that all agree show nothing of how far off a rare one may lie.
        down = np.where(self.is_constant | np.isnan(down), np.inf, down)
        up = np.where(self.is_constant | np.isnan(up), np.inf, up)
        return IntervalEstimate(
            mean, np.where(counts, mean - low, down), np.where(counts, high - mean, up)
        )


def binomial(rate: Array, count: Array, risk: float) -> tuple[Array, Array]:
    """Return Clopper and Pearson's exact interval for a rate among `count` samples."""
    hits = rate * count
    misses = (1 - rate) * count
    low = np.where(hits > 0, betaincinv(hits, misses + 1, risk), 0)
    high = np.where(misses > 0, 1 - betaincinv(misses, hits + 1, risk), 1)
    return low, high


def f1_interval(f1: Array, count: Array, risk: float) -> tuple[Array, Array]:
    """An exact interval, from the `count` samples that are positive or are called so.

    The true positives are a binomial share s of those, and F1 is 2s / (1 + s).
    """
    low, high = binomial(f1 / (2 - f1), count, risk)
    return 2 * low / (1 + low), 2 * high / (1 + high)
