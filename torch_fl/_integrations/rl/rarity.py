"""Costs that come as a few large events, as crashes do.

Most rollouts hold no such event, so they seem safe, and say nothing of how to avoid one. Steps that
trusted them would raise the cost until each rollout held a few, whatever the limit.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from torch_fl._core.types import Array, Mask

EVENTS = 20  # a cost is rare if a measurement expects fewer, and is then measured over this many
MOST_EXCESS = 4  # events past the limit, beyond which older steps are forgotten


class Rarity(NamedTuple):
    """What the tally says of each cost."""

    costs: Array  # an episode's, or a step's under a limit per step
    evidence: Array  # the share of EVENTS that a measurement expects: 1 unless the cost is rare


class Tally(NamedTuple):
    """Sums over the recent steps, with a column for each cost.

    Episodes' last steps have their own row, since a cost that comes at every end is not rare.
    """

    counts: Array
    totals: Array
    magnitudes: Array
    squares: Array

    @classmethod
    def blank(cls, costs: int) -> Tally:
        return cls(*np.zeros((len(cls._fields), 2, costs)))

    @classmethod
    def of(cls, costs: Array, dones: Mask) -> Tally:
        rows = np.stack([dones.ravel(), ~dones.ravel()]).astype(float)
        costs = costs.reshape(dones.size, -1)
        return cls(*(rows @ each for each in (np.ones_like(costs), costs, abs(costs), costs**2)))

    def after(
        self, new: Tally, limits: Array, per_step: Mask, episode_length: float, news: Array
    ) -> tuple[Tally, Rarity]:
        """Return the tally with a rollout taken in, and what it then says."""
        pooled = self._joined(new, kept=1.0)
        event = pooled._event_size()
        step_limits = limits / np.where(per_step, 1, episode_length)
        step_costs = np.maximum(pooled.magnitudes.sum(0) / pooled._steps(), step_limits)
        new_cost = step_costs * new._steps()

        room = np.maximum(EVENTS * event - new_cost, 0)
        excess = self.totals.sum(0) - limits * self._exposure(per_step)
        kept = np.minimum(
            _share(room, step_costs * self._steps()), _share(MOST_EXCESS * event, excess)
        )
        # Steps from before the first event will show how rare it is.
        tally = self._joined(new, np.where(pooled.magnitudes.any(0), kept, 1))

        exposure = tally._exposure(per_step)
        costs = tally.totals.sum(0) / np.maximum(exposure, 1)
        has_rate = (limits > 0) & (exposure >= 1)
        evidence = _share(new_cost, news * EVENTS * event)
        return tally, Rarity(costs, np.where(has_rate, evidence, 1))

    def _joined(self, new: Tally, kept: Array | float) -> Tally:
        return Tally(*(kept * own + more for own, more in zip(self, new, strict=True)))

    def _steps(self) -> Array:
        return self.counts.sum(0)

    def _exposure(self, per_step: Mask) -> Array:
        """Return the number of steps or episodes, whichever the limit is on."""
        return np.where(per_step, self._steps(), self.counts[0])

    def _event_size(self) -> Array:
        """Return the costs' variance over their mean: for rare, equal events, the size of one."""
        means = np.divide(self.totals, self.counts, out=0 * self.totals, where=self.counts > 0)
        variation = (self.squares - means * self.totals).sum(0).clip(min=0)
        magnitude = self.magnitudes.sum(0)
        return np.divide(variation, magnitude, out=0 * magnitude, where=magnitude > 0)


def pace(rarity: Rarity, limits: Array) -> float:
    """Return the share of its usual step that the reward may take.

    It is 1 while each rare cost is under half its limit. At the limit it is the cost's evidence, so
    that the reward moves about one step in the time that it takes to measure the result.
    """
    is_rare = rarity.evidence < 1
    nearness = 2 * rarity.costs[is_rare] / limits[is_rare] - 1
    return float(np.min(rarity.evidence[is_rare] ** nearness.clip(0, 2), initial=1))


def _share(part: Array, whole: Array) -> Array:
    """Return part / whole, or 1 where the part is no smaller."""
    return np.divide(part, whole, out=np.ones_like(whole), where=(part < whole) & (whole > 0))
