"""Estimates how far the optimizer moves a parameter for each unit of lr.

That is 1 under Adam, and about the gradient's size under SGD. One measured step is a lower bound on
it. Momentum or a small gradient can shorten a step by a known factor, which gives an upper bound.
The estimate is a power of two that changes only when it leaves those bounds, so the gains hold
still.
"""

import math
from dataclasses import dataclass

import numpy as np

from .state import TINY, Array, State

_ROUND_DOWN = 1.3  # a step up to this factor over a power of two is rounded down to it
_DOUBLED = 1.9  # a factor of two, with room for rounding


@dataclass(frozen=True)
class StepSizeTuning:
    """When a tensor's estimate changes."""

    rise_factor: float = 3.0  # a step is so many times longer; Adam's can be for a while
    fall_factor: float = 2.0  # the estimate is so many times its upper bound
    bound_fade: float = 0.7  # of the upper bound, so that one short step does not lower it


def with_optimizer_step(
    state: State,
    measured: Array | None,
    tensor_sizes: Array,
    gradient_norm: float,
    momentum: float,
    tuning: StepSizeTuning,
) -> State:
    """Return the state with one more optimizer step counted, and the last one's size taken in.

    Args:
        measured: each tensor's move over its lr in the last step, or None if it was not measured.
        tensor_sizes: each tensor's number of elements.
        gradient_norm: the coming step's ‖∇L‖.
    """
    if state.is_probing and measured is not None:
        state = _with_measurement(state, measured, tensor_sizes, tuning)

    # The gains are sized for ∇f, which stays when ∇L vanishes and the steps shorten.
    usual_norm = max(math.sqrt(state.gradient_mean_square), state.objective_norm)
    gradient_shortfall = max(1, usual_norm / (gradient_norm + TINY))
    momentum_shortfall = (1 + momentum) / (1 - momentum)
    return state._replace(
        optimizer_steps=state.optimizer_steps + 1,
        step_shortfall=momentum_shortfall * gradient_shortfall,
    )


def _with_measurement(
    state: State, measured: Array, tensor_sizes: Array, tuning: StepSizeTuning
) -> State:
    has_moved = np.isfinite(measured) & (measured > 0)
    if not has_moved.any():
        return state
    steps = state.tensor_steps
    bounds = state.tensor_step_bounds
    if not len(steps):
        steps = np.zeros(len(measured))
        bounds = np.zeros(len(measured))

    new_bounds = np.maximum(tuning.bound_fade * bounds, measured * state.step_shortfall)
    bounds = np.where(has_moved, new_bounds, bounds)
    is_too_low = has_moved & (measured > tuning.rise_factor * steps)
    is_too_high = has_moved & (steps > tuning.fall_factor * bounds)
    target = np.where(is_too_low, measured, bounds).clip(TINY)
    rounded = 2 ** np.ceil(np.log2(target / _ROUND_DOWN))
    steps = np.where(is_too_low | is_too_high, rounded, steps)
    step_per_lr = float(np.average(steps, weights=(steps > 0) * tensor_sizes))

    cohorts = state.cohorts
    is_first = not state.tensor_steps.any()
    if is_first and np.any(steps[has_moved] != step_per_lr):
        # The probes so far took all tensors' steps for equal, so their scales are void.
        zeros = np.zeros_like(cohorts.age)
        cohorts = cohorts._replace(measured_at=zeros, squared_norm=zeros)

    first_step_per_lr = state.first_step_per_lr or step_per_lr
    return state._replace(
        cohorts=cohorts,
        step_per_lr=step_per_lr,
        tensor_steps=steps,
        tensor_step_bounds=bounds,
        first_step_per_lr=first_step_per_lr,
        has_step_grown=state.has_step_grown or step_per_lr > _DOUBLED * first_step_per_lr,
    )
