"""Scales the gradient down where the constraints make it too long for the optimizer.

The user chose lr for the objective alone. Adam would remember a large force long after it is gone,
and SGD would diverge.
"""

import math
from dataclasses import dataclass

from .signals import Conditions, Gains, Observation
from .state import TINY, State


@dataclass(frozen=True)
class GradientLimitTuning:
    """Limits on ‖∇L‖ are multiples of the largest ‖∇f‖ so far."""

    max_growth: float = 16.0  # the most that the constraints may lengthen the gradient for long
    # Where steps grow with the gradient, the limit falls to 1 as a parameter's step nears this.
    long_step: float = 0.016
    easing_power: float = 0.7  # of lr's decay, by which that limit rises again as steps shorten

    norm_memory: float = 10  # the limit is on a mean of ‖∇L‖, so that noise passes unbiased
    jump_share: float = 0.6  # of a sudden ‖∇L‖, which counts at once

    # The proportional term adds curvature. This is its most, as a share of what SGD can bear.
    sgd_curvature_share: float = 0.15


def averaged_gradient_norms(
    state: State, observation: Observation, tuning: GradientLimitTuning
) -> tuple[float, float]:
    """Return the recent mean of ‖∇L‖ and its long mean square, with this step's taken in."""
    norm = observation.gradient_norm
    mean = state.gradient_norm
    mean_square = state.gradient_mean_square
    if math.isfinite(norm):
        mean += (norm - mean) / tuning.norm_memory
        mean = max(mean, tuning.jump_share * norm)
        mean_square += (norm**2 - mean_square) / min(state.time + 1, observation.optimizer_memory)
    return mean, mean_square


def max_growth(
    state: State, step_length: float, lr_decay: float, tuning: GradientLimitTuning
) -> float:
    """Return how many times longer than the objective's gradient ∇L may stay."""
    if not state.has_step_grown:
        return tuning.max_growth
    growth = min(max(tuning.long_step / step_length, 1), tuning.max_growth)
    return growth / (lr_decay + TINY) ** tuning.easing_power


def max_stiffness(
    state: State, coupled_lr: float, max_norm: float, sgd_edge: float, tuning: GradientLimitTuning
) -> float:
    """Return the largest kp ‖J‖² that keeps SGD stable, or inf where that is not known.

    Args:
        coupled_lr: lr times the coupling.
        max_norm: the ‖∇L‖ above which the gradient is scaled down, and lr with it in effect.
        sgd_edge: the lr times curvature at which SGD diverges, or 0 for another optimizer.
    """
    if not (sgd_edge and state.is_probing):
        return math.inf
    effective_lr = coupled_lr / max(state.gradient_norm / max_norm, 1)
    if not effective_lr:
        return math.inf
    return tuning.sgd_curvature_share * sgd_edge / effective_lr


def gradient_divisor(
    state: State, used: Gains, gradient_norm: float, now: Conditions, tuning: GradientLimitTuning
) -> float:
    """Return what to divide this step's gradient by, which is at least 1.

    Args:
        state: after `advance`, so that its mean of ‖∇L‖ includes this step's.
        gradient_norm: this step's ‖∇L‖.
    """
    has_sgd_limit = now.max_stiffness != math.inf
    max_norm = now.max_gradient_norm
    if max(state.gradient_norm, gradient_norm) <= max_norm and not has_sgd_limit:
        return 1.0
    if not (state.is_probing and state.active_count and state.peak_objective_norm):
        return 1.0

    squared_norms = state.cohorts.squared_norm[state.cohort_of]
    if not state.has_step_grown:
        # Under Adam, equalities need their large swings to leave a saddle. Only jumps are cut.
        squared_forces = state.entries.multiplier**2 * squared_norms
        equalities_dominate = squared_forces @ (state.is_equality - 0.5) > 0
        if equalities_dominate:
            max_norm = max(max_norm, state.gradient_norm)
    jump = tuning.jump_share * gradient_norm / max(max_norm, now.large_gradient_norm)
    divisor = max(state.gradient_norm / max_norm, jump, 1)
    if not has_sgd_limit:
        return divisor

    # The objective alone may have taken SGD to its edge, so the step makes room for the added
    # curvature, and for an estimate of it that is too low by half.
    stiffness = (used.kp * squared_norms * state.is_active()).max(initial=0)
    share_of_limit = min(float(stiffness / now.max_stiffness), 1)
    return divisor * (1 + 2 * tuning.sgd_curvature_share * share_of_limit)
