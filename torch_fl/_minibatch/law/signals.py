"""The data that passes through the law in one step, and is not remembered."""

from typing import Any, NamedTuple

import numpy as np

from .state import Array, Mask


class Conditions(NamedTuple):
    """The numbers that all constraints share in one step."""

    lr: float
    lr_decay: float  # lr over its peak so far
    momentum: float
    step_length: float  # how far a parameter moves in a step at the peak lr
    loop_rate: float  # the controller's speed, which is higher in a short run
    active_count: int  # at least 1
    coupling: float  # how many entries act as one
    low_momentum_factor: float  # kp is this many times lower, and the integral gain as much higher
    objective_norm: float  # the ‖∇f‖ that the gains are sized for
    margin: float  # how far inside its bound an inequality aims, in standard deviations
    # Anti-windup.
    max_force: float
    max_soft_force: float  # for a constraint that may give way
    windup_force: float  # a larger force is a sign of windup
    leak: float  # the share of λ that this step takes away
    # Limits on the gradient.
    large_gradient_norm: float  # a ‖∇L‖ that f alone does not explain
    max_gradient_norm: float  # the largest ‖∇L‖ that the optimizer gets to see for long
    max_stiffness: float  # the largest kp ‖J‖² that keeps SGD stable; inf for other optimizers


class Gains(NamedTuple):
    """The controller of each entry for one step. Each field is an array, a tensor or a number."""

    multiplier: Any  # λ, the integral term
    kp: Any  # the proportional gain
    proportional_limit: Any  # on the size of the proportional term
    integral_limit: Any  # on the size of what the integral term takes in
    noise_band: Any  # the part of the proportional term that noise can explain
    setpoint: Any
    floor: Any  # of the weight and of λ: 0 for an inequality
    ceiling: Any = np.inf

    def weights(self, values: Any, xp: Any = np) -> Any:
        """Return each entry's weight in the backward pass: λ + kp (h − setpoint), within limits.

        Args:
            values: h for each entry.
            xp: the module that `values` and the fields belong to, NumPy or torch.
        """
        proportional = self.kp * (values - self.setpoint)

        # The floor lets noise take at most λ from an inequality's weight. If noise could add
        # more than that, the mean weight would be too high. So only what exceeds the band may.
        unbiased_limit = xp.maximum(self.multiplier, proportional - self.noise_band)
        proportional = xp.minimum(unbiased_limit, proportional)

        proportional = xp.maximum(proportional, -self.proportional_limit)
        proportional = xp.minimum(proportional, self.proportional_limit)
        weights = xp.minimum(self.multiplier + proportional, self.ceiling)
        return xp.maximum(weights, self.floor)


class Observation(NamedTuple):
    """What one step has shown. Arrays run through the state's entries, unless they say not."""

    loss: float
    running_values: Array  # a row after each micro-batch, with 0 for an entry that is not seen
    is_seen: Mask
    is_passed: Mask  # for each cohort: whether its constraint was passed at all
    gain: Any  # the user's: one number, or one for each entry
    samples: list[Any]  # the `Observations` of each indexed constraint
    gradient_norm: float  # ‖∇L‖, or NaN if it cannot be seen
    optimizer_memory: float  # the steps for which the optimizer remembers a gradient's size
    is_soft: Mask | None = None  # None if no entry is soft

    @property
    def values(self) -> Array:
        """Each entry's value over the whole step."""
        return self.running_values[-1]


def clip_size(numbers: Array, limit: Any) -> Array:
    """Return the numbers clipped to ±limit. On short arrays this is faster than `np.clip`."""
    return np.minimum(np.maximum(numbers, -limit), limit)
