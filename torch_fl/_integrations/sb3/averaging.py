"""The policy that an off-policy learner's measurements speak for: an average of its last ones."""

import numpy as np

from torch_fl._core.types import Array

from .snapshots import Snapshot, blended

MEASUREMENTS = 3  # that the average spans
LONGEST = 0.1  # share of the training so far, since early policies are soon outgrown


class AveragePolicy:
    """Running means of the actor's weights and of the measured costs, over the same steps.

    Each gradient step shakes the actor, so an episode's cost says little of any one step's weights.
    """

    def __init__(self) -> None:
        self.snapshot: Snapshot = {}
        self.costs: Array = np.zeros(1)
        self._filled = 0.0  # the share of those two that rests on data

    def note(self, snapshot: Snapshot, costs: Array, news: float, new_training: float) -> float:
        """Take in the latest policy, and return the share of the average that it renews.

        `news` is the new share of the measurement, and `new_training` that of all gradient steps.
        """
        share = min(max(news / MEASUREMENTS, new_training / LONGEST), 1)
        self._filled += share * (1 - self._filled)
        weight = share / self._filled if self._filled else 1.0
        self.snapshot = blended(self.snapshot or snapshot, snapshot, weight)
        self.costs = self.costs + weight * (costs - self.costs)
        return share
