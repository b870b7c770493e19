"""The last few policies and what was measured of them, so that a run can end on a good one."""

from collections import deque
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from torch_fl._core.types import Array
from torch_fl._core.warnings import warn

from .episodes import Measurement
from .quotient import quotient
from .running_mean import renewed

KEPT = 10  # policies
SPACING = 0.5  # the least share of a measurement that is renewed between two of them
TIED = 3  # standard errors, within which two returns count as equal
_MEDIAN_CHANGE = 0.954  # between independent normal numbers with a deviation of 1


class Seen(NamedTuple):
    policy: Any  # whatever restores it
    costs: Array
    episode_return: float


class RecentPolicies:
    def __init__(self, kept: int = KEPT) -> None:
        self._seen: deque[Seen] = deque(maxlen=kept)
        self._step_reward = 0.0  # a mean over the same steps as the costs'
        self._filled: Array = np.zeros(())  # the share of it that rests on data
        self._news = 0.0  # since the last policy that was kept

    def note(self, measured: Measurement, step_reward: float, policy: Callable[[], Any]) -> None:
        """Take in a rollout. `policy` returns a copy of the one that collected it."""
        news = float(measured.news.min())
        if not news:
            return
        self._filled, weight = renewed(self._filled, news)
        self._step_reward += float(weight) * (step_reward - self._step_reward)
        self._news += news
        if measured.is_complete and self._news >= SPACING:
            episode_return = self._step_reward * (measured.episode_length or 1)
            self._seen.append(Seen(policy(), measured.costs, episode_return))
            self._news = 0.0

    def best(self, limits: Array, names: list[str]) -> Any:
        """Return a policy inside the limits, with a high return. If none is inside, warn."""
        if not self._seen:
            warn(
                "Too few episodes have ended to measure a policy's costs, so the last policy is "
                "kept, and may be over its limits. Train for longer, or check it on new episodes."
            )
            return None
        costs = np.array([seen.costs for seen in self._seen])
        is_inside = (costs <= limits).all(1)
        if not is_inside.any():
            warn(_none_inside(costs, limits, names))
            return None

        # The highest return tends to come with a cost that was measured too low. So of the policies
        # that tie with it, prefer the farthest inside its limits, up to one standard error.
        returns = np.array([seen.episode_return for seen in self._seen])
        lowest_return = returns[is_inside].max() - TIED * _standard_error(returns)
        candidates = np.flatnonzero(is_inside & (returns >= lowest_return))
        error = _standard_error(costs)
        room = quotient(limits - costs, error, otherwise=1)
        room = room.min(1).clip(max=1)
        best = max(candidates, key=lambda at: (room[at], returns[at], at))
        return self._seen[best].policy


def _standard_error(series: Array) -> Array:
    """Return each column's noise, from its median change, which a short excursion does not move."""
    if len(series) < 2:
        return np.zeros(series.shape[1:])
    return np.median(np.abs(np.diff(series, axis=0)), axis=0) / _MEDIAN_CHANGE


def _none_inside(costs: Array, limits: Array, names: list[str]) -> str:
    over = [
        f"{name} was {cost:.4g} for a limit of {limit:g}"
        for name, cost, limit in zip(names, costs[-1], limits, strict=True)
        if cost > limit
    ]
    return (
        f"No recent policy was seen inside the limits, so the last one is kept. At the last of "
        f"{len(costs)} measurements, {', and '.join(over)}. Train for longer, or raise the limits."
    )
