"""Aug-PDG: gradient descent and ascent on an augmented Lagrangian."""

from typing import Any, Unpack

import numpy as np
from torch.optim.optimizer import ParamsT

from torch_fl._core.constraints.evaluation import Evaluation
from torch_fl._core.optimizer.base import Options
from torch_fl._core.optimizer.point import Outcome, Point
from torch_fl._core.parameters.space import Space
from torch_fl._core.types import Array, Bounds, Closure

from ..step.infeasibility import detect_windup
from ..step.optimizer import FLOptimizer, largest_lr
from ..step.subproblem import Subproblem

_DIVERGED = 1e15  # times the first step's gradient or multipliers


class AugPDG(FLOptimizer):
    """One backward pass a step and no Jacobian, at the price of two numbers to tune.

    For the objective f and the constraints h, whose Jacobian is J:

        a  = λ + ρh,  clipped at 0 for inequalities
        x⁺ = x − α (∇f + Jᵀa)
        λ⁺ = λ + (α / ρ) (a − λ)

    This is equation (7) of Meng and Li, *Aug-PDG: Linear Convergence of Convex Optimization with
    Inequality Constraints*, extended to equalities.

    Args:
        lr: α, the step of the parameters and of the multipliers; at most `rho`.
        rho: ρ, the penalty.
        bounds: `(lower, upper)` for the parameters themselves.
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float,
        rho: float,
        *,
        bounds: Bounds = None,
        **options: Unpack[Options],
    ) -> None:
        super().__init__(params, {"lr": lr, "rho": rho, "bounds": bounds}, **options)
        _check_step_size(largest_lr(self.param_groups), self._setting("rho"))

    def _weights(self, evaluation: Evaluation, earlier: Point | None, space: Space) -> Array:
        """Return the augmented multipliers a, so that `.grad` holds ∇f + Jᵀa."""
        layout = evaluation.layout
        if earlier is not None:
            repeated = set(layout.names) & set(earlier.layout.names)
            if repeated:
                raise ValueError(
                    f"AugPDG cannot accumulate {sorted(repeated)} over several backward calls: its "
                    "gradient depends on the whole value. Sum it first, or use FLProximal or "
                    "FLAdam."
                )
        multipliers = self._run.history.recall(layout, "multiplier")
        return layout.project(multipliers + self._setting("rho") * evaluation.values)

    def _differentiate(self, evaluation: Evaluation, point: Point, scale: float) -> None:
        """Take no Jacobian: the step needs only `.grad`."""

    def _update(self, point: Point, state: dict[str, Any], closure: Closure | None) -> Outcome:
        space = point.space
        groups = self.param_groups
        alpha = largest_lr(groups)
        rho = self._setting("rho")
        _check_step_size(alpha, rho)
        _check_divergence(point, state)

        subproblem = Subproblem.at(point, space.box(groups))
        gradient = subproblem.gradient  # ∇f + Jᵀa
        stationarity = subproblem.stationarity(gradient)
        space.descend(gradient, groups)

        augmented = point.weights  # a
        multipliers = self._run.history.recall(point.layout, "multiplier")
        multipliers += alpha / rho * (augmented - multipliers)
        return Outcome(multipliers, stationarity, detect_windup(point, multipliers, state))


def _check_step_size(lr: float, rho: float) -> None:
    if lr > rho:
        raise ValueError(f"AugPDG needs lr <= rho, but lr={lr} and rho={rho}. Lower lr.")


def _check_divergence(point: Point, state: dict[str, Any]) -> None:
    size = max(point.gradient_norm, np.abs(point.weights).max(initial=0))
    first_size = state.setdefault("first_size", max(float(size), 1.0))
    if size > _DIVERGED * first_size:
        raise ValueError(
            f"AugPDG has diverged: its gradient or multipliers grew to {size:.1e}. Start again "
            "with a lower lr, or nearer to the solution."
        )
