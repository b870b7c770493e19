"""The integral term λ: its gain, and the value that it starts from."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from .signals import Conditions, clip_size
from .state import OPENING_STEPS, TINY, Array, Entries, State


@dataclass(frozen=True)
class IntegralTuning:
    """The integral gain α is the share of the proportional term that λ takes in on each step."""

    share: float = 0.36  # α over the user's `gain`, at a loop rate of 1
    max_gain: float = 0.1  # however large the user's gain, λ must be slower than the weights
    stability_share: float = 0.42  # of 1 − β, the α at which the loop becomes unstable
    # λ takes in so much noise beyond the saturation, as clipped spikes would bias the mean.
    spike_deviations: float = 3.2
    # A violated inequality will need some λ, so it starts at so many of the objective's units.
    initial_units: float = 0.6


def integral_gain(user_gain: Any, factor: Any, now: Conditions, tuning: IntegralTuning) -> Any:
    """Return α for the user's gain times a factor, within the limits that keep the loop stable."""
    gain = now.low_momentum_factor * tuning.share * math.sqrt(now.loop_rate) * user_gain * factor
    max_gain = tuning.max_gain * now.low_momentum_factor
    stable_gain = tuning.stability_share * (1 - now.momentum)
    return np.minimum(gain, min(max_gain, stable_gain))


def initial_multipliers(
    state: State, entries: Entries, age: Array, now: Conditions, tuning: IntegralTuning
) -> Array | float:
    """Return what to add to the λ of each violated inequality, on its first step with gains."""
    is_starting = (age == OPENING_STEPS + 1) & ~state.is_equality
    if not is_starting.any():
        return 0.0
    # A violation that one step can undo gets less, in proportion.
    change_per_step = state.cohorts.sensitivity[state.cohort_of] * now.step_length
    share = is_starting * clip_size(entries.reference / (change_per_step + TINY), 1)
    unit = state.cohorts.unit[state.cohort_of]
    return tuning.initial_units * unit * now.objective_norm * share / math.sqrt(now.active_count)
