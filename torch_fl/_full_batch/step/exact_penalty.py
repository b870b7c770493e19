"""The merit function by which the Newton-type methods judge a trial point.

    merit = f + Σ μᵢ violationᵢ + Σ hᵢ² / 2rᵢ

The first sum is over the constraints that are held exactly, with weights μᵢ > |λᵢ|. The second is
over those that are relaxed.
"""

from typing import Any

import numpy as np

from torch_fl._core.optimizer.point import Point
from torch_fl._core.types import Array

from .relaxation import Relaxation
from .trials import Trial

_FAR = 0.1  # a distance from the constraints, as a share of the size of x


def update_penalty_weights(point: Point, multipliers: Array, state: dict[str, Any]) -> Array:
    """Return the weights μ by Powell's rule: each is above its multiplier, and slow to fall.

    They are saved as `state["penalties"]`, and the constraints' names as `state["penalized"]`.
    """
    names = point.layout.names
    least = 1.01 * np.abs(multipliers)
    last = state["penalties"] if state.get("penalized") == names else least
    weights = np.maximum(least, (last + least) / 2)
    state["penalties"] = weights
    state["penalized"] = names
    return weights


def reset_penalty_weights(state: dict[str, Any]) -> None:
    """Let the next weights start from their multipliers."""
    state.pop("penalized", None)


class ExactPenalty:
    """The merit function of one line search. It is infinite at a point that must not be taken.

    Args:
        weights: μ.
        shortfall: the part of each constraint that the step cannot remove, which costs nothing.
        row_norms: the norm of each constraint's gradient.
        x_size: the scale of the parameters.
    """

    def __init__(
        self,
        point: Point,
        weights: Array,
        shortfall: Array,
        relaxation: Relaxation,
        row_norms: Array,
        x_size: float,
    ) -> None:
        is_exact = ~relaxation.rows
        self.weights = weights * is_exact
        self._layout = point.layout
        self._shortfall = shortfall
        self._relaxation = relaxation
        self._target_values = (1 - point.gain(1.0)) * point.values
        # A huge fall is taken over several steps, so that it can be told from an overflow.
        self._lowest_objective = -1e12 * (1 + abs(point.objective))

        # Far outside, the merit may fall without limit. So no step may lead farther out.
        has_distance = is_exact & (row_norms > 0)
        self._inverse_norms = np.divide(
            1, row_norms, out=np.zeros(len(row_norms)), where=has_distance
        )
        distance = self._inverse_norms @ self._violations(point.values)
        self._max_distance = 1.01 * distance if distance > _FAR * x_size else None

    def __call__(self, trial: Trial) -> float:
        if not trial.is_finite() or trial.objective < self._lowest_objective:
            return np.inf
        violations = self._violations(trial.values)
        if self._max_distance is not None and self._inverse_norms @ violations > self._max_distance:
            return np.inf
        exact_penalty = float(self.weights @ violations)
        quadratic_penalty = self._relaxation.penalty(trial.values - self._target_values)
        return trial.objective + exact_penalty + quadratic_penalty

    def _violations(self, values: Array) -> Array:
        return self._layout.violations(values - self._shortfall)
