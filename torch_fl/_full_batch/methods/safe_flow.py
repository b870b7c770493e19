"""The safe gradient flow, with Euler steps that are checked before they are taken."""

from typing import Any, Unpack

import numpy as np
from torch import Tensor
from torch.optim.optimizer import ParamsT

from torch_fl._core.optimizer.base import Options
from torch_fl._core.optimizer.point import Outcome, Point
from torch_fl._core.parameters.bounds import Box
from torch_fl._core.qp.metric import Diagonal
from torch_fl._core.types import Array, Bounds, Closure

from ..step.box import clamped, step_solver
from ..step.optimizer import is_paused
from ..step.subproblem import FLStep, StepSolver, Subproblem
from ..step.trials import Attempt, Trial, TrialOptimizer

_MAX_HALVINGS = 30
_MAX_HALVINGS_AT_SOLUTION = 4
_MAX_CORRECTIONS = 4
# The share of the flow's decrease that a step must achieve. At 0 a long step could cycle for ever.
_ARMIJO = 0.1


class SafeGradientFlow(TrialOptimizer):
    """An inequality that is met stays met. While all constraints are, the objective never rises.

    It needs `step(closure)`. For the objective f and the constraints h, whose Jacobian is J, it
    takes Euler steps on

        ẋ = argmin ½ ‖ξ + ∇f‖²  over ξ with J ξ ≤ −αh, and J ξ = −αh for equalities

    This is equation (12) of Allibhoy and Cortés, *Control Barrier Function Based Design of
    Gradient Flows for Constrained Nonlinear Programming*. The flow never leaves the feasible set,
    but an Euler step can. So each step is checked, and corrected or halved if need be.

    Args:
        lr: the longest Euler step.
        alpha: α, how fast the flow may approach a boundary: `lr * alpha` is its gain, up to 1.
        bounds: `(lower, upper)` for the parameters themselves.
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float,
        alpha: float,
        *,
        bounds: Bounds = None,
        **options: Unpack[Options],
    ) -> None:
        super().__init__(params, {"lr": lr, "alpha": alpha, "bounds": bounds}, **options)

    def _update(self, point: Point, state: dict[str, Any], closure: Closure | None) -> Outcome:
        space = point.space
        groups = self.param_groups
        box = space.box(groups)
        subproblem = Subproblem.at(point, box)
        if is_paused(groups):
            return subproblem.paused_outcome()

        # An Euler step on the flow is the FL step with T = lr and the gain lr · α.
        lr = space.setting(groups, "lr")
        time_step = float(lr.max())
        gain = point.gain(min(1.0, time_step * self._setting("alpha")))
        demand = gain * point.values
        solve = step_solver(subproblem, Diagonal(lr))
        flow = solve(demand)
        outcome = subproblem.outcome(flow)

        if flow.shortfall.any():
            # The constraints contradict each other. Relax only those that are violated already.
            is_violated = point.layout.violations(point.values) > 0
            relaxed = subproblem._replace(ridge=flow.gram_diagonal * is_violated)
            solve = step_solver(relaxed, Diagonal(lr))
            flow = solve(demand)
            predicted_decrease = 0.0
        else:
            predicted_decrease = space.dot(flow.direction, flow.direction) / time_step

        x = space.position()
        euler_step = _SafeEulerStep(point, x, box, solve, demand, flow, time_step)
        is_at_solution = not point.is_worth_a_step(
            euler_step.uncorrected.gradient, euler_step.uncorrected.direction
        )
        halvings = _MAX_HALVINGS_AT_SOLUTION if is_at_solution else _MAX_HALVINGS
        with self._trying(point, self._require(closure)) as attempt:
            for length in 0.5 ** np.arange(halvings):
                if euler_step.try_length(attempt, length, _ARMIJO * length * predicted_decrease):
                    return outcome
        space.assign(x)
        return outcome._replace(stalled=not is_at_solution)


class _SafeEulerStep:
    """The step from x along the flow, corrected so that no inequality that is met gets violated.

    Args:
        flow: what `solve` returns for the `demand`.
    """

    def __init__(
        self,
        point: Point,
        x: Tensor,
        box: Box | None,
        solve: StepSolver,
        demand: Array,
        flow: FLStep,
        time_step: float,
    ) -> None:
        self._point = point
        self._x = x
        self._box = box
        self._solve = solve
        self._demand = demand

        space = point.space
        row_norms = np.sqrt(flow.gram_diagonal / time_step)
        self._rounding = 4 * space.eps * (1 + space.norm([x])) * row_norms

        # From outside, the flow only tends to a boundary. Aiming a little inside makes it arrive.
        is_inequality = ~point.layout.equality
        is_outside = is_inequality & (point.values > 0)
        self._is_inside = is_inequality & (point.values <= 0)
        self._first_margin = 100 * self._rounding * is_outside
        self.uncorrected = solve(demand + self._first_margin) if self._first_margin.any() else flow

    def try_length(self, attempt: Attempt, length: float, required_decrease: float) -> bool:
        """Move by this share of the step. Return whether that is safe, and lowers the merit."""
        point = self._point
        step = self.uncorrected
        margin = self._first_margin.copy()
        for _ in range(_MAX_CORRECTIONS):
            trial = attempt(clamped(self._x + length * step.direction, self._box))
            if not trial.is_finite():
                return False
            has_crossed = self._is_inside & (trial.values > 0)
            if not has_crossed.any():
                return _lowers_merit(point, trial, step, required_decrease)

            # Halving alone would stall on a curved boundary, so aim inside by the curvature.
            curvature = trial.values - point.values - length * point.jacobian.times(step.direction)
            needed_margin = 1.25 * curvature.clip(min=0) + self._rounding
            margin[has_crossed] = needed_margin[has_crossed] / length
            step = self._solve(self._demand + margin)
        return False


def _lowers_merit(point: Point, trial: Trial, step: FLStep, required_decrease: float) -> bool:
    """Return whether f + Σ 2|λᵢ| violationᵢ has fallen that far, up to the objective's rounding."""
    violations_before = point.layout.violations(point.values - step.shortfall)
    violations_after = point.layout.violations(trial.values - step.shortfall)
    penalty_change = 2 * np.abs(step.multipliers) @ (violations_after - violations_before)
    rounding = 10 * point.eps * abs(point.objective)
    acceptable = point.objective - max(required_decrease - rounding, 0)
    return bool(trial.objective + penalty_change <= acceptable)
