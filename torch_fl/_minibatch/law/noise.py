"""Estimates each entry's batch noise, and keeps that noise from biasing the answer."""

import math
from dataclasses import dataclass

import numpy as np

from .signals import Conditions
from .state import TINY, Array, Entries, Mask, State

_SECOND_DIFFERENCE_VARIANCE = 6  # of independent noise with variance 1: 1² + 2² + 1²


@dataclass(frozen=True)
class NoiseTuning:
    """Sizes of noise are in its standard deviations."""

    variance_memory: float = 8  # short, so that an oscillation soon lowers kp
    mean_memory: float = 30  # long enough for a steady error to stand out
    significance: float = 0.5  # the squared mean over the variance that counts as half signal

    # Within this band, noise adds no more to an inequality's weight than it can take away.
    band_deviations: float = 2.2
    # With heavy tails, the farthest of m entries lies out in proportion to log m.
    band_growth: float = 0.4
    band_grows_from: float = 100  # entries

    # Inequalities aim so many standard errors of the run's mean inside, to end inside.
    margin: float = 1.4
    margin_growth: float = 0.6  # with the log of the active entries, as all must end inside

    # Weights that follow a batch's noise act as a penalty on its variance. So kp is reduced.
    min_gain_share: float = 0.1  # what is left of it where the error is all noise
    reduction_ramp: float = 300  # the steps over which that sets in, as the start needs full gain
    recovery_power: float = 8  # of lr's fall, by which the gain returns for the last approach


def updated_variance(
    entries: Entries, value_change: Array, is_seen: Mask, tuning: NoiseTuning
) -> Array:
    """Return the noise's variance, from second differences, which a steady drift does not enter."""
    sample = (value_change - entries.last_change) ** 2 / _SECOND_DIFFERENCE_VARIANCE
    memory = np.minimum(np.maximum(entries.observations / 2 + 0.5, 1), tuning.variance_memory)
    return entries.noise_variance + (sample - entries.noise_variance) * (is_seen / memory)


def updated_mean_error(entries: Entries, error: Array, is_seen: Mask, tuning: NoiseTuning) -> Array:
    """Return the running mean of each entry's error, with this step's taken in."""
    return entries.mean_error + (error - entries.mean_error) * (is_seen / tuning.mean_memory)


def signal_share(entries: Entries, tuning: NoiseTuning) -> Array:
    """Return how far each entry's mean error stands clear of its noise, from 0 to 1."""
    signal = entries.mean_error**2
    return signal / (signal + entries.noise_variance * tuning.significance + TINY)


def gain_reduction(
    state: State, is_inequality: Mask, now: Conditions, tuning: NoiseTuning
) -> Array:
    """Return the factor, up to 1, on kp's response to noise. Equalities need their full gain."""
    ramp = min(state.time / tuning.reduction_ramp, 1)
    recovery = (1 - now.lr_decay) ** tuning.recovery_power
    depth = (1 - tuning.min_gain_share) * ramp * (1 - recovery)
    noise_share = 1 - signal_share(state.entries, tuning)
    return 1 - depth * is_inequality * noise_share


def margin(state: State, lr_decay: float, active_count: int, tuning: NoiseTuning) -> float:
    """Return how many standard deviations inside its bound an inequality aims."""
    growth = 1 + tuning.margin_growth * math.log(active_count)
    return tuning.margin * (1 - lr_decay) * growth / math.sqrt(state.time + 1)


def band_widening(entry_count: int, tuning: NoiseTuning) -> float:
    """Return the factor on the noise band of a constraint with so many entries."""
    return 1 + tuning.band_growth * math.log(max(entry_count / tuning.band_grows_from, 1))
