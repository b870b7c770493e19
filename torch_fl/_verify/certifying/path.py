"""A path of weights, kept as a few straight pieces."""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from torch import Tensor

from torch_fl._core.types import Array, Mask

_MOST_KNOTS = 7
_SPACING = 0.15  # between two stops, in depth
_STOPS = (24, 48)  # the fewest and the most
_HOPELESS = -3  # a depth below which a piece needs few stops


class Knot(NamedTuple):
    position: Tensor
    depths: Array  # of the entries
    loss: float  # on the pilot


class Path:
    """However long it grows, it holds only a few copies of the weights.

    Attributes:
        is_pushed: the entries that it is meant to take inside.
    """

    def __init__(self, start: Knot, is_pushed: Mask) -> None:
        self.knots = [start]
        self.is_pushed = is_pushed

    def depth(self, knot: Knot) -> float:
        return float(knot.depths[self.is_pushed].min(initial=np.inf))

    def final_depth(self) -> float:
        return self.depth(self.knots[-1])

    def add(self, knot: Knot) -> None:
        self.knots.append(knot)
        if len(self.knots) > _MOST_KNOTS:
            inner = [at for at in range(1, len(self.knots) - 1) if at != self._deepest()]
            del self.knots[min(inner, key=self._span)]

    def end_at_the_deepest(self) -> None:
        del self.knots[self._deepest() + 1 :]

    def price(self) -> float:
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
        counts = np.maximum(np.abs(np.diff(self._clipped_depths())) / _SPACING, 2)
        if len(counts):
            counts *= np.clip(counts.sum(), *_STOPS) / counts.sum()
        pieces = [at + np.linspace(0, 1, math.ceil(n) + 1)[1:] for at, n in enumerate(counts)]
        return np.concatenate([[0.0], *pieces])

    def position(self, place: float) -> Tensor:
        at = int(place)
        if at == place:
            return self.knots[at].position
        return self.knots[at].position.lerp(self.knots[at + 1].position, place - at)

    def _deepest(self) -> int:
        """Return the last of the knots that are as deep as any. A count can fall only to 0."""
        return max(range(len(self.knots)), key=lambda at: (self.depth(self.knots[at]), at))

    def _span(self, at: int) -> float:
        """Return the range of depths that the two pieces at a knot cover."""
        return float(np.ptp(self._clipped_depths()[at - 1 : at + 2]))

    def _clipped_depths(self) -> Array:
        return np.clip([self.depth(knot) for knot in self.knots], _HOPELESS, -_HOPELESS)
