"""A constraint's value at today's parameters, from batches that saw earlier ones."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..types import Array, Indices, Mask

_MEMORIES = np.array([[1.0], [5], [25], [125]])  # observations
_GAP_MEMORIES = np.array([[100.0], [3], [100], [100]])
_FRESH = 0.7  # of the very recent noise counts, so that a spike is not taken for a move
_ECHO = 0.01  # of the noise's variance: the law moves the true value against the recent noise
_WANDER = 0.08  # the true value's variance, over one step's reach times one batch's noise
_LEAN_MEMORY = 25
_RINGING = 0.042  # pure noise parts the means of 5 and of 25 by 0.07 of its variance


@dataclass
class Estimate:
    """Running means of four lengths. A long one has less noise, and a short one less lag.

    Where two of them differ by more than noise explains, the value has moved.
    """

    means: Array  # the first is the last value
    # Mean squares: of one batch's noise, over a long time and a short one, and then of the gaps
    # between the longer means.
    gaps: Array
    count: Array  # observations; it stays at 1 for values that have no noise
    peak: Array  # the largest size so far
    lean: Array  # a running mean of the values' signs, which no outlier can sway

    @classmethod
    def blank(cls, size: int) -> Estimate:
        count, lean = np.zeros((2, size), np.float32)  # these need few digits
        means, gaps = np.zeros((2, len(_MEMORIES), size))
        return cls(means, gaps, count, np.zeros(size), lean)

    @classmethod
    def joined(cls, parts: Sequence[Estimate]) -> Estimate:
        columns = zip(*(vars(part).values() for part in parts), strict=True)
        return cls(*(np.concatenate(column, -1) for column in columns))

    def view(self, entries: slice) -> Estimate:
        return Estimate(*(array[..., entries] for array in vars(self).values()))

    def note(self, values: Array, seen: Mask, is_noisy: bool) -> None:
        """In place, so that views follow."""
        gaps = self.means - values
        self.means -= gaps * (seen / np.minimum(_MEMORIES, 1 + is_noisy * self.count / 3))
        gaps[:2] = gaps[0] * math.sqrt(0.5)
        np.subtract(self.means[2:], self.means[1:-1], out=gaps[2:])
        weight = seen * (self.count > 0) / np.minimum(1 + (self.count - 1) / 6, _GAP_MEMORIES)
        self.gaps += (gaps * gaps - self.gaps) * weight
        self.lean += (np.sign(values) - self.lean) * seen / np.minimum(self.count + 1, _LEAN_MEMORY)
        self.count[:] = self.count + seen if is_noisy else np.maximum(self.count, seen)
        np.maximum(self.peak, np.abs(values), out=self.peak)

    def best(self) -> tuple[Array, Array]:
        """The mean with the least error, and that error. NaN where nothing was observed."""
        noise = np.maximum(self.gaps[0], _FRESH * self.gaps[1])
        rates = 1 / np.minimum(_MEMORIES, 1 + (self.count - 1).clip(0) / 3)
        # The share of one batch's noise variance that each running mean keeps.
        noise_shares = rates / (2 - rates)
        short = rates[:-1]
        long = rates[1:]
        shared = 2 * short * long / (short + long - short * long)  # twice two means' covariance
        chance = noise * (noise_shares[:-1] + noise_shares[1:] - shared)
        moves = np.diff(self.means, axis=0) ** 2 - 9 * chance
        moves[1:] = np.maximum(moves[1:], self.gaps[2:] - chance[1:])
        lags = 1.5 * np.cumsum([0 * noise, *moves.clip(0)], 0)
        variances = noise * (noise_shares + _ECHO) + lags
        best = (variances.argmin(0), np.arange(len(noise)))
        unseen = self.count == 0
        mean = self.means[best]
        error = np.sqrt(variances[best])
        return np.where(unseen, np.nan, mean), np.where(unseen, np.nan, error)

    @property
    def noise(self) -> Array:
        return np.sqrt(self.gaps[0])

    @property
    def only_rings(self) -> Mask:
        """Whether the values average out faster than noise can, as exact ones do at a bound."""
        return self.gaps[2] < _RINGING * self.gaps[0]

    def wander(self, step: Array | float) -> Array:
        """How far the true value swings about any mean, if one step can change it by `step`."""
        return np.minimum(np.sqrt(_WANDER * step * self.noise), 2 * self.noise)

    def calm(self) -> Array:
        """The share of the error that is left if outliers of the past are set aside."""
        recent, usual = self.gaps[1::-1]
        return np.sqrt(np.minimum(9 * recent, usual) / np.where(usual > 0, usual, 1))


@dataclass
class SampleEstimate:
    """For an indexed constraint: each entry's last value, and how much one changes by its next."""

    values: Array
    change: float = 0.0  # a mean square
    peak: float = 0.0
    may_miss: float = 0.0

    @classmethod
    def blank(cls, size: int) -> SampleEstimate:
        return cls(np.full(size, np.nan))

    def note(self, ids: Indices, values: Array, may_miss: float) -> None:
        before = self.values[ids]
        # An entry that stays far inside may wander at no risk.
        changes = (values - before)[np.maximum(values, before) > -np.abs(values - before)]
        if len(changes):
            weight = 0.1 if self.change else 1
            self.change += weight * (float(changes @ changes) / len(changes) - self.change)
        self.values[ids] = values
        self.may_miss = may_miss
        self.peak = float(np.abs(values).max(initial=self.peak))

    def best(self) -> tuple[Array, Array]:
        return self.values.copy(), 0 * self.values + math.sqrt(self.change)
