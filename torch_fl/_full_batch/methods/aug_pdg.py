"""Aug-PDG: the augmented primal-dual gradient method of Meng and Li, equation (7)."""

from typing import Any, Unpack

import numpy as np
from torch.optim.optimizer import ParamsT

from torch_fl._core.constraints.evaluation import Evaluation
from torch_fl._core.optimizer.base import Options
from torch_fl._core.optimizer.point import Outcome, Point
from torch_fl._core.parameters.space import Space
from torch_fl._core.types import Array, Bounds, Closure

from ..step import standstill
from ..step.optimizer import FLOptimizer
from ..step.subproblem import Model


class AugPDG(FLOptimizer):
    """One backward pass a step and no Jacobian, at the price of two numbers to tune.

    Args:
        lr: the step of the parameters and of the multipliers; at most `rho`.
        rho: the penalty.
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
        self._dual_rate()

    def _weights(self, evaluation: Evaluation, earlier: Point | None, space: Space) -> Array:
        """a = [ρh + λ]₊"""
        layout = evaluation.layout
        if earlier is not None and (repeated := set(layout.names) & set(earlier.layout.names)):
            raise ValueError(
                f"AugPDG cannot accumulate {sorted(repeated)} over several backward calls: its "
                "gradient depends on the whole value. Sum it first, or use FLProximal or FLAdam."
            )
        pushed = (
            super()._weights(evaluation, earlier, space) + self._setting("rho") * evaluation.values
        )
        return layout.project(pushed)

    def _differentiate(self, evaluation: Evaluation, point: Point, scale: float) -> None:
        pass

    def _update(self, point: Point, state: dict[str, Any], closure: Closure | None) -> Outcome:
        space, rate = point.space, self._dual_rate()
        size = max(point.gradient_norm, np.abs(point.weights).max(initial=0))
        if size > 1e15 * state.setdefault("first_size", max(float(size), 1.0)):
            raise ValueError(
                f"AugPDG has diverged: its gradient or multipliers grew to {size:.1e}. Start again "
                "with a lower lr, or nearer to the solution."
            )
        model = Model.at(point, space.box(self.param_groups))
        stationarity = model.stationarity(model.gradient)
        space.descend(model.gradient, self.param_groups)
        multipliers = self._run.history.recall(point.layout, "multiplier")
        multipliers += rate * (point.weights - multipliers)
        unmet = standstill.unmet(point, multipliers, state)
        return Outcome(multipliers, stationarity, unmet)

    def _dual_rate(self) -> float:
        lr, rho = max(float(group["lr"]) for group in self.param_groups), self._setting("rho")
        if lr > rho:
            raise ValueError(f"AugPDG needs lr <= rho, but lr={lr} and rho={rho}. Lower lr.")
        return lr / rho
