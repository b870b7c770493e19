"""How hard an off-policy learner is pushed from each cost. docs/safe-rl.md explains it."""

from typing import Any, NamedTuple

import numpy as np

from torch_fl._core.saving.checkpoint import FORMAT_VERSION, VERSION
from torch_fl._core.types import Array, Mask

from . import alarms, law
from .episodes import Episodes, Measurement
from .quotient import quotient
from .running_mean import renewed

RESPONSE = 200  # gradient steps, in which an actor follows a new weight
EPISODES = 3  # the fewest in a measurement
SPREAD_MEMORY = 10  # measurements
RISE, FALL = 0.45, 0.15  # of the integral term, for each measurement over and under the limit
PROPORTIONAL = 0.3
ROOM = 0.2  # of the error's unit, by which a noisy cost is aimed under its limit
SMALL_WEIGHT = 0.1
FIRST_CEILING = 2.2  # of the integral term, for a weight of about 0.6
CEILING_RISE = 1.5  # in the time that the critics take to follow a new policy
MOST_INTEGRAL = 12.0  # for a weight of about 10
STRONG_WEIGHT = 2.0  # only past this does a cost that stays over its limit bring a warning
_ARRAYS = (
    *("mean", "filled", "spread", "squared_spread", "spread_filled"),
    *("integral", "ceiling", "error", "times_over"),
)


class Training(NamedTuple):
    """What the learner has done since the last measurement."""

    gradient_steps: int
    target_moves: float  # the sum of the shares by which its target networks have moved
    gamma: float

    def critics_progress(self, episode_length: float | None) -> float:
        """Return this training's share of what the critics need to follow a new policy."""
        # Each full move of the targets looks one step further ahead.
        return self.target_moves * (1 - self.gamma + 1 / (episode_length or np.inf))


class Steering:
    """A proportional-integral law on the measured costs.

    A cost's weight is its pull on the actions over the reward's, so it has no unit.
    """

    def __init__(self, costs: int) -> None:
        self.episodes = Episodes.blank(costs)
        self.mean = np.zeros(costs)  # of the last episodes
        self.filled: Array = np.zeros(costs)  # the share of it that rests on data
        self.spread = np.zeros(costs)  # the mean distance from the limit, over SPREAD_MEMORY
        self.squared_spread = np.zeros(costs)
        self.spread_filled: Array = np.zeros(costs)
        self.integral: Array = np.zeros(costs)
        self.ceiling: Array = np.full(costs, FIRST_CEILING)
        self.error: Array = np.zeros(costs)
        self.times_over: Array = np.zeros(costs)
        self._has_warned = False

    @property
    def weights(self) -> Array:
        level = np.maximum(self.integral + PROPORTIONAL * self.error, 0)
        # From SMALL_WEIGHT to 1 it moves by factors. Past that it would soon drown the reward.
        return np.log1p(SMALL_WEIGHT * np.expm1(level))

    def observe(
        self, costs: Array, dones: Mask, limits: Array, per_step: Mask, training: Training
    ) -> Measurement:
        """Take in some steps of all the environments, and return what is known of the policy."""
        self.episodes, latest = self.episodes.after(costs, dones, per_step)
        # Neither old data nor an actor that has had no time to follow should count again.
        news = latest.news * np.minimum(dones.shape[1] / EPISODES, self._evenness())
        share = np.minimum(news, training.gradient_steps / RESPONSE)
        self._take_in(latest.costs, limits, share)

        excess = self.mean - limits
        room = ROOM * law.error_unit(self.spread, limits)
        self.error = law.relative_error(excess + room, self.spread, limits)
        self._integrate(share, training.critics_progress(latest.episode_length))

        pushed_hard = share * (self.weights > STRONG_WEIGHT)
        self.times_over = alarms.times_over(
            self.times_over, excess, pushed_hard, "Raise the limit."
        )
        self._has_warned = self._has_warned or alarms.warn_if_endless(
            self.episodes, per_step, excess > 0, len(dones)
        )
        return latest._replace(news=share)

    def _evenness(self) -> Array:
        """Return 1 for a steady cost, and about 1/n for one that only one estimate in n sees.

        A measurement must be long enough to hold such a cost, or most would seem inside the limit.
        """
        return quotient(self.spread**2, self.squared_spread, otherwise=1)

    def _take_in(self, costs: Array, limits: Array, share: Array) -> None:
        self.filled, weight = renewed(self.filled, share)
        self.mean += weight * (costs - self.mean)

        distance = np.abs(costs - limits)
        self.spread_filled, weight = renewed(self.spread_filled, share / SPREAD_MEMORY)
        self.spread += weight * (distance - self.spread)
        self.squared_spread += weight * (distance**2 - self.squared_spread)

    def _integrate(self, share: Array, critics_progress: float) -> None:
        """Move the integral term: fast where it has been before, and slowly beyond.

        Until the critics have learnt how to avoid a cost, a larger weight only drowns the reward.
        """
        rate = np.where(self.error > 0, RISE, FALL)
        wanted = self.integral + share * rate * self.error
        highest = self.ceiling + CEILING_RISE * critics_progress * self.error.clip(min=0)
        highest = np.minimum(highest, MOST_INTEGRAL)
        self.integral = wanted.clip(0, highest)
        self.ceiling = np.maximum(self.ceiling, self.integral)

    def state_dict(self) -> dict[str, Any]:
        arrays = self.episodes._asdict() | {name: getattr(self, name) for name in _ARRAYS}
        return {VERSION: FORMAT_VERSION} | {name: each.tolist() for name, each in arrays.items()}

    def load_state_dict(self, state_dict: dict[str, Any], strict: bool = True) -> None:
        if state_dict[VERSION] > FORMAT_VERSION:
            raise ValueError("This model is from a newer torch_fl. Upgrade it to load the model.")
        if len(state_dict["mean"]) != len(self.mean):
            raise ValueError(
                f"This model was saved with {len(state_dict['mean'])} limits, not "
                f"{len(self.mean)}. Load it with as many."
            )
        self.episodes = Episodes.from_saved(state_dict, len(self.mean))
        for name in _ARRAYS:
            setattr(self, name, np.array(state_dict[name], float))
