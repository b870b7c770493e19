"""Detects constraints that cannot be met, for the methods that never solve the multipliers' QP.

The sign is integrator windup: a violation stays constant while its multiplier keeps growing.
"""

from typing import Any

import numpy as np

from torch_fl._core.optimizer.point import Point
from torch_fl._core.types import Array, Mask

_PATIENCE = 300  # steps
_CONSTANT_WITHIN = 1e-4  # as a share of the violation
_GROWTH = 1.1  # of a multiplier, since half of the patience had passed


def detect_windup(point: Point, multipliers: Array, state: dict[str, Any]) -> Mask:
    """Record this step, and return the constraints that seem impossible to meet.

    The record is in `state["drift"]` and `state["drift_norm"]`.
    """
    violations = point.layout.violations(point.values)
    magnitudes = np.abs(multipliers)
    last = state.get("drift")
    if last is None or last["names"] != point.layout.names:
        last = {"level": violations, "size": magnitudes, "steps": np.zeros(len(magnitudes))}

    is_constant = np.abs(violations - last["level"]) < _CONSTANT_WITHIN * violations
    constant_steps = np.where(is_constant, last["steps"] + 1, 0.0)
    state["drift"] = {
        "names": point.layout.names,
        "level": np.where(is_constant, last["level"], violations),
        "size": np.where(constant_steps > _PATIENCE / 2, last["size"], magnitudes),
        "steps": constant_steps,
    }
    has_grown = magnitudes > _GROWTH * last["size"]

    # A small learning rate also keeps a violation constant, but then the gradient grows with λ.
    last_gradient_norm = state.get("drift_norm", 0.0)
    state["drift_norm"] = point.gradient_norm
    gradient_has_settled = point.gradient_norm <= last_gradient_norm * (1 + 0.1 / _PATIENCE)
    return (constant_steps >= _PATIENCE) & has_grown & gradient_has_settled
