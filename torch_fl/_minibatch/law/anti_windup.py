"""Anti-windup: keeps λ from growing where more force does not help.

λ has a ceiling, leaks while the constraints dominate the gradient, and unwinds on an overshoot.
"""

import math
from dataclasses import dataclass

import numpy as np

from .signals import Conditions
from .state import Array, Entries, Mask, State

_MAX_LEAK = 0.5  # of λ in one step


@dataclass(frozen=True)
class AntiWindupTuning:
    """Forces and gradient norms are multiples of the largest ‖∇f‖ so far."""

    flat_objective: float = 1e-5  # an objective with less gradient gives no scale, so 1 is used

    # The ceiling keeps an impossible constraint's λ finite.
    max_force: float = 1000.0
    windup_force: float = 10.0  # more is unusual, and a soft constraint gets no more
    # Without probes the scale of force is only a guess, so the ceilings are higher.
    max_force_without_probes: float = 1e7
    max_soft_force_without_probes: float = 1e3

    # Once the constraints dominate ‖∇L‖, more force turns the step no further.
    leak: float = 0.08  # of λ in a step, for each factor of e by which ‖∇L‖ is too large
    large_gradient: float = 5.0  # too large is above this,
    leak_above_rms: float = 1.3  # and above so many times its own rms, to which Adam has adapted

    # A wound-up λ would take as long to integrate away as it took to build.
    unwind_share: float = 0.3  # of λ, in a step that overshoots
    overshoot_deviations: float = 3.0  # an overshoot exceeds so much noise,
    overshoot_steps: float = 0.05  # by this share of the most that a step can change h


def force_scale(state: State, tuning: AntiWindupTuning) -> float:
    """Return the gradient norm that the limits on forces are multiples of."""
    is_flat = not state.peak_objective_norm > tuning.flat_objective
    return 1.0 if is_flat else state.peak_objective_norm


def max_force(state: State, scale: float, tuning: AntiWindupTuning) -> float:
    """Return the ceiling on any entry's force."""
    multiple = tuning.max_force if state.is_probing else tuning.max_force_without_probes
    return multiple * scale


def max_soft_force(state: State, scale: float, tuning: AntiWindupTuning) -> float:
    """Return the ceiling on the force of an entry that may give way."""
    multiple = tuning.windup_force if state.is_probing else tuning.max_soft_force_without_probes
    return multiple * scale


def windup_force(state: State, scale: float, tuning: AntiWindupTuning) -> float:
    """Return the force that is a sign of windup. It is the same share of either ceiling."""
    rise = 1 if state.is_probing else tuning.max_force_without_probes / tuning.max_force
    return tuning.windup_force * rise * scale


def weight_ceiling(
    entries: Entries, inverse_norm: Array, is_soft: Mask | None, now: Conditions
) -> Array:
    """Return the largest size of each entry's weight and λ. With no known ‖J‖, λ may not grow."""
    is_measured = inverse_norm > 0
    size = np.abs(entries.multiplier)
    ceiling = np.where(is_measured, now.max_force * inverse_norm, size)
    if is_soft is None:
        return ceiling
    # A soft entry's λ also stops rising once force has stopped helping.
    soft_ceiling = now.max_soft_force * inverse_norm
    is_stalled = entries.stalled_windows > 0
    soft_ceiling = np.where(is_stalled, np.minimum(soft_ceiling, size), soft_ceiling)
    return np.where(is_soft & is_measured, soft_ceiling, ceiling)


def leak(state: State, lr_decay: float, large_norm: float, tuning: AntiWindupTuning) -> float:
    """Return the share of λ that this step takes away. It fades with lr, to leave no offset."""
    rms_norm = math.sqrt(state.gradient_mean_square)
    threshold = max(large_norm, tuning.leak_above_rms * rms_norm)
    excess = max(state.gradient_norm / threshold, 1)
    return min(tuning.leak * lr_decay**2 * math.log(excess), _MAX_LEAK)


def unwinding(
    state: State, entries: Entries, values: Array, now: Conditions, tuning: AntiWindupTuning
) -> Array:
    """Return what to take from each λ that has pushed its value well past the bound."""
    direction = -np.sign(entries.multiplier)
    # One value alone may be a spike, so the last two must both have overshot.
    overshoot = np.minimum(direction * values, direction * entries.last_value)
    beyond_noise = overshoot - tuning.overshoot_deviations * np.sqrt(entries.noise_variance)
    sensitivity = state.cohorts.sensitivity[state.cohort_of]
    has_overshot = beyond_noise > tuning.overshoot_steps * now.step_length * sensitivity
    return tuning.unwind_share * entries.multiplier * has_overshot
