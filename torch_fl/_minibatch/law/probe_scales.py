"""The law's scales, from the norms of the gradients that probes have found."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from .probes import COUPLING, OBJECTIVE, WHOLE, Probe, ProbeNorms, sample_seeds, seeds
from .signals import Observation
from .state import OPENING_STEPS, Array, Cohorts, State

_MIN_SLOPE = 1e-8  # of f in each parameter, as Adam's eps, so that a flat f still gives a scale


@dataclass(frozen=True)
class ProbeScalesTuning:
    """How measurements become scales."""

    memory: float = 800  # long: gains that rose as fast as a gradient can vanish would run away
    coupling_rate: float = 0.3  # faster, as the coupling changes with the active entries
    max_cohorts: int = 128  # of a constraint, which bounds the number of probes
    min_measurements: int = 2  # before a gradient counts, as the first may be mere rounding
    stale_jump: float = 10  # a jump of ‖∇L‖ by this factor shows that the scales are stale
    min_slope_share: float = 0.01  # of f's mean slope, for tensors that f does not depend on
    far_steps: float = 100  # from a bound, at which a growing ∇f is no sign of instability
    added_loss_factor: float = 3.0  # a first ‖∇L‖ over so many ‖∇f‖ holds a loss added later


def with_probes(
    state: State,
    before: State,
    probe_norms: ProbeNorms,
    observation: Observation,
    relative_lrs: Array,
    tensor_sizes: Array,
    tuning: ProbeScalesTuning,
) -> State:
    """Return the state with a step's probes taken in.

    They share a batch with that step's values, so they count from the next step on.

    Args:
        state: after `advance`.
        before: the state from which the probes took their seeds.
        relative_lrs: each parameter tensor's lr over the largest.
        tensor_sizes: each one's number of elements.
    """
    tensor_weights = relative_lrs
    if len(state.tensor_steps):
        has_moved = state.tensor_steps > 0
        tensor_weights = relative_lrs * np.where(
            has_moved, state.tensor_steps / state.step_per_lr, 1
        )

    for probe, (sums, squares) in probe_norms.items():
        if probe.target == OBJECTIVE:
            gradient_norm = observation.gradient_norm
            state = _with_objective(state, sums, squares, tensor_sizes, gradient_norm, tuning)
        elif probe.target == COUPLING:
            # The squared norm that the probe would have if the entries' gradients were orthogonal.
            uncoupled = _seed_squares(before, probe, observation, before.cohorts.squared_norm)
            coupling = float(squares @ tensor_weights) / uncoupled if uncoupled else None
            state = _with_coupling(state, coupling, tuning)
        elif len(state.objective_slopes):
            ones = np.ones(len(state.cohorts.age))
            seed_norm = math.sqrt(_seed_squares(before, probe, observation, ones)) or math.inf
            by_tensor = np.array([sums, squares / seed_norm, sums * state.objective_slopes])
            measured = by_tensor @ tensor_weights / seed_norm
            state = state._replace(cohorts=_updated_cohorts(state, probe, measured, tuning))
    return state


def _seed_squares(state: State, probe: Probe, observation: Observation, factors: Array) -> float:
    """Return the sum of a probe's squared seeds over the seen entries, times a factor by cohort."""
    total = float(seeds(state, probe) ** 2 * factors[state.cohort_of] @ observation.is_seen)
    for samples in observation.samples:
        weights = sample_seeds(state, probe, samples)
        total += float(weights @ weights * factors[state.sampler_cohort(samples.name)])
    return total


