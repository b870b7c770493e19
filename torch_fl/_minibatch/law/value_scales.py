"""The law's scales where there are no probes, from the values of f and h alone.

h's largest recent change stands for what a step can do to it. f's change over h's change stands
for the weight at which the two gradients balance.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .signals import Conditions, Observation
from .state import TINY, Array, Cohorts, State


@dataclass(frozen=True)
class ValueScalesTuning:
    """How the values' changes become scales."""

    # The objective's unit, as a share of Δf / Δh. Equalities need more, to hold against curvature.
    inequality_unit: float = 0.12
    equality_unit: float = 0.4
    equality_ramp: float = 250  # steps in which an equality's unit rises to that
    # h can change by at least this share of its violation: a step that is not taken shows nothing.
    min_change: float = 0.03
    change_memory: float = 8  # short, so that an oscillation soon lowers the gain
    peak_memory: float = 400  # long, or the gain would rise as the control makes h settle
    loss_memory: float = 800  # long, or the gain would vanish as f settles
    flat_loss_change: float = 1e-5  # stands in for the change of an f that has had none


class _LossStatistics(NamedTuple):
    """The meaning of the numbers in `State.loss_statistics`."""

    last: float
    last_change: float = 0
    mean_size: float = 0  # of |f|
    mean_change: float = 0  # of |Δf|
    mean_second_difference: float = 0  # of |Δ²f|


def without_probes(state: State) -> State:
    """Return the state with all that probes measured forgotten. From now on ‖∇f‖ counts as 1."""
    if not state.is_probing:
        return state
    no_scales = Cohorts(*np.zeros_like(state.cohorts))
    return state._replace(
        is_probing=False,
        cohorts=no_scales._replace(age=state.cohorts.age),
        coupling=1.0,
        objective_norm=1.0,
        peak_objective_norm=1.0,
        rms_force=0.0,
        gradient_norm=0.0,
        gradient_mean_square=0.0,
        step_per_lr=1.0,
        has_step_grown=False,
    )


def with_scales_from_values(
    state: State, observation: Observation, now: Conditions, tuning: ValueScalesTuning
) -> State:
    """Return the state with new scales. Its entries must already hold this step's values."""
    cohorts = state.cohorts
    loss = _updated_loss_statistics(state, observation.loss, tuning)
    count, squared_changes, squared_violations, equalities = _cohort_sums(state, observation)
    is_seen = count > 0
    count = count.clip(1)
    measurements = cohorts.measurements + is_seen

    weight = is_seen / measurements.clip(1, tuning.change_memory)
    mean_square_change = cohorts.mean_square_change
    mean_square_change = mean_square_change + weight * (
        squared_changes / count - mean_square_change
    )
    fade = 1 - is_seen / tuning.peak_memory
    peak_violation = np.maximum(cohorts.peak_violation * fade, np.sqrt(squared_violations / count))
    change = np.maximum(np.sqrt(mean_square_change), tuning.min_change * peak_violation)
    peak_change = np.maximum(change, cohorts.peak_change * fade)

    ratio_of_changes = (loss.mean_change or tuning.flat_loss_change) / (peak_change + TINY)
    ratio_of_sizes = (loss.mean_size or 1) / (peak_violation + TINY)
    ratio = np.minimum(ratio_of_changes, ratio_of_sizes)

    # Too much force pins an equality down before it has shown its range, and nothing reveals that.
    # So its unit starts low, as far as f's changes are noise, which says nothing of ∇f.
    loss_noisiness = min(loss.mean_second_difference / (loss.mean_change + TINY), 1) ** 2
    ramp = np.minimum(measurements * now.loop_rate / tuning.equality_ramp, 1)
    equality_unit = tuning.equality_unit * ramp ** (2 * loss_noisiness)
    share = np.where(equalities, equality_unit, tuning.inequality_unit)
    new_unit = share * ratio * (peak_change > 0) / math.sqrt(now.active_count)
    unit = np.where(is_seen, new_unit, cohorts.unit)

    cohorts = cohorts._replace(
        sensitivity=peak_change / now.step_length,
        unit=unit,
        inverse_norm=unit,  # so that one unit of λ is a force of 1
        squared_norm=(unit > 0) / (unit**2 + TINY),
        measurements=measurements,
        mean_square_change=mean_square_change,
        peak_change=peak_change,
        peak_violation=peak_violation,
    )
    return state._replace(cohorts=cohorts, loss_statistics=tuple(loss))


def _updated_loss_statistics(
    state: State, loss: float, tuning: ValueScalesTuning
) -> _LossStatistics:
    if state.loss_statistics:
        old = _LossStatistics(*state.loss_statistics)
    else:
        old = _LossStatistics(last=np.nan_to_num(loss, posinf=0, neginf=0))
    if not math.isfinite(loss):  # its gradient may be sound all the same
        loss = old.last
    change = loss - old.last
    second_difference = change - old.last_change
    weight = 1 / min(max(state.time - 1, 1), tuning.loss_memory)

    def averaged(mean: float, number: float) -> float:
        return mean + weight * (abs(number) - mean)

    return _LossStatistics(
        last=loss,
        last_change=change,
        mean_size=averaged(old.mean_size, loss),
        mean_change=averaged(old.mean_change, change),
        mean_second_difference=averaged(old.mean_second_difference, second_difference),
    )


def _cohort_sums(state: State, observation: Observation) -> tuple[Array, Array, Array, Array]:
    """Return each cohort's sums of 1, Δh², violation² and being an equality, over those seen."""
    entries = state.entries
    has_change = observation.is_seen & (entries.observations > 1)
    violation = np.where(state.is_equality, entries.last_value, entries.last_value.clip(0))
    cohort_count = len(state.cohorts.age)

    def summed(numbers: np.ndarray) -> Array:
        return np.bincount(state.cohort_of, numbers * has_change, cohort_count).astype(float)

    count = summed(has_change)
    squared_changes = summed(entries.last_change**2)
    squared_violations = summed(violation**2)
    equalities = summed(state.is_equality)
    for samples in observation.samples:
        if len(samples.ids):
            cohort = state.sampler_cohort(samples.name)
            count[cohort] = 1
            squared_changes[cohort] = state.samplers[samples.name].spread ** 2
            squared_violations[cohort] = np.mean(samples.values**2)
    return count, squared_changes, squared_violations, equalities
