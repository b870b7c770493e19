"""The first half of a step: from the state to the weights w = λ + kp (h − setpoint).

The gains come from earlier steps alone. If they shared a batch with h, the weights would be biased.
"""

import math

import numpy as np

from . import anti_windup, gradient_limit, noise, proportional
from .loop_rate import loop_rate, lr_decay
from .missed_steps import steps_per_observation
from .signals import Conditions, Gains
from .state import EMPTY, Mask, State
from .tuning import Tuning

_NO_GAINS = Gains(*[EMPTY] * len(Gains._fields))


def conditions(
    state: State, lr: float, momentum: float, tuning: Tuning, sgd_edge: float = 0
) -> Conditions:
    """Return the numbers that all constraints share in the coming step.

    Args:
        lr: the optimizer's largest learning rate.
        momentum: its β.
        sgd_edge: the lr times curvature at which SGD diverges, or 0 for another optimizer.
    """
    peak_lr = max(state.peak_lr, lr, 1e-30)
    decay = lr_decay(lr, peak_lr)
    rate = loop_rate(state, lr, decay, tuning.loop_rate)
    step_length = peak_lr * state.step_per_lr
    active_count = max(state.active_count, 1)
    coupling = proportional.coupling(state, active_count, tuning.proportional)

    # Limits on forces and on ‖∇L‖ are multiples of the objective's largest gradient.
    force_scale = anti_windup.force_scale(state, tuning.anti_windup)
    large_norm = tuning.anti_windup.large_gradient * force_scale
    max_norm = force_scale * gradient_limit.max_growth(
        state, step_length, decay, tuning.gradient_limit
    )

    return Conditions(
        lr=lr,
        lr_decay=decay,
        momentum=momentum,
        step_length=step_length,
        loop_rate=rate,
        active_count=active_count,
        coupling=coupling if tuning.proportional.uses_coupling else 1.0,
        low_momentum_factor=proportional.low_momentum_factor(momentum, rate, tuning.proportional),
        objective_norm=proportional.objective_norm(state, tuning.proportional),
        margin=noise.margin(state, decay, active_count, tuning.noise),
        max_force=anti_windup.max_force(state, force_scale, tuning.anti_windup),
        max_soft_force=anti_windup.max_soft_force(state, force_scale, tuning.anti_windup),
        windup_force=anti_windup.windup_force(state, force_scale, tuning.anti_windup),
        leak=anti_windup.leak(state, decay, large_norm, tuning.anti_windup),
        large_gradient_norm=large_norm,
        max_gradient_norm=max_norm,
        max_stiffness=gradient_limit.max_stiffness(
            state, lr * coupling, max_norm, sgd_edge, tuning.gradient_limit
        ),
    )


def gains(state: State, now: Conditions, tuning: Tuning, is_soft: Mask | None = None) -> Gains:
    """Return each entry's controller for the coming step. `is_soft` marks those that may yield."""
    if not state.entry_count:
        return _NO_GAINS
    entries = state.entries
    is_inequality = ~state.is_equality
    sensitivity = state.cohorts.sensitivity[state.cohort_of]
    inverse_norm = state.cohorts.inverse_norm[state.cohort_of]
    deviation = np.sqrt(entries.noise_variance)
    interval = steps_per_observation(entries, tuning.missed_steps)

    # The proportional gain is a typical weight over a typical error. There are two such weights.
    objective_unit = state.cohorts.unit[state.cohort_of] * (now.objective_norm * interval)
    multiplier_unit = proportional.multiplier_unit(state, inverse_norm, tuning.proportional)
    inflated_deviation = deviation / noise.gain_reduction(state, is_inequality, now, tuning.noise)
    kp, limit = proportional.gain_and_limit(
        objective_unit, multiplier_unit, sensitivity, inflated_deviation, now, tuning.proportional
    )
    if now.max_stiffness < math.inf:
        kp = np.minimum(kp, now.max_stiffness * inverse_norm**2)

    # As lr decays, an inequality aims inside its bound, so that noise does not leave it outside.
    setpoint = entries.setpoint
    if now.margin:
        setpoint = setpoint - now.margin * (deviation * is_inequality) * np.sqrt(interval)

    weight_noise = state.band_widening * deviation * kp
    ceiling = anti_windup.weight_ceiling(entries, inverse_norm, is_soft, now)
    return Gains(
        multiplier=entries.multiplier,
        kp=kp,
        proportional_limit=limit if tuning.proportional.is_on else 0 * limit,
        integral_limit=limit + tuning.integral.spike_deviations * weight_noise,
        noise_band=tuning.noise.band_deviations * weight_noise * is_inequality,
        setpoint=setpoint,
        floor=np.where(state.is_equality, -ceiling, 0),
        ceiling=ceiling,
    )
