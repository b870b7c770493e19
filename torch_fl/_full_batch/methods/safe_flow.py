"""The safe gradient flow of Allibhoy and Cortés, equation (12), with checked Euler steps."""

from typing import Any, Unpack

import numpy as np
from torch.optim.optimizer import ParamsT

from torch_fl._core.optimizer.base import Options
from torch_fl._core.optimizer.point import Outcome, Point
from torch_fl._core.qp.metric import Diagonal
from torch_fl._core.types import Bounds, Closure

from ..step.box import solver
from ..step.subproblem import Model, Step
from ..step.trials import Trial, TrialOptimizer

_HALVINGS, _CORRECTIONS = 30, 4
_KEPT = 0.1  # of the fall that the flow promises. With none, a long step could swing for ever


class SafeGradientFlow(TrialOptimizer):
    """An inequality that is met stays met. While all constraints are, the objective never rises.

    It needs `step(closure)`.

    Args:
        lr: the longest Euler step.
        alpha: how fast the flow may approach a boundary: `lr * alpha` is its gain, up to 1.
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
        space, groups, h = point.space, self.param_groups, point.values
        box, lr, x = space.box(groups), space.setting(groups, "lr"), space.position()
        model, inequality = Model.at(point, box), ~point.layout.equality
        if self._is_paused():
            return Outcome(point.weights, model.stationarity(model.gradient))
        solve = solver(model, Diagonal(lr))
        demand = point.gain(min(1.0, float(lr.max()) * self._setting("alpha"))) * h
        flow = solve(demand)
        outcome = Outcome(flow.multipliers, model.stationarity(flow.residual), flow.shortfall != 0)
        is_consistent = not flow.shortfall.any()
        if not is_consistent:  # only the constraints that are violated already may give way
            is_violated = point.layout.violations(h) > 0
            solve = solver(model._replace(ridge=flow.squares * is_violated), Diagonal(lr))
            flow = solve(demand)
        # The flow only tends to a boundary. Aiming a little inside makes it arrive.
        rounding = 4 * space.eps * (1 + space.norm([x])) * np.sqrt(flow.squares / float(lr.max()))
        inward = 100 * rounding * (inequality & (h > 0))
        first = solve(demand + inward) if inward.any() else flow
        is_settled = not point.is_worth_a_step(first.residual, first.direction)
        rate = is_consistent * space.dot(flow.direction, flow.direction) / float(lr.max())

        with self._trying(point, self._require(closure)) as attempt:
            for length in 0.5 ** np.arange(4 if is_settled else _HALVINGS):
                step, margin = first, inward.copy()
                for _ in range(_CORRECTIONS):
                    moved = x + length * step.direction
                    trial = attempt(moved if box is None else moved.clamp(*box))
                    crossed = inequality & (h <= 0) & (trial.values > 0)
                    if not (crossed.any() and trial.is_finite()):
                        break
                    # Shortening alone would stall on a curved boundary: bend the step inward.
                    curvature = trial.values - h - length * point.jacobian.times(step.direction)
                    margin[crossed] = (1.25 * curvature.clip(0) + rounding)[crossed] / length
                    step = solve(demand + margin)
                is_safe = trial.is_finite() and not crossed.any()
                if is_safe and _improves(point, trial, step, _KEPT * length * rate):
                    return outcome
        space.assign(x)
        return outcome._replace(stalled=not is_settled)


def _improves(point: Point, trial: Trial, step: Step, fall: float) -> bool:
    """Whether the exact-penalty merit, which is the objective where all is met, fell that far."""
    before, after = (point.layout.violations(p.values - step.shortfall) for p in (point, trial))
    visible = max(fall - 10 * point.eps * abs(point.objective), 0)
    change = 2 * np.abs(step.multipliers) @ (after - before)
    return bool(trial.objective + change <= point.objective - visible)
