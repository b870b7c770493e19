"""FL-Newton: T is an inverse Hessian."""

from typing import Any, Literal, Unpack

import torch
from torch.optim.optimizer import ParamsT

from torch_fl._core.constraints.evaluation import Evaluation
from torch_fl._core.optimizer.base import Options
from torch_fl._core.optimizer.memory import Need, check_fits
from torch_fl._core.optimizer.point import Outcome, Point
from torch_fl._core.parameters.space import first_parameter
from torch_fl._core.qp.metric import Dense
from torch_fl._core.types import Bounds, Closure

from ..step import hessian
from ..step.box import solver
from ..step.line_search import Search
from ..step.subproblem import Model
from ..step.trials import TrialOptimizer

_COPIES = 8  # of the Hessian that a step holds at its peak


class FLNewton(TrialOptimizer):
    """For small smooth problems. `step(closure)` searches along the step; `step()` takes it whole.

    Args:
        hessian: "lagrangian" converges quadratically; "objective" is the FL paper's choice.
        bounds: `(lower, upper)` for the parameters themselves.
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float = 1.0,
        hessian: Literal["lagrangian", "objective"] = "lagrangian",
        *,
        bounds: Bounds = None,
        **options: Unpack[Options],
    ) -> None:
        super().__init__(params, {"lr": lr, "hessian": hessian, "bounds": bounds}, **options)
        self._refuse_shards()
        self._check_hessian_size()

    def _check_hessian_size(self) -> None:
        n = sum(p.numel() for g in self.param_groups for p in g["params"] if p.requires_grad)
        size = _COPIES * 8 * n * n
        is_bounded = any(group.get("bounds") is not None for group in self.param_groups)
        # Each bound joins the step's system as one more constraint.
        peak = 3 * size if is_bounded else size
        check_fits(
            Need(f"A step on the dense Hessian of {n:,} parameters", size, peak),
            self._setting("memory_limit"),
            first_parameter(self.param_groups).device,
            "Use FLQuasiNewton, which keeps no Hessian of that size.",
        )

    def _differentiate(self, evaluation: Evaluation, point: Point, scale: float) -> None:
        self._check_hessian_size()
        super()._differentiate(evaluation, point, scale)
        weights = point.weights * (self._setting("hessian") == "lagrangian")
        point.extras.append(hessian.dense(self._run.recorder, evaluation, weights, point.space))

    def _update(self, point: Point, state: dict[str, Any], closure: Closure | None) -> Outcome:
        space = point.space
        box, lr = space.box(self.param_groups), space.setting(self.param_groups, "lr")
        model = Model.at(point, box)
        if self._is_paused():
            return Outcome(point.weights, model.stationarity(model.gradient))
        if len(point.extras) < max(point.calls, 1):
            raise ValueError("FLNewton takes its Hessian in optimizer.backward(loss): call that.")
        curvature = sum(point.extras[1:], point.extras[0])
        root, model = hessian.convexified(curvature, model, point.values)
        metric = Dense(root * lr.sqrt().reshape(-1, 1))
        if closure is None:
            step = solver(model, metric)(point.gain(1.0) * point.values)
            space.assign(space.position() + step.direction)
            return Outcome(step.multipliers, model.stationarity(step.residual), step.shortfall != 0)

        def steepest() -> Dense:
            size = max(float(curvature.abs().max()), 1.0)
            return Dense(torch.eye(len(root)).to(root) * (lr / size).sqrt())

        with self._trying(point, closure) as attempt:
            return Search(point, model, attempt, box, state).run([lambda: metric, steepest])
