"""An episode's expected costs, from rollouts that may hold only parts of episodes."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from torch_fl._core.types import Array, Indices, Mask

PRECISION = 0.1  # the relative error to which the mean length is measured
LONG = 20  # rollouts; in a longer episode, a step's cost is that of the last rollout alone


class Measurement(NamedTuple):
    """What the recent steps say of a policy. The arrays have a number for each cost."""

    costs: Array  # an episode's, or a step's under a limit per step
    news: Array  # the share of each that the last rollout has renewed
    episode_length: float | None  # None until an episode has ended
    is_complete: bool  # False while an episode's costs are only those so far


class Episodes(NamedTuple):
    """A life table: the chance of reaching each age, and what a step costs there.

    Each step counts as soon as it is taken. Totals of finished episodes would lag, and would
    favour the short ones. Running episodes favour the long ones.
    """

    ages: Array  # of each environment's running episode
    hazard: Array  # by age: the chance that this step is the last
    hazard_visits: Array  # how many steps that rests on
    step_costs: Array  # a row for an episode's last step, then for the others by age
    cost_visits: Array

    @classmethod
    def blank(cls, costs: int) -> Episodes:
        none = np.zeros(0)
        return cls(none, none, none, np.zeros((1, costs)), np.zeros(1))

    @classmethod
    def from_saved(cls, saved: dict[str, Any], costs: int) -> Episodes:
        if "hazard" in saved:
            return cls(*(np.array(saved[key], float) for key in cls._fields))
        # Format 2 has the lengths of the episodes that ended last, and the last steps' costs.
        table, ages = cls.blank(costs), np.array(saved["ages"], float)
        if saved["recent"]:
            lengths = np.array(saved["lengths"], int)
            lived = np.concatenate([np.arange(int(n)) for n in [*lengths, *ages]])
            dones = np.isin(np.arange(len(lived)), lengths.cumsum() - 1)
            each = np.tile(np.mean(saved["recent"], 0), (len(lived), 1))
            table = table._observed(lived, dones, each, 1)[0]
        return table._replace(ages=ages)

    @property
    def survival(self) -> Array:
        """How often an episode takes each row of `step_costs`."""
        return np.append(1, np.cumprod(1 - self.hazard))

    @property
    def length(self) -> float:
        return float(self.survival @ (self.cost_visits > 0))

    @property
    def costs(self) -> Array:
        return self.survival @ self.step_costs

    @property
    def longest(self) -> int:
        """Of the episodes that have ended lately."""
        return int(np.flatnonzero(self.hazard).max(initial=-1)) + 1

    def with_none_running(self) -> Episodes:
        return self._replace(ages=np.zeros(0))

    def aged(self, dones: Mask) -> tuple[Array, Episodes]:
        """The age at each step of a rollout, and this table with the ages after it."""
        environments = dones.shape[1]
        ages = [self.ages if len(self.ages) == environments else np.zeros(environments)]
        for done in dones:
            ages.append((ages[-1] + 1) * ~done)
        return np.array(ages[:-1]), self._replace(ages=ages[-1])

    def after(self, costs: Array, dones: Mask, per_step: Mask) -> tuple[Episodes, Measurement]:
        """Return the table with a rollout taken in, and what it then says."""
        ages, table = self.aged(dones)
        if per_step.all():  # so that a task that never ends needs no ever longer table
            ages = ages.clip(max=2 * LONG * len(dones))
        costs = costs.reshape(dones.size, -1)
        table, news = table._observed(ages.astype(int).ravel(), dones.ravel(), costs, len(dones.T))
        if table.longest and table.length <= LONG * len(dones):
            of_step, step_news = table.costs / table.length, news
        else:
            of_step, step_news = costs.mean(0), 1.0
        return table, Measurement(
            costs=np.where(per_step, of_step, table.costs),
            news=np.where(per_step, step_news, news),
            episode_length=table.length if table.longest else None,
            is_complete=bool(table.longest or per_step.all()),
        )

    def _observed(
        self, ages: Indices, dones: Mask, costs: Array, environments: int
    ) -> tuple[Episodes, float]:
        size = max(len(self.hazard), int(ages.max()) + 1)
        reaching = np.pad(self.survival, (0, size - len(self.hazard)), "edge")
        episodes = self._squared_variation() / PRECISION**2
        memory = np.maximum(reaching[:-1] * episodes, environments)
        hazard, hazard_visits, renewed = _averaged(
            self.hazard[:, None], self.hazard_visits, ages, 1.0 * dones[:, None], size, memory
        )
        # Costs are kept for an episode from each environment, and for a few visits at rare ages.
        memory = np.maximum(reaching * environments, min(environments, 4))
        step_costs, cost_visits, fresh = _averaged(
            self.step_costs, self.cost_visits, (ages + 1) * ~dones, costs, size + 1, memory
        )
        table = Episodes(self.ages, hazard[:, 0], hazard_visits, step_costs, cost_visits)
        survival = table.survival
        # Old lengths lag only where the policy changes them, so they slow the steps but a little.
        of_lengths = np.average(renewed, weights=survival[:-1]) ** 0.25
        return table, min(float(survival @ fresh) / table.length, float(of_lengths))

    def _squared_variation(self) -> float:
        """The lengths' variance over their squared mean. The more they vary, the more it takes."""
        survival = self.survival
        return float((2 * np.arange(len(survival)) + 1) @ survival / survival.sum() ** 2 - 1)


def _averaged(
    means: Array, visits: Array, rows: Indices, numbers: Array, size: int, memory: Array
) -> tuple[Array, Array, Array]:
    """Means by row over the last `memory` visits, or all the new ones. Also their new share."""
    more = size - len(visits)
    means, visits = np.pad(means, ((0, more), (0, 0))), np.pad(visits, (0, more))
    counts = np.bincount(rows, minlength=size)
    sums = np.stack([np.bincount(rows, column, size) for column in numbers.T], 1)
    visits = np.maximum(np.minimum(visits + counts, memory), counts)
    fresh = counts / np.maximum(visits, 1)
    return means * (1 - fresh[:, None]) + sums / np.maximum(visits, 1)[:, None], visits, fresh
