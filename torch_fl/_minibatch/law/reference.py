"""The reference: a path from the first violation to 0, which the optimizer is able to follow.

The integral term works on h − reference. On h itself, λ would wind up during a far start, while
the optimizer is already at full speed. The proportional term's setpoint runs ahead of it.
"""

from dataclasses import dataclass

import numpy as np

from .signals import Conditions, Observation, clip_size
from .state import OPENING_STEPS, Array, Entries, Mask, State

_ARRIVED = 1e-5  # of one step's fall; a smaller reference becomes 0, and then costs no more time


@dataclass(frozen=True)
class ReferenceTuning:
    """How fast the reference falls."""

    # Of the most that a step can change h. The rest of the step is left to the objective.
    max_speed: float = 0.34
    # Without probes that is not known, as h's changes are mostly noise. This share of the largest
    # violation stands in, for a faster reference would wind λ up and take h far past the bound.
    max_speed_without_probes: float = 0.01
    # It falls at least as this power of a linear decay of lr, so that it arrives in time.
    deadline_power: float = 15
    # If h falls faster, the reference follows, and lies at most so much noise beyond h.
    max_lag_deviations: float = 2.0


def started(entries: Entries, values: Array, is_equality: Mask) -> Entries:
    """Return the entries, where those not observed before aim at their present violation."""
    is_first = entries.observations == 0
    if not is_first.any():
        return entries
    violation = np.where(is_equality, values, values.clip(0))
    return entries._replace(
        last_value=np.where(is_first, values, entries.last_value),
        reference=np.where(is_first, violation, entries.reference),
        setpoint=np.where(is_first, violation, entries.setpoint),
    )


def lowered(
    state: State,
    entries: Entries,
    observation: Observation,
    rate: Array | float,
    now: Conditions,
    tuning: ReferenceTuning,
) -> Entries:
    """Return the entries with the reference and the setpoint one step nearer to 0.

    Args:
        rate: the share of itself by which the reference falls, where no limit applies.
    """
    side = np.sign(entries.reference)
    size = np.abs(entries.reference)

    # λ grows where a bound is met before the model can afford it. So an inequality takes its
    # time in a run that is known to be long.
    is_prompt = state.is_equality | (now.lr_decay == 1)
    loop_rate = now.loop_rate * np.where(is_prompt, 1, min(now.loop_rate, 1))
    sensitivity = state.cohorts.sensitivity[state.cohort_of]
    max_fall = sensitivity * (tuning.max_speed * now.step_length * loop_rate)

    fall = rate * size
    if state.is_like_adam:  # other optimizers have no top speed
        fall = np.minimum(fall, max_fall)
    if not state.is_probing:
        peak_violation = state.cohorts.peak_violation[state.cohort_of]
        fall = np.minimum(fall, tuning.max_speed_without_probes * peak_violation)
    deadline_rate = tuning.deadline_power * (1 / now.lr_decay - 1) / (state.time + 1)
    fall = np.maximum(fall, size * min(deadline_rate, 1))

    max_lag = tuning.max_lag_deviations * np.sqrt(entries.noise_variance)
    new_size = np.minimum(size - fall, side * entries.last_value + max_lag)
    new_reference = side * new_size * (new_size > _ARRIVED * max_fall)

    # On the opening's last step the sensitivity is known, but not yet the optimizer's step size.
    may_move = observation.is_seen & (state.cohorts.age[state.cohort_of] != OPENING_STEPS)
    reference = np.where(may_move, new_reference, entries.reference)
    setpoint = entries.setpoint * (1 - observation.gain * may_move)
    return entries._replace(reference=reference, setpoint=clip_size(setpoint, np.abs(reference)))


def tracking_error(
    entries: Entries, final_error: Array, multiplier: Array, is_equality: Mask
) -> Array:
    """Return h − reference, which the integral term takes in, from h's distance to its end."""
    error = final_error - entries.reference
    # λ must not hold back an equality that the proportional term has brought ahead of its path.
    is_ahead = error * final_error < 0
    would_hold_back = multiplier * final_error <= 0
    error[is_equality & is_ahead & would_hold_back] = 0
    return error
