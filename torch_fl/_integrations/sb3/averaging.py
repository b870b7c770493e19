"""An average of an off-policy learner's recent policies, which `learn` can end on."""

import numpy as np

from torch_fl._core.types import Array
from torch_fl._integrations.rl.running_mean import renewed

from .snapshots import Snapshot, blended

SPAN = 3  # measurements
LONGEST_SPAN = 0.1  # of the training so far, since early policies are soon outgrown


class AveragePolicy:
    """Running means of the actor's weights and of the measured costs, over the same steps.

    Each gradient step shakes the actor, so an episode's cost says little of any one step's weights.
    """

    def __init__(self) -> None:
        self.snapshot: Snapshot = {}
        self.costs: Array = np.zeros(1)
        self._filled: Array = np.zeros(())  # the share of those two that rests on data

    def note(self, snapshot: Snapshot, costs: Array, news: float, new_updates: float) -> float:
        """Take in the latest policy, and return the share of the average that it renews.

        `news` is the share of the measurement that is new since the last call. `new_updates` is the
        share of all gradient steps so far that were taken since then.
        """
        share = max(news / SPAN, new_updates / LONGEST_SPAN)  # the shorter span counts
        share = min(share, 1)
        self._filled, weight = renewed(self._filled, share)
        self.snapshot = blended(self.snapshot or snapshot, snapshot, float(weight))
        self.costs = self.costs + weight * (costs - self.costs)
        return share
