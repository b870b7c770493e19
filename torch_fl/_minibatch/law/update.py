"""The second half of a step: from the state and the step's values to the next state."""

import math
from typing import Any

import numpy as np

from . import anti_windup, indexed, lag, noise, reference
from .forecast import updated_forecast
from .gradient_limit import averaged_gradient_norms
from .infeasibility import with_window_advanced
from .integral import initial_multipliers, integral_gain
from .missed_steps import steps_per_observation, updated_missed_share
from .signals import Conditions, Gains, Observation, clip_size
from .state import OPENING_STEPS, Array, Entries, Indices, Mask, State
from .tuning import Tuning
from .value_scales import with_scales_from_values

SampleMultipliers = dict[str, tuple[Indices, Array]]  # by name: the observed ids, and their new λ


def advance(
    state: State, used: Gains, observation: Observation, now: Conditions, tuning: Tuning
) -> tuple[State, SampleMultipliers]:
    """Return the next state, and the new multipliers of the indexed constraints.

    An indexed constraint's λ is too long to copy, so the caller writes those into the state.

    Args:
        used: the gains that weighted this step's backward pass.
    """
    cohorts = state.cohorts._replace(age=state.cohorts.age + observation.is_passed)

    # A sudden jump of ‖∇L‖ shows that the scales are stale. Then λ waits for new probes.
    usual_norm = max(state.gradient_norm, now.large_gradient_norm)
    stale_norm = tuning.probe_scales.stale_jump * usual_norm
    if observation.gradient_norm > stale_norm and state.time > OPENING_STEPS:
        cohorts = cohorts._replace(probed_at=np.zeros_like(cohorts.age))
        observation = observation._replace(gradient_norm=stale_norm)
        used = used._replace(integral_limit=0)
    state = state._replace(cohorts=cohorts)

    active_count = 0
    squared_forces = 0.0
    if state.entry_count:
        is_passed = observation.is_passed[state.cohort_of]
        state = _with_entries_advanced(state, used, observation, is_passed, now, tuning)
        active_count = int(np.count_nonzero(state.is_active() & is_passed))
        squared_norms = state.cohorts.squared_norm[state.cohort_of]
        squared_forces = float((state.entries.multiplier**2 * is_passed) @ squared_norms)

    samplers = dict(state.samplers)
    sample_multipliers = {}
    for samples in observation.samples:
        if len(samples.ids):
            sampler, multipliers, active_samples = indexed.advance(state, samples, now, tuning)
            samplers[samples.name] = sampler
            sample_multipliers[samples.name] = (samples.ids, multipliers)
            active_count += active_samples

    gradient_norm, mean_square = averaged_gradient_norms(state, observation, tuning.gradient_limit)
    state = state._replace(
        time=state.time + 1,
        peak_lr=max(state.peak_lr, now.lr),
        active_count=active_count,
        rms_force=math.sqrt(squared_forces / max(active_count, 1)),
        samplers=samplers,
        gradient_norm=gradient_norm,
        gradient_mean_square=mean_square,
    )
    if not state.is_probing:
        state = with_scales_from_values(state, observation, now, tuning.value_scales)
    return state, sample_multipliers


def _with_entries_advanced(
    state: State,
    used: Gains,
    observation: Observation,
    is_passed: Mask,
    now: Conditions,
    tuning: Tuning,
) -> State:
    """Return the state with all that it holds on the constraints without an index updated."""
    entries = _next_entries(state, used, observation, now, tuning)
    entries, cohorts = with_window_advanced(state, entries, observation, now, tuning.infeasibility)
    if not is_passed.all():  # a constraint that was left out of this step stays as it was
        pairs = zip(entries, state.entries, strict=True)
        entries = Entries(*(np.where(is_passed, new, old) for new, old in pairs))
    forecast = updated_forecast(state, observation, is_passed, tuning.forecast)
    return state._replace(entries=entries, cohorts=cohorts, forecast=forecast)


def _next_entries(
    state: State, used: Gains, observation: Observation, now: Conditions, tuning: Tuning
) -> Entries:
    """Return the entries after λ⁺ = λ + α kp (h − reference) − leak λ, with new statistics."""
    values = observation.values
    is_seen = observation.is_seen
    age = state.cohorts.age[state.cohort_of]
    # `gains` has lowered an inequality's setpoint by this margin for its noise.
    margin = state.entries.setpoint - used.setpoint
    final_error = values + margin  # from where the value should end
    entries = reference.started(state.entries, values, state.is_equality)

    error = final_error
    change: Any = 0.0
    if entries.reference.any():
        nominal_rate = tuning.integral.share * math.sqrt(now.loop_rate) * observation.gain
        entries = reference.lowered(
            state, entries, observation, nominal_rate, now, tuning.reference
        )
        error = reference.tracking_error(entries, final_error, used.multiplier, state.is_equality)
        change = initial_multipliers(state, entries, age, now, tuning.integral)

    gain_factor = _gain_factor(state, margin, now, tuning)
    gain = integral_gain(observation.gain, gain_factor, now, tuning.integral)
    change = change + gain * clip_size(used.kp * error, used.integral_limit)

    change = change - now.leak * used.multiplier
    if state.rms_force > now.windup_force:
        change -= anti_windup.unwinding(state, entries, values, now, tuning.anti_windup)
    multiplier = np.minimum(used.multiplier + change * is_seen, used.ceiling)
    multiplier = np.maximum(multiplier, used.floor)

    value_change = (values - entries.last_value) * is_seen
    return entries._replace(
        multiplier=multiplier,
        observations=entries.observations + is_seen,
        missed_share=updated_missed_share(entries, is_seen, age, tuning.missed_steps),
        last_value=entries.last_value + value_change,
        last_change=np.where(is_seen, value_change, entries.last_change),
        noise_variance=noise.updated_variance(entries, value_change, is_seen, tuning.noise),
        mean_error=noise.updated_mean_error(entries, final_error, is_seen, tuning.noise),
        lag=lag.updated_lag(entries, error - margin, is_seen, tuning.lag),
    )


def _gain_factor(state: State, margin: Array, now: Conditions, tuning: Tuning) -> Array:
    """Return each entry's factor on the integral gain."""
    signal_share = noise.signal_share(state.entries, tuning.noise)
    # The gain falls with lr, to average out the noise, unless the error stands clear of it.
    factor = np.maximum(signal_share, now.lr_decay)
    factor = np.maximum(factor, lag.catch_up_factor(state, margin, signal_share, tuning.lag))
    return factor * steps_per_observation(state.entries, tuning.missed_steps)
