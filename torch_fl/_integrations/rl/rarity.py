"""Costs that come as a few large events, as crashes do.

Most rollouts hold no such event, so they seem safe, and say nothing of how to avoid one. Steps that
trusted them would raise the cost until each rollout held a few, whatever the limit.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from torch_fl._core.types import Array, Mask

from .quotient import quotient

EVENTS = 20  # a cost is rare if a measurement expects fewer, and is then measured over this many
MOST_EXCESS = 4  # events past the limit, beyond which older steps are forgotten


class Rarity(NamedTuple):
    """What the tally says of each cost."""

    costs: Array  # an episode's, or a step's under a limit per step
    evidence: Array  # the share of EVENTS that a measurement expects: 1 unless the cost is rare

    @property
    def is_rare(self) -> Mask:
        return self.evidence < 1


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
        return cls(
            counts=rows @ np.ones_like(costs),
            totals=rows @ costs,
            magnitudes=rows @ abs(costs),
            squares=rows @ costs**2,
        )

    def after(
        self, new: Tally, limits: Array, per_step: Mask, episode_length: float, news: Array
    ) -> tuple[Tally, Rarity]:
        """Return the tally with a rollout taken in, and what it then says."""
        pooled = self._joined(new, kept=1.0)
        event = pooled._event_size()
        step_limits = limits / np.where(per_step, 1, episode_length)
        # Events are expected at the rate that was seen, or at the limit's if that is higher.
        step_costs = np.maximum(pooled.magnitudes.sum(0) / pooled._steps(), step_limits)
        old_cost = step_costs * self._steps()
        new_cost = step_costs * new._steps()

        room = np.maximum(EVENTS * event - new_cost, 0)
        excess = self.totals.sum(0) - limits * self._exposure(per_step)
        kept = np.minimum(_share(room, old_cost), _share(MOST_EXCESS * event, excess))
        # Steps from before the first event will show how rare it is.
        kept = np.where(pooled.magnitudes.any(0), kept, 1)
        tally = self._joined(new, kept)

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
        means = quotient(self.totals, self.counts, otherwise=0)
        variation = (self.squares - means * self.totals).sum(0).clip(min=0)
        return quotient(variation, self.magnitudes.sum(0), otherwise=0)


def pace(rarity: Rarity, limits: Array) -> float:
    """Return the share of its usual step that the reward may take.

    It is 1 while each rare cost is under half its limit. At the limit it is the cost's evidence, so
    that the reward moves about one step in the time that it takes to measure the result.
    """
    rare = rarity.is_rare
    nearness = 2 * rarity.costs[rare] / limits[rare] - 1  # 0 at half the limit, and 1 at it
    paces = rarity.evidence[rare] ** nearness.clip(0, 2)
    return float(paces.min(initial=1))


def _share(part: Array, whole: Array) -> Array:
    """Return part / whole, but at most 1."""
    return quotient(part, whole, otherwise=1).clip(max=1)
