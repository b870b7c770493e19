"""An episode's expected costs, from rollouts that may hold only parts of episodes."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._types import Array, Mask


class Episodes(NamedTuple):
    """Costs a step times steps an episode. Totals of finished episodes would lag by a rollout."""

    ages: Array  # of each environment's running episode
    lengths: Array  # of those that ended last
    recent: Array  # a row of costs for each of the last steps, averaged over the environments

    @classmethod
    def blank(cls, costs: int) -> Episodes:
        return cls(np.zeros(0), np.zeros(0), np.zeros((0, costs)))

    @property
    def length(self) -> float:
        return float(max(self.lengths.mean() if len(self.lengths) else 0, self.ages.mean()))

    @property
    def costs(self) -> Array:
        return self.length * self.recent.mean(0)

    def after(self, costs: Array, dones: Mask) -> Episodes:
        steps, environments = dones.shape
        ages = self.ages if len(self.ages) == environments else np.zeros(environments)
        ended: list[float] = []
        for done in dones:
            ended.extend(ages[done] + 1)
            ages = (ages + 1) * ~done
        lengths = np.concatenate([self.lengths, ended])[-max(len(ended), environments) :]
        # A window of a whole episode covers each of its phases.
        window = max(steps, round(Episodes(ages, lengths, self.recent).length))
        return Episodes(ages, lengths, np.concatenate([self.recent, costs.mean(1)])[-window:])
