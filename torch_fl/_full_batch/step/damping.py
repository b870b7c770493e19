"""Keeps the first-order FL step bounded when curved constraints cannot be met.

Near the least violation of x² + 1 ≤ 0, the linearization can still be met, but only by a long
step that makes things worse. So each step's values are compared with their linear prediction,
which gives the constraints' curvature. Once that curvature has undone all progress for a while,
it is added to G's diagonal, as in the Levenberg-Marquardt method. Until then no step changes.
"""

import math
from typing import Any

import numpy as np
from torch import Tensor

from torch_fl._core.optimizer.point import Point
from torch_fl._core.types import Array

_PATIENCE = 20  # steps; noise passes for curvature about every other time
_CURVATURE_DECAY = 0.8  # the least share of the last estimate that the next one keeps


class Damping:
    """One step's damping. Call `ridge` before the move is chosen, and `predict` after.

    The record of the last step is in `state["damping"]`.
    """

    def __init__(self, point: Point, state: dict[str, Any], lr: Tensor) -> None:
        self._point = point
        self._state = state
        self._lr = lr
        self._violations = point.layout.violations(point.values)
        self._last = state.pop("damping", None)
        self._failed_steps = 0
        self._least_violation = math.inf
        self._curvature = np.zeros(point.layout.size)

    @property
    def is_on(self) -> bool:
        return self._failed_steps >= _PATIENCE

    def ridge(self, gram_diagonal: Array) -> Array:
        """Judge the last step, and return what to add to G's diagonal at a gain of 1."""
        point = self._point
        last = self._last
        violations = self._violations
        if last is None or last["names"] != point.layout.names or not gram_diagonal.any():
            return np.zeros(len(gram_diagonal))

        # How much farther out each constraint is than its linearization predicted.
        excess = (point.values - last["predicted"]) * np.sign(point.values)
        measured = np.maximum(2 * excess / last["length"], _CURVATURE_DECAY * last["curvature"])
        is_measurable = np.abs(excess) > 1e-4 * violations
        self._curvature = np.where(is_measurable, measured, last["curvature"])
        ridge = violations * self._curvature

        # The constraint that was farthest from being met decides for all.
        worst = np.argmax(last["violations"] / np.sqrt(gram_diagonal + 1e-300))
        rounding = point.space.eps * gram_diagonal[worst]
        is_violated = violations[worst] ** 2 * float(self._lr.max()) > rounding
        is_curved = ridge[worst] > 0.01 * gram_diagonal[worst]
        was_on = last["strikes"] >= _PATIENCE
        if is_violated and is_curved and (was_on or excess[worst] > 0):
            if not was_on and violations.sum() < 0.99 * last["least"]:
                self._failed_steps = last["strikes"]
                self._least_violation = violations.sum()
            else:
                self._failed_steps = last["strikes"] + 1
                self._least_violation = last["least"]
        return ridge * 2 * np.count_nonzero(violations) * self.is_on

    def predict(self, move: Tensor) -> None:
        """Record the values that the linearization predicts after `move`, for the next step."""
        if not self._violations.any():
            return
        point = self._point
        squared_length = point.space.dot(move, move / self._lr.clamp(min=1e-30))  # in T⁻¹
        self._state["damping"] = {
            "names": point.layout.names,
            "violations": self._violations,
            "predicted": point.values + point.jacobian.times(move),
            "length": squared_length + 1e-100,
            "curvature": self._curvature,
            "strikes": int(self._failed_steps),
            "least": self._least_violation,
        }
