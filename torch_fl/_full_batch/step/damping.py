"""Keeps the plain FL step bounded when curved constraints cannot be met.

Near the least violation of, say, x² + 1 ≤ 0, the linearization can still be met, but only by a
leap that makes things worse. This watches how far each step's outcome falls short of its
prediction. Once that has undone all progress for a while, it gives the curvature that it saw as a
ridge for the Gram matrix, as Levenberg and Marquardt do. Until then it changes nothing.
"""

import math
from typing import Any

import numpy as np
from torch import Tensor

from torch_fl._core.optimizer.point import Point
from torch_fl._core.types import Array

_PATIENCE = 20  # steps; noise passes for curvature about every other time


class Damping:
    """Reads and writes `state["damping"]`."""

    def __init__(self, point: Point, state: dict[str, Any], lr: Tensor) -> None:
        self._point, self._state, self._lr = point, state, lr
        self._violations = point.layout.violations(point.values)
        self._before = state.pop("damping", None)
        self._strikes, self._least = 0, math.inf
        self._curvature = np.zeros(point.layout.size)

    @property
    def is_on(self) -> bool:
        return self._strikes >= _PATIENCE

    def ridge(self, squares: Array) -> Array:
        """What to add to G, whose diagonal is `squares`."""
        point, before, violations = self._point, self._before, self._violations
        if before is None or before["names"] != point.layout.names or not squares.any():
            return np.zeros(len(squares))
        outward = (point.values - before["predicted"]) * np.sign(point.values)
        seen = np.maximum(2 * outward / before["length"], 0.8 * before["curvature"])
        self._curvature = np.where(np.abs(outward) > 1e-4 * violations, seen, before["curvature"])
        damping = violations * self._curvature
        worst = np.argmax(before["violations"] / np.sqrt(squares + 1e-300))
        was_on = before["strikes"] >= _PATIENCE
        is_real = violations[worst] ** 2 * float(self._lr.max()) > point.space.eps * squares[worst]
        if is_real and damping[worst] > 0.01 * squares[worst] and (was_on or outward[worst] > 0):
            progress = not was_on and violations.sum() < 0.99 * before["least"]
            self._strikes = before["strikes"] + (not progress)
            self._least = violations.sum() if progress else before["least"]
        return damping * 2 * np.count_nonzero(violations) * self.is_on

    def predict(self, move: Tensor) -> None:
        point = self._point
        if self._violations.any():
            self._state["damping"] = {
                "names": point.layout.names,
                "violations": self._violations,
                "predicted": point.values + point.jacobian.times(move),
                "length": point.space.dot(move, move / self._lr.clamp(min=1e-30)) + 1e-100,
                "curvature": self._curvature,
                "strikes": int(self._strikes),
                "least": self._least,
            }