def _with_objective(
    state: State,
    sums: Array,
    squares: Array,
    tensor_sizes: Array,
    gradient_norm: float,
    tuning: ProbeScalesTuning,
) -> State:
    """Return the state with a probe of ∇f taken in, given its Σ |x| and Σ x² in each tensor."""
    parameter_count = tensor_sizes.sum()
    norm = math.sqrt(squares.sum() + 1e-16 * parameter_count)  # the square of `_MIN_SLOPE`
    min_slope = tuning.min_slope_share * sums.sum() / parameter_count
    slopes = (sums / tensor_sizes.clip(1) + min_slope + _MIN_SLOPE) / norm

    # Before the constraints exert any force, ∇L is the gradient of all that the user minimizes.
    added_loss_norm = state.added_loss_norm
    is_before_force = state.time <= OPENING_STEPS and not state.rms_force
    if is_before_force and gradient_norm > tuning.added_loss_factor * norm:
        added_loss_norm = gradient_norm
    norm = max(norm, added_loss_norm)

    # From f's own minimum, ∇f grows as the constraints draw the model away. Then the mean jumps.
    is_rising = _is_far_from_a_bound(state, tuning) and norm > 2 * state.peak_objective_norm
    weight = 1 if is_rising else float(_weight(state.time, state.objective_probed_at, tuning))
    objective_norm = state.objective_norm + weight * (norm - state.objective_norm)
    return state._replace(
        objective_norm=objective_norm,
        peak_objective_norm=max(state.peak_objective_norm, objective_norm),
        added_loss_norm=added_loss_norm,
        objective_slopes=slopes,
        objective_probed_at=state.time,
        is_objective_norm_rising=is_rising,
    )


def _is_far_from_a_bound(state: State, tuning: ProbeScalesTuning) -> bool:
    if state.samplers:  # their values are not kept, so any may be far
        return True
    values = state.entries.last_value
    violation = np.where(state.is_equality, np.abs(values), values)
    distance = tuning.far_steps * state.peak_lr * state.step_per_lr
    return bool((violation > distance * state.cohorts.sensitivity[state.cohort_of]).any())


def _with_coupling(state: State, measured: float | None, tuning: ProbeScalesTuning) -> State:
    """Return the state with a probe of the coupling taken in. None means that it showed nothing."""
    coupling = state.coupling
    if measured is not None:
        weight = tuning.coupling_rate if coupling else 1
        coupling += (measured - coupling) * weight
    return state._replace(coupling=coupling, coupling_probed_at=state.time)


def _updated_cohorts(
    state: State, probe: Probe, measured: Array, tuning: ProbeScalesTuning
) -> Cohorts:
    """Return the cohorts with a probe's sensitivity, squared norm and overlap taken in."""
    cohorts = Cohorts(*np.array(state.cohorts))  # a copy, to write into
    sensitivity, squared_norm, overlap = measured
    numbers = np.arange(len(cohorts.age))
    in_scope = numbers[state.slots[probe.name].cohorts if probe.name else cohorts.probes == 0]

    if probe.target == WHOLE:
        # This only stands in for cohorts that have had no measurement of their own.
        probed = in_scope[cohorts.measured_at[in_scope] == 0]
        has_estimate = cohorts.squared_norm[probed] > 0
        if probe.name:  # an estimate that all new constraints shared is not worth keeping
            has_estimate &= cohorts.probes[probed] > 0
        weight = np.where(has_estimate, 0.5, 1)
    else:
        probed = in_scope[probe.target]
        weight = _weight(cohorts.age[probed], cohorts.measured_at[probed], tuning)

    cohorts.probed_at[probed] = cohorts.age[probed]
    if probe.name and probe.target in (WHOLE, 0):  # once for each round through its cohorts
        cohorts.probes[in_scope] += 1
    if not squared_norm > 0:
        return cohorts

    cohorts.measurements[probed] += 1
    if probe.target != WHOLE:
        cohorts.measured_at[probed] = cohorts.age[probed]
    cohorts.sensitivity[probed] += weight * (sensitivity - cohorts.sensitivity[probed])
    cohorts.squared_norm[probed] += weight * (squared_norm - cohorts.squared_norm[probed])
    cohorts.overlap[probed] += weight * (overlap - cohorts.overlap[probed])

    squared_norms = cohorts.squared_norm[in_scope]
    is_known = (cohorts.measurements[in_scope] >= tuning.min_measurements) & (squared_norms > 0)
    squared_norms = np.where(is_known, squared_norms, np.inf)
    cohorts.unit[in_scope] = cohorts.overlap[in_scope] / squared_norms
    cohorts.inverse_norm[in_scope] = squared_norms**-0.5
    return cohorts


def _weight(time: Any, last_time: Any, tuning: ProbeScalesTuning) -> Any:
    """Return a measurement's weight in a mean over time: its share of the steps remembered."""
    return np.minimum((time - last_time) / np.minimum(time, tuning.memory), 1)
