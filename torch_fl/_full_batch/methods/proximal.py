"""FL-proximal: T = I."""

from typing import Any, Unpack

import numpy as np
from torch.optim.optimizer import ParamsT

from torch_fl._core.optimizer.base import Options
from torch_fl._core.optimizer.point import Outcome, Point
from torch_fl._core.qp.metric import Diagonal
from torch_fl._core.types import Bounds, Closure

from ..step.box import solver
from ..step.damping import Damping
from ..step.optimizer import FLOptimizer
from ..step.subproblem import Model, Step


class FLProximal(FLOptimizer):
    """The first-order FL step, for full batches. With no constraints it is SGD.

    Args:
        gain: the share of a violation that one step removes. At 1 this is the SQP step.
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
        step, damping, outcome = first_order_step(self, point, state)
        if point.layout.size:
            damping.predict(step.direction)
        point.space.descend(step.residual, self.param_groups)
        return outcome


def first_order_step(
    optimizer: FLOptimizer, point: Point, state: dict[str, Any]
) -> tuple[Step, Damping, Outcome]:
    """The step that removes `gain` of each violation, in the metric of the learning rates."""
    space, groups = point.space, optimizer.param_groups
    model, lr = Model.at(point, space.box(groups)), space.setting(groups, "lr")
    damping, gain = Damping(point, state, lr), point.gain(groups[0]["gain"])
    demand = gain * point.values
    metric = Diagonal(lr)
    step = Step.standstill(model) if optimizer._is_paused() else solver(model, metric)(demand)
    unmet = step.shortfall != 0
    if (ridge := gain * damping.ridge(step.squares)).any():
        step = solver(model._replace(ridge=ridge), metric)(demand)
        unmet |= np.abs(ridge * step.multipliers) > 0.9 * np.abs(demand)
    return step, damping, Outcome(step.multipliers, model.stationarity(step.residual), unmet)
