"""How hard an off-policy learner is pushed from each cost. docs/safe-rl.md explains it."""

from typing import Any

import numpy as np

from torch_fl._core.saving.checkpoint import FORMAT_VERSION, VERSION
from torch_fl._core.types import Array, Mask

from . import alarms, law
from .episodes import Episodes, Measurement

RESPONSE = 200  # gradient steps, in which an actor follows a new weight
EPISODES = 3  # the fewest in a measurement
RISE, FALL = 0.45, 0.15  # of the integral term, for each measurement over and under the limit
PROPORTIONAL = 0.5
SMALL_WEIGHT = 0.1
MOST_INTEGRAL = 12.0  # for a weight of about 10
_ARRAYS = ("mean", "spread", "filled", "integral", "error", "times_over")


class Steering:
    """A proportional-integral law on the measured costs.

    A cost's weight is its pull on the actions over the reward's, so it has no unit.
    """

    def __init__(self, costs: int) -> None:
        self.episodes = Episodes.blank(costs)
        self.mean = np.zeros(costs)  # of the last episodes
        self.spread = np.zeros(costs)  # their distance from the limit, likewise
        self.filled = np.zeros(costs)  # the share of those two that rests on data
        self.integral: Array = np.zeros(costs)
        self.error: Array = np.zeros(costs)
        self.times_over: Array = np.zeros(costs)
        self._has_warned = False

    @property
    def weights(self) -> Array:
        level = np.maximum(self.integral + PROPORTIONAL * self.error, 0)
        # From SMALL_WEIGHT to 1 it moves by factors. Past that it would soon drown the reward.
        return np.log1p(SMALL_WEIGHT * np.expm1(level))

    def observe(
        self, costs: Array, dones: Mask, limits: Array, per_step: Mask, gradient_steps: int
    ) -> Measurement:
        """Take in some steps of all the environments, and return what is known of the policy."""
        self.episodes, latest = self.episodes.after(costs, dones, per_step)
        # Neither old data nor an actor that has had no time to follow should count again.
        pace = np.minimum(latest.news, gradient_steps / RESPONSE)
        share = pace * min(dones.shape[1] / EPISODES, 1)
        self.filled += share * (1 - self.filled)
        renewed = np.divide(share, self.filled, out=np.zeros_like(share), where=self.filled > 0)
        self.mean += renewed * (latest.costs - self.mean)
        self.spread += renewed * (np.abs(latest.costs - limits) - self.spread)

        excess = self.mean - limits
        self.error = law.relative_error(excess, self.spread, limits)
        rate = np.where(self.error > 0, RISE, FALL)
        self.integral = np.clip(self.integral + share * rate * self.error, 0, MOST_INTEGRAL)

        self.times_over = alarms.times_over(self.times_over, excess, share, "Raise the limit.")
        self._has_warned = self._has_warned or alarms.warn_if_endless(
            self.episodes, per_step, excess > 0, len(dones)
        )
        return latest._replace(news=share)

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
