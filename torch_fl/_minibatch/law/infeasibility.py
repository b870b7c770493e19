"""Tells a constraint that cannot be met from one that is only slow.

The steps are cut into windows. An entry has stalled in a window if it was clearly violated, and
did not move under a large force. A few such windows in a row make it infeasible.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .signals import Conditions, Observation
from .state import Array, Cohorts, Entries, Mask, State


@dataclass(frozen=True)
class InfeasibilityTuning:
    """What counts as a stall."""

    window: float = 100  # steps at the peak lr; a step at a lower one counts for less
    min_travel: float = 0.2  # a window lasts until a parameter can have crossed such a plateau
    patience: float = 3  # windows, as one alone may be a pause
    deviations: float = 3.0  # a smaller violation or move may be noise
    # A value that can only tend to 0, such as a mean square, is met at this share of its peak.
    negligible: float = 0.01
    # A value has moved if it changed by this share of the violation.
    progress: float = 0.1
    # From far away, that takes long. So moves are also held against what the window's steps can do.
    inward_speed: float = 0.05
    outward_speed: float = 0.08
    # A window's mean hides a late escape, so this share of the violation must be left at its end.
    left_at_end: float = 0.8


def is_infeasible(entries: Entries, tuning: InfeasibilityTuning) -> Mask:
    """Return which entries have stalled for long enough to be reported."""
    return entries.stalled_windows >= tuning.patience


def with_window_advanced(
    state: State,
    entries: Entries,
    observation: Observation,
    now: Conditions,
    tuning: InfeasibilityTuning,
) -> tuple[Entries, Cohorts]:
    """Return `entries` and the state's cohorts with this step added, and full windows judged."""
    step_worth = now.lr_decay * min(now.step_length * tuning.window / tuning.min_travel, 1)
    elapsed = state.cohorts.window_elapsed + observation.is_passed * step_worth
    entries = entries._replace(
        window_sum=entries.window_sum + observation.values,
        window_count=entries.window_count + observation.is_seen,
    )
    if elapsed.max() >= tuning.window:
        is_full = elapsed[state.cohort_of] >= tuning.window
        entries = _judged(state, entries, is_full, observation.is_soft, now, tuning)
        elapsed = elapsed * (elapsed < tuning.window)
    return entries, state.cohorts._replace(window_elapsed=elapsed)


def _judged(
    state: State,
    entries: Entries,
    is_full: Mask,
    is_soft: Mask | None,
    now: Conditions,
    tuning: InfeasibilityTuning,
) -> Entries:
    """Return the entries, where each full window is counted as a stall or not, and emptied."""
    count = entries.window_count.clip(1)
    mean = entries.window_sum / count
    deviation = np.sqrt(entries.noise_variance)
    uncertainty = tuning.deviations * deviation / np.sqrt(count)
    change_per_step = state.cohorts.sensitivity[state.cohort_of] * now.step_length

    violation = np.where(state.is_equality, np.abs(mean), mean.clip(0))
    peak_violation = np.maximum(entries.peak_violation, violation)
    negligible = np.maximum(tuning.negligible * peak_violation, deviation).clip(max=change_per_step)
    is_violated = violation > np.maximum(uncertainty, negligible)

    stalled_value = np.where(entries.stalled_windows > 0, entries.stalled_value, mean)
    is_still = _is_still(entries, mean, stalled_value, uncertainty, change_per_step, tuning)
    has_stalled = is_violated & is_still & _has_large_force(state, entries, is_soft, now)

    stalled_windows = (entries.stalled_windows + 1) * has_stalled
    return entries._replace(
        window_sum=np.where(is_full, 0, entries.window_sum),
        window_count=np.where(is_full, 0, entries.window_count),
        peak_violation=np.where(is_full, peak_violation, entries.peak_violation),
        stalled_value=np.where(is_full, stalled_value * has_stalled, entries.stalled_value),
        stalled_windows=np.where(is_full, stalled_windows, entries.stalled_windows),
    )


def _is_still(
    entries: Entries,
    mean: Array,
    stalled_value: Array,
    uncertainty: Array,
    change_per_step: Array,
    tuning: InfeasibilityTuning,
) -> Mask:
    """Return which entries' window means have stayed at the value where they first stalled."""
    side = np.sign(stalled_value)
    size = np.abs(stalled_value)
    progress = size - mean * side
    change_per_window = tuning.window * change_per_step

    max_inward = np.minimum(tuning.progress * size, tuning.inward_speed * change_per_window)
    outward_drift = tuning.outward_speed * change_per_window * entries.stalled_windows
    max_outward = np.maximum(tuning.progress * size, outward_drift)
    has_stayed = (progress <= max_inward + uncertainty) & (-progress <= max_outward + uncertainty)

    at_end = entries.last_value * side + tuning.deviations * np.sqrt(entries.noise_variance)
    return has_stayed & (at_end >= tuning.left_at_end * size)


def _has_large_force(state: State, entries: Entries, is_soft: Mask | None, now: Conditions) -> Mask:
    """Return which entries push hard against their violation, or have no gradient to push with."""
    large_force: Any = now.windup_force
    if is_soft is not None:
        # A soft entry's λ stops rising at its first stall, so from then on any force will do.
        large_soft_force = now.max_soft_force / 2 * (entries.stalled_windows == 0)
        large_force = np.where(is_soft, large_soft_force, large_force)
    opposing_multiplier = entries.multiplier * np.sign(entries.mean_error)
    return opposing_multiplier >= large_force * state.cohorts.inverse_norm[state.cohort_of]
