"""A path of weights, kept as a few straight pieces."""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from torch import Tensor

from torch_fl._core.types import Array, Mask

_MOST_KNOTS = 7
_SPACING = 0.15  # between two stops, in depth
_FEWEST_STOPS = 24
_MOST_STOPS = 48
_HOPELESS = -3  # a depth below which a piece needs few stops


class Knot(NamedTuple):
    """A corner of a path, as it was measured on the pilot."""

    position: Tensor
    depths: Array  # of the entries
    loss: float  # on the pilot


class Path:
    """Straight pieces between knots. It drops knots so as to hold few copies of the weights.

    Attributes:
        is_targeted: the entries that it is meant to take inside.
    """

    def __init__(self, start: Knot, is_targeted: Mask) -> None:
        self.knots = [start]
        self.is_targeted = is_targeted

    def depth(self, knot: Knot) -> float:
        """Return the depth of the shallowest targeted entry at a knot."""
        return float(knot.depths[self.is_targeted].min(initial=np.inf))

    def final_depth(self) -> float:
        return self.depth(self.knots[-1])

    def add(self, knot: Knot) -> None:
        self.knots.append(knot)
        if len(self.knots) > _MOST_KNOTS:
            deepest = self._deepest()
            inner = [index for index in range(1, len(self.knots) - 1) if index != deepest]
            del self.knots[min(inner, key=self._span)]

    def end_at_the_deepest(self) -> None:
        del self.knots[self._deepest() + 1 :]

    def loss_at_the_bounds(self) -> float:
        """Return the loss at which it first reaches a depth of 0, or inf if it never does."""
        if self.depth(self.knots[0]) >= 0:
            return self.knots[0].loss
        for before, after in pairwise(self.knots):
            if self.depth(after) >= 0:
                depths = [max(self.depth(before), _HOPELESS), self.depth(after)]
                return float(np.interp(0, depths, [before.loss, after.loss]))
        return math.inf

    def stops(self) -> Array:
        """Return the places to test, from the start on. Place 2.5 is halfway from knot 2 to 3."""
        depth_changes = np.abs(np.diff(self._clipped_depths()))
        counts = np.maximum(depth_changes / _SPACING, 2)  # of stops on each piece
        if len(counts):
            counts *= np.clip(counts.sum(), _FEWEST_STOPS, _MOST_STOPS) / counts.sum()
        places = [np.zeros(1)]
        for index, count in enumerate(counts):
            fractions = np.linspace(0, 1, math.ceil(count) + 1)[1:]
            places.append(index + fractions)
        return np.concatenate(places)

    def position(self, place: float) -> Tensor:
        """Return the weights at one of the `stops`."""
        index = int(place)
        before = self.knots[index].position
        if index == place:
            return before
        return before.lerp(self.knots[index + 1].position, place - index)

    def _deepest(self) -> int:
        """Return the last of the knots that are as deep as any. A count can fall only to 0."""
        depths = [self.depth(knot) for knot in self.knots]
        return max(range(len(depths)), key=lambda index: (depths[index], index))

    def _span(self, index: int) -> float:
        """Return the range of depths that the two pieces at a knot cover."""
        return float(np.ptp(self._clipped_depths()[index - 1 : index + 2]))

    def _clipped_depths(self) -> Array:
        return np.clip([self.depth(knot) for knot in self.knots], _HOPELESS, -_HOPELESS)
