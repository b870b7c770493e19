"""FL-proximal: the FL step whose metric is the learning rate."""

from typing import Any, Unpack

import numpy as np
from torch import Tensor
from torch.optim.optimizer import ParamsT

from torch_fl._core.optimizer.base import Options
from torch_fl._core.optimizer.point import Outcome, Point
from torch_fl._core.parameters.space import Groups
from torch_fl._core.qp.metric import Diagonal
from torch_fl._core.types import Bounds, Closure

from ..step.box import step_solver
from ..step.damping import Damping
from ..step.optimizer import FLOptimizer, is_paused
from ..step.subproblem import FLStep, Subproblem


class FLProximal(FLOptimizer):
    """The first-order FL step, for full batches. With no constraints it is SGD.

    For the objective f and the constraints h, whose Jacobian is J:

        λ  = argmin ½ η λᵀJJᵀλ + λᵀ(η J∇f − κh),  with λ ≥ 0 for inequalities
        x⁺ = x − η (∇f + Jᵀλ)

    This is equation (14), with T = I and κ = ηK, of Zhang, Raghunathan, Shamma and Li,
    *Constrained Optimization From a Control Perspective via Feedback Linearization* (2025).

    Args:
        lr: η.
        gain: κ, the share of a violation that one step removes. At 1 this is the SQP step.
        bounds: `(lower, upper)` for the parameters themselves.
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float,
        gain: float = 1.0,
        *,
        bounds: Bounds = None,
        **options: Unpack[Options],
    ) -> None:
        super().__init__(params, {"lr": lr, "gain": gain, "bounds": bounds}, **options)

    def _update(self, point: Point, state: dict[str, Any], closure: Closure | None) -> Outcome:
        groups = self.param_groups
        lr = point.space.setting(groups, "lr")
        damping = Damping(point, state, lr)
        step, outcome = proximal_step(point, groups, lr, damping)
        if point.layout.size:
            damping.predict(step.direction)
        point.space.descend(step.gradient, groups)
        return outcome


def proximal_step(
    point: Point, groups: Groups, lr: Tensor, damping: Damping
) -> tuple[FLStep, Outcome]:
    """Return the FL-proximal step from the current parameters, and its outcome. Nothing moves."""
    subproblem = Subproblem.at(point, point.space.box(groups))
    metric = Diagonal(lr)
    gain = point.gain(groups[0]["gain"])
    demand = gain * point.values
    step = FLStep.zero(subproblem) if is_paused(groups) else step_solver(subproblem, metric)(demand)
    unmet = step.shortfall != 0

    ridge = gain * damping.ridge(step.gram_diagonal)
    if ridge.any():
        step = step_solver(subproblem._replace(ridge=ridge), metric)(demand)
        # The damped step leaves ridge · λ of each demand unmet.
        unmet |= np.abs(ridge * step.multipliers) > 0.9 * np.abs(demand)
    return step, Outcome(step.multipliers, subproblem.stationarity(step.gradient), unmet)
