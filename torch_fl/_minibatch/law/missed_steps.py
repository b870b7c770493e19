"""An entry that is seldom observed acts on few steps, so its gains make up for the others."""

from dataclasses import dataclass

import numpy as np

from .state import Array, Entries, Mask


@dataclass(frozen=True)
class MissedStepsTuning:
    """How the share of missed steps is estimated."""

    # Also the most steps that one observation makes up for, as rarer ones cannot be counted.
    memory: float = 100


def steps_per_observation(entries: Entries, tuning: MissedStepsTuning) -> Array:
    """Return the mean number of steps from one observation of each entry to the next."""
    return 1 / np.maximum(1 - entries.missed_share, 1 / tuning.memory)


def updated_missed_share(
    entries: Entries, is_seen: Mask, age: Array, tuning: MissedStepsTuning
) -> Array:
    """Return the share of the recent steps that did not show each entry, with this step's."""
    memory = np.minimum(age + 1, tuning.memory)
    return entries.missed_share + (~is_seen - entries.missed_share) / memory
