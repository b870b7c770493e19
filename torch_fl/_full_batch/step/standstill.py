"""Tells impossible constraints apart for methods that never solve the multipliers' QP."""

from typing import Any

import numpy as np

from torch_fl._core.optimizer.point import Point
from torch_fl._core.types import Array, Mask

_PATIENCE = 300  # steps


def unmet(point: Point, multipliers: Array, state: dict[str, Any]) -> Mask:
    """Violations that have stood still for long, while their multipliers kept growing."""
    violations, sizes = point.layout.violations(point.values), np.abs(multipliers)
    watch = state.get("drift")
    if watch is None or watch["names"] != point.layout.names:
        watch = {"level": violations, "size": sizes, "steps": np.zeros(len(sizes))}
    still = np.abs(violations - watch["level"]) < 1e-4 * violations
    steps = np.where(still, watch["steps"] + 1, 0.0)
    state["drift"] = {
        "names": point.layout.names,
        "level": np.where(still, watch["level"], violations),
        "size": np.where(steps > _PATIENCE / 2, watch["size"], sizes),
        "steps": steps,
    }
    # The gradient has settled, so it is not just a small learning rate that holds things still.
    last, state["drift_norm"] = state.get("drift_norm", 0.0), point.gradient_norm
    settled = point.gradient_norm <= last * (1 + 0.1 / _PATIENCE)
    return (steps >= _PATIENCE) & (sizes > 1.1 * watch["size"]) & settled
