"""Weighted means that can be pooled over batches, and their confidence intervals."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import betaincinv, stdtrit

from torch_fl._core.types import Array, Indices, Mask

# Where the tail that a sample has missed may lie, in deviations. Chosen by simulation.
_TAIL, _LONGEST_TAIL = 1.5, 12  # for each unit of the sample's lopsidedness, and at the most
_ROUNDING = 4e-7  # of equal values, once they are multiplied by their weights in float32


class Spread(NamedTuple):
    """Estimates, and how far their intervals reach below and above them."""

    value: Array
    down: Array
    up: Array

    def minus(self, other: Spread) -> Spread:
        """Of independent estimates, by Newcombe's rule."""
        down, up = np.hypot(self.down, other.up), np.hypot(self.up, other.down)
        return Spread(self.value - other.value, down, up)


@dataclass
class Moments:
    """Sums over each cell's samples, of which one adds N to a mean's numerator, and D below it."""

    sums: Array  # of D > 0, D, N, of whether N / D is neither 0 nor 1, and of D², N D and N²
    ends: Array  # the largest −N / D, and the largest N / D

    @classmethod
    def blank(cls, *shape: int) -> Moments:
        return cls(np.zeros((7, *shape)), np.full((2, *shape), -np.inf))

    def add(self, cells: Indices, numerator: Array, denominator: Array, spread: bool) -> None:
        """`cells` are flat places. Only intervals need the `spread`."""
        is_counted = denominator > 0
        parts = [is_counted, denominator, numerator, (numerator != 0) & (numerator != denominator)]
        if spread:
            parts += [denominator**2, numerator * denominator, numerator**2]
            values = numerator[is_counted] / denominator[is_counted]
            for end, each in zip(self.ends.reshape(2, -1), (-values, values), strict=True):
                np.maximum.at(end, cells[is_counted], each)
        for total, part in zip(self.sums.reshape(7, -1), parts, strict=False):
            if len(cells) < len(total):
                np.add.at(total, cells, part)
            else:
                total += np.bincount(cells, part, len(total))

    def merge(self, other: Moments) -> None:
        self.sums += other.sums
        self.ends = np.maximum(self.ends, other.ends)

    def at(self, places: slice) -> Moments:
        return Moments(self.sums[..., places], self.ends[..., places])

    def without(self, part: Moments) -> Moments:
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

    def spread(self, risk: float, counts: Mask | bool) -> Spread:
        """Each end of an interval is passed with the chance `risk`, and 0 asks for no interval.

        Args:
            counts: the cells whose samples are 0 or 1.
        """
        mean = self.mean
        if not risk:
            return Spread(mean, 0 * mean, 0 * mean)
        squares, products, own = self.sums[4:]
        variance = (own - 2 * mean * products + mean**2 * squares).clip(0) / self.weight**2
        size = self.effective_count
        # Weights can add more noise than their own spread tells.
        low, high = binomial(mean, np.fmin(size, mean * (1 - mean) / variance), risk)

        deviation = np.sqrt(variance * size**2 / (size - 1))
        error = -stdtrit(size - 1, risk) * deviation / np.sqrt(size)
        unseen = math.log(1 / risk) / size  # this share of the data may be missing from a sample
        lopsided = np.abs((self.ends[1] - mean) / (mean + self.ends[0]))
        down, up = (
            error + unseen * deviation * np.fmin(_TAIL * ratio, _LONGEST_TAIL)
            for ratio in (1 / lopsided, lopsided)
        )
        # Samples that all agree show nothing of how far off a rare one may lie.
        down = np.where(self.is_constant | np.isnan(down), np.inf, down)
        up = np.where(self.is_constant | np.isnan(up), np.inf, up)
        return Spread(mean, np.where(counts, mean - low, down), np.where(counts, high - mean, up))


def binomial(rate: Array, count: Array, risk: float) -> tuple[Array, Array]:
    """Clopper and Pearson's exact interval."""
    hits, misses = rate * count, (1 - rate) * count
    low = np.where(hits > 0, betaincinv(hits, misses + 1, risk), 0)
    return low, np.where(misses > 0, 1 - betaincinv(misses, hits + 1, risk), 1)


def f1_interval(f1: Array, count: Array, risk: float) -> tuple[Array, Array]:
    """An exact interval, from the `count` samples that are positive or are called so.

    The true positives are a binomial share s of those, and F1 is 2s / (1 + s).
    """
    low, high = binomial(f1 / (2 - f1), count, risk)
    return 2 * low / (1 + low), 2 * high / (1 + high)
