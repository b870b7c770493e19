"""The proportional gain kp: a typical weight, called a unit, over the error that calls for it.

The objective's unit is the weight at which an entry's gradient balances the objective's. The
multiplier's unit is about |λ|, and lets the force grow where the objective has no gradient.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from .signals import Conditions
from .state import TINY, Array, State


@dataclass(frozen=True)
class ProportionalTuning:
    """The error that calls for one unit is so many steps' change of h, plus so much noise."""

    objective_steps: float = 0.11
    objective_deviations: float = 2.7
    objective_min_decay: float = 1e-3  # is added to lr's decay, so that kp stays finite at lr = 0
    multiplier_steps: float = 0.4
    multiplier_deviations: float = 1.6
    multiplier_min_decay: float = 0.02  # higher, or λ runs away on a value that only tends to 0

    # The term saturates at so many units, or a far start would drown the objective.
    saturation: float = 2.2
    # Entries share the objective's gradient, so that limit falls as this power of their number.
    saturation_power: float = 0.2
    # The loop gain that is stable with no momentum at all.
    gain_without_momentum: float = 0.5
    # After large gradients Adam's steps are short, so ‖∇f‖ counts as at least this share of ‖∇L‖.
    min_gradient_share: float = 0.2
    # A coupling above both this and the number of entries is stale: the rows have grown since.
    max_coupling: float = 16

    # Switches.
    is_on: bool = True
    uses_multiplier_unit: bool = True
    uses_coupling: bool = True


def gain_and_limit(
    objective_unit: Any,
    multiplier_unit: Any,
    sensitivity: Any,
    deviation: Any,
    now: Conditions,
    tuning: ProportionalTuning,
) -> tuple[Any, Any]:
    """Return kp, and the size at which the proportional term saturates.

    Args:
        sensitivity: the most that h changes if each parameter moves by 1.
        deviation: the standard deviation of h's noise.
    """
    # Coupled entries all move each other, so each must ask for less.
    step = now.step_length * now.coupling / now.loop_rate * now.low_momentum_factor
    noise = deviation * (math.sqrt(now.coupling) * now.low_momentum_factor) + TINY

    objective_step = tuning.objective_steps * step * (now.lr_decay + tuning.objective_min_decay)
    objective_error = sensitivity * objective_step + tuning.objective_deviations * noise
    multiplier_step = tuning.multiplier_steps * step * (now.lr_decay + tuning.multiplier_min_decay)
    multiplier_error = sensitivity * multiplier_step + tuning.multiplier_deviations * noise
    kp = objective_unit / objective_error + multiplier_unit / multiplier_error

    sharing = (now.active_count * now.coupling) ** tuning.saturation_power
    limit = tuning.saturation * (objective_unit / sharing + multiplier_unit)
    return kp, limit


def multiplier_unit(state: State, inverse_norm: Array, tuning: ProportionalTuning) -> Array:
    """Return each entry's |λ|, or the λ that gives the active entries' rms force if that is more.

    It is 0 for an entry whose gradient has not been measured.
    """
    if not tuning.uses_multiplier_unit:
        return np.zeros_like(inverse_norm)
    unit = np.maximum(np.abs(state.entries.multiplier), state.rms_force * inverse_norm)
    return unit * (inverse_norm > 0)


def objective_norm(state: State, tuning: ProportionalTuning) -> float:
    """Return the ‖∇f‖ by which the objective's unit is scaled."""
    if state.has_step_grown:  # as under SGD, whose steps do not shorten after large gradients
        return state.objective_norm
    rms_gradient_norm = math.sqrt(state.gradient_mean_square)
    return max(state.objective_norm, tuning.min_gradient_share * rms_gradient_norm)


def coupling(state: State, active_count: int, tuning: ProportionalTuning) -> float:
    """Return how many entries act as one. Until a probe has measured that, all are taken to."""
    if not state.coupling:
        return active_count
    return min(max(state.coupling, 1), max(active_count, tuning.max_coupling))


def low_momentum_factor(momentum: float, loop_rate: float, tuning: ProportionalTuning) -> float:
    """Return the divisor of kp that keeps the loop stable where little momentum smooths it."""
    factor_without_momentum = tuning.gain_without_momentum * loop_rate / tuning.objective_steps
    return max(factor_without_momentum * (1 - momentum) / (1 + momentum), 1)
