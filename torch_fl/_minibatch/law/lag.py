"""Notices a λ that lags: a violation that is small beside the batch noise, but does not go away.

The gains are low where the error looks like noise, and fall further as lr decays. A long mean can
tell that the error is not noise, and then the integral gain rises again.
"""

import math
from dataclasses import dataclass

import numpy as np

from .signals import clip_size
from .state import TINY, Array, Entries, Mask, State


@dataclass(frozen=True)
class LagTuning:
    """The test is of the mean violation against its standard error."""

    memory: float = 100  # observations; a violation of a fifth of the noise then stands out
    max_deviations: float = 2.5  # of one violation, so that no spike passes for a lag
    # The gain starts to rise at so many standard errors, and is at its highest from so many.
    rises_from: float = 2.0
    highest_from: float = 4.0
    # The highest gain, over the usual one. It exceeds 1 to make up for kp, which noise has reduced.
    max_factor: float = 2.5


def updated_lag(entries: Entries, violation: Array, is_seen: Mask, tuning: LagTuning) -> Array:
    """Return the long mean of each violation over its rms, with this step's taken in."""
    rms = np.sqrt(entries.noise_variance + entries.mean_error**2 + TINY)
    sample = clip_size(violation / rms, tuning.max_deviations)
    return entries.lag + (sample - entries.lag) * (is_seen / tuning.memory)


def catch_up_factor(state: State, margin: Array, signal_share: Array, tuning: LagTuning) -> Array:
    """Return the least factor on each entry's integral gain, which is 0 unless it lags.

    Args:
        margin: how far inside its bound each entry aims.
        signal_share: how far its recent error stands clear of the noise. That part needs no help.
    """
    entries = state.entries
    standard_errors = entries.lag * math.sqrt(2 * tuning.memory)
    evidence = (standard_errors - tuning.rises_from) / (tuning.highest_from - tuning.rises_from)
    certainty = np.minimum(np.maximum(evidence, 0), 1)

    # The long mean is slow to forget, so the recent one must be outside too.
    is_outside = (entries.mean_error > margin) & ~state.is_equality
    return tuning.max_factor * certainty * is_outside * (1 - signal_share)
