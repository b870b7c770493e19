"""Feasibility restoration: Levenberg-Marquardt steps on the squared violations alone.

The line search turns to it when it fails at an infeasible point. The phase lasts until the
violations' norm is down to `state["restore_to"]`, and keeps its damping in `state["ridge"]`.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_fl._core.optimizer.point import Point
from torch_fl._core.qp.metric import DENSE_UP_TO, Dense, Diagonal
from torch_fl._core.types import Array

from .box import step_solver
from .subproblem import Subproblem
from .trials import Trial

_TARGET = 0.01  # the share of the violations' norm at which the phase ends


def start_restoration(violations: Array, state: dict[str, Any]) -> None:
    state["restore_to"] = _TARGET * float(np.linalg.norm(violations))


def end_restoration_if_done(violations: Array, state: dict[str, Any]) -> None:
    if is_restoring(state) and np.linalg.norm(violations) <= state["restore_to"]:
        del state["restore_to"]


def is_restoring(state: dict[str, Any]) -> bool:
    return "restore_to" in state


def reduce_violations(
    point: Point,
    subproblem: Subproblem,
    violations: Array,
    squared_row_norms: Array,
    try_move: Callable[[Tensor], Trial],
    state: dict[str, Any],
) -> bool:
    """Raise the damping until a step lowers the violations, and return whether one did.

    The parameters are left at the last trial point.
    """
    layout = point.layout
    without_objective = subproblem._replace(
        gradient=torch.zeros_like(subproblem.gradient), last_multipliers=np.zeros(layout.size)
    )
    metric = _identity_metric(subproblem)
    sum_of_squares = violations @ violations
    scale = squared_row_norms[violations > 0].max()

    ridge = state.get("ridge", 1e-6 * scale) / 10
    while 0 < ridge < 1e12 * scale:
        solve = step_solver(without_objective._replace(ridge=ridge), metric)
        move = solve(point.values).direction
        predicted = layout.violations(point.values + point.jacobian.times(move))
        trial = try_move(move)
        if trial.is_finite():
            reached = layout.violations(trial.values)
            decrease = sum_of_squares - reached @ reached
            predicted_decrease = sum_of_squares - predicted @ predicted
            if decrease > max(0.1 * predicted_decrease, 1e-9 * sum_of_squares):
                state["ridge"] = max(ridge, 1e-12 * scale)
                return True
        ridge *= 4
    state.pop("ridge", None)
    return False


def _identity_metric(subproblem: Subproblem) -> Dense | Diagonal:
    """Return T = I. Under bounds it is dense if it can be, as that solver needs no iteration."""
    space = subproblem.jacobian.space
    if subproblem.step_bounds is not None and space.size <= DENSE_UP_TO:
        return Dense(torch.eye(space.size, dtype=torch.float64, device=space.device))
    return Diagonal(subproblem.gradient.new_ones(()))
