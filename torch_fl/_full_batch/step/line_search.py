"""The line search of FLNewton and FLQuasiNewton, as in sequential quadratic programming (SQP).

It backtracks along the FL step until the merit function of `exact_penalty` falls enough, with a
second-order correction for the constraints' curvature. Where that goes badly, it turns to
`relaxation` or to `restoration`.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from torch import Tensor

from torch_fl._core.optimizer.point import Outcome, Point
from torch_fl._core.parameters.bounds import Box
from torch_fl._core.types import Array, Mask

from . import restoration
from .box import AnyMetric, clamped, step_solver
from .exact_penalty import ExactPenalty, reset_penalty_weights, update_penalty_weights
from .relaxation import Relaxation, are_nearly_dependent
from .subproblem import FLStep, StepSolver, Subproblem
from .trials import Attempt, Trial

_ARMIJO = 1e-4  # the share of the predicted decrease that a step must achieve
_LONGEST_MOVE = 10  # times the size of x; keeps a poor metric within the region that it models
_SHORTEST_LENGTH = 1e-10  # as a share of the first length tried
_SHORT_LENGTH = 1e-3
_MAX_SHORT_STEPS = 5  # in a row and at infeasible points, before restoration starts


class SQPLineSearch:
    """One step's search, which starts from the current parameters.

    Args:
        attempt: moves the parameters to a point, and evaluates the problem there.
        state: the method's saved state.
    """

    def __init__(
        self,
        point: Point,
        subproblem: Subproblem,
        attempt: Attempt,
        box: Box | None,
        state: dict[str, Any],
    ) -> None:
        self._point = point
        self._subproblem = subproblem
        self._attempt = attempt
        self._box = box
        self._state = state
        self._x = point.space.position()
        self._demand = point.gain(1.0) * point.values
        self._relaxation = Relaxation(point, state)

    def run(self, metrics: Sequence[Callable[[], AnyMetric]]) -> Outcome:
        """Move the parameters by a step in the first of the metrics that gives a descent.

        Args:
            metrics: functions that each build a metric, so that a fallback costs nothing unused.
        """
        point = self._point
        restoration.end_restoration_if_done(self._exact_violations(), self._state)
        if restoration.is_restoring(self._state):
            return self._restore()

        for build_metric in metrics:
            step, length = self._search_in(build_metric())
            outcome = Outcome(step.multipliers, self._subproblem.stationarity(step.gradient))
            if length:
                self._count_short_steps(length)
                return outcome._replace(unmet=self._unmet(step))

        # No metric gave a descent.
        if self._relaxation.rows.any():
            self._relaxation.adapt(point.values, 0.0, step.gram_diagonal)
            point.space.assign(self._x)
            return outcome
        if self._is_infeasible():
            restoration.start_restoration(self._exact_violations(), self._state)
            return self._restore()
        point.space.assign(self._x)
        return outcome._replace(stalled=point.is_worth_a_step(step.gradient, step.direction))

    def _search_in(self, metric: AnyMetric) -> tuple[FLStep, float]:
        """Return the FL step in this metric, and the share of it that was taken, or 0."""
        point = self._point
        relaxation = self._relaxation
        solve = step_solver(self._subproblem._replace(ridge=relaxation.ridge), metric)
        step = solve(self._demand)

        constraint_slopes = point.jacobian.times(step.direction)  # J d
        lagrangian_slope = point.space.dot(self._subproblem.gradient, step.direction)
        objective_slope = lagrangian_slope - float(point.weights @ constraint_slopes)  # ∇fᵀd
        length = self._backtrack(step, solve, objective_slope, constraint_slopes)

        if length < 1 and not relaxation.has_started:
            rows = self._rows_to_relax(step)
            if rows.any():
                relaxation.start(rows, step.gram_diagonal)
                reset_penalty_weights(self._state)
                return self._search_in(metric)

        if length and relaxation.rows.any():
            predicted = point.values + constraint_slopes
            penalty_decrease = relaxation.penalty(point.values) - relaxation.penalty(predicted)
            relaxation.adapt(predicted, penalty_decrease - objective_slope, step.gram_diagonal)
        return step, length

    def _backtrack(
        self, step: FLStep, solve: StepSolver, objective_slope: float, constraint_slopes: Array
    ) -> float:
        """Shorten the step until it meets Armijo's condition. Return its length, or 0 if none does.

        The parameters are left at the last trial point.
        """
        point = self._point
        x_size = max(1.0, float(self._x.abs().max()))
        weights = update_penalty_weights(point, step.multipliers, self._state)
        row_norms = np.sqrt(self._squared_row_norms)
        merit = ExactPenalty(point, weights, step.shortfall, self._relaxation, row_norms, x_size)

        start = merit(Trial(point.objective, point.values))
        linearized = Trial(point.objective + objective_slope, point.values + constraint_slopes)
        slope = min(merit(linearized) - start, 0)
        rounding = 10 * point.space.eps * (abs(start) + float(merit.weights @ self._term_sizes))

        largest_move = float(step.direction.abs().max())
        if not 0 < largest_move < np.inf:
            return 0.0
        first_length = min(1.0, _LONGEST_MOVE * x_size / largest_move)

        length = first_length
        while length >= _SHORTEST_LENGTH * first_length:
            acceptable = start + _ARMIJO * length * slope
            # Near a solution the decrease is lost in rounding, and the full step is the best guess.
            if length == 1 or -slope < rounding:
                acceptable += rounding

            trial = self._try_move(length * step.direction)
            reached = merit(trial)
            if reached <= acceptable:
                return length

            # Second-order correction: solve again, with the curvature that the trial met.
            predicted = point.values + length * constraint_slopes
            if trial.is_finite() and (trial.values != predicted).any():
                curvature = trial.values - predicted
                estimate = Trial(trial.objective + float(step.multipliers @ curvature), predicted)
                if length == 1 or merit(estimate) <= acceptable:
                    corrected = solve(self._demand + curvature / length).direction
                    is_small = self._is_small_correction(corrected, step.direction)
                    if is_small and merit(self._try_move(length * corrected)) <= acceptable:
                        return length

            length *= _backtracking_factor(length, slope, reached - start)
        return 0.0

    def _is_small_correction(self, corrected: Tensor, direction: Tensor) -> bool:
        space = self._point.space
        return 0 < space.norm([corrected - direction]) < space.norm([direction])

    def _rows_to_relax(self, step: FLStep) -> Mask:
        """Return the equalities if they are nearly dependent and curved, and else no constraint.

        Linear equalities need no relaxation, as their linearization holds however long the step.
        """
        point = self._point
        rows = point.layout.equality & (self._squared_row_norms > 0)
        if not are_nearly_dependent(point, rows):
            return np.zeros_like(rows)

        position = point.space.position()
        move = step.direction / max(1.0, float(step.direction.abs().max()))
        curvature = self._try_move(move).values - point.values - point.jacobian.times(move)
        point.space.assign(position)
        is_linear = np.abs(curvature) <= point.eps**0.5 * np.sqrt(self._squared_row_norms)
        if is_linear[rows].all():
            return np.zeros_like(rows)
        return rows

    def _count_short_steps(self, length: float) -> None:
        """Let restoration take over from the next step, if the steps stay short and infeasible."""
        state = self._state
        if length < _SHORT_LENGTH and self._is_infeasible():
            state["short_steps"] = state.get("short_steps", 0) + 1
        else:
            state["short_steps"] = 0
        if state["short_steps"] >= _MAX_SHORT_STEPS:
            restoration.start_restoration(self._exact_violations(), state)

    def _unmet(self, step: FLStep) -> Mask:
        """Return the constraints that fall short, once no other violation is left to remove."""
        point = self._point
        removable = point.layout.violations(point.values - step.shortfall).sum()
        is_least_violation = removable <= 1e-6 * self._exact_violations().sum()
        return (step.shortfall != 0) & is_least_violation

    def _restore(self) -> Outcome:
        """Take one step that only lowers the violations, or report them as unmet."""
        point = self._point
        subproblem = self._subproblem
        reset_penalty_weights(self._state)
        self._state.pop("short_steps", None)

        multipliers = np.zeros(point.layout.size)
        outcome = Outcome(multipliers, subproblem.stationarity(subproblem.gradient_at(multipliers)))
        violations = self._exact_violations()
        has_moved = restoration.reduce_violations(
            point, subproblem, violations, self._squared_row_norms, self._try_move, self._state
        )
        if has_moved:
            return outcome
        point.space.assign(self._x)
        return outcome._replace(unmet=violations > 0, stalled=True)

    def _try_move(self, move: Tensor) -> Trial:
        return self._attempt(clamped(self._x + move, self._box))

    def _exact_violations(self) -> Array:
        """Return each constraint's violation, with 0 for those that are relaxed."""
        return self._point.layout.violations(self._point.values) * ~self._relaxation.rows

    def _is_infeasible(self) -> bool:
        rounding = 1e3 * self._point.space.eps * (self._term_sizes + 1)
        return bool((self._exact_violations() > rounding).any())

    @cached_property
    def _squared_row_norms(self) -> Array:
        return self._point.jacobian.gram_diagonal(self._x.new_ones(()))

    @cached_property
    def _term_sizes(self) -> Array:
        """The size of the terms behind each constraint, from which its rounding error follows."""
        return np.sqrt(self._point.jacobian.gram_diagonal(self._x.square()))


def _backtracking_factor(length: float, slope: float, merit_change: float) -> float:
    """Return the share of `length` at which a parabola through the merit's values is least."""
    quadratic_term = merit_change - length * slope
    if not 0 < quadratic_term < np.inf:
        return 0.3
    return float(np.clip(-slope * length / (2 * quadratic_term), 0.1, 0.5))
