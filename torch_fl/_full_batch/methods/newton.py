"""FL-Newton: the FL step whose metric is an inverse Hessian."""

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

from ..step.box import step_solver
from ..step.hessian import convexified
from ..step.line_search import SQPLineSearch
from ..step.optimizer import is_paused
from ..step.second_derivatives import lagrangian_hessian
from ..step.subproblem import Subproblem
from ..step.trials import TrialOptimizer

_HESSIAN_COPIES = 8  # that a step holds at its peak


class FLNewton(TrialOptimizer):
    """For small smooth problems. `step(closure)` searches along the step; `step()` takes it whole.

    For the objective f and the constraints h, whose Jacobian is J:

        T  = η B⁻¹,  where B is the Hessian, made positive definite
        λ  = argmin ½ λᵀJTJᵀλ + λᵀ(JT∇f − h),  with λ ≥ 0 for inequalities
        x⁺ = x − T (∇f + Jᵀλ)

    This is equation (14), with the metric of Remark 3, of Zhang, Raghunathan, Shamma and Li,
    *Constrained Optimization From a Control Perspective via Feedback Linearization* (2025).

    Args:
        lr: η.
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

    def _differentiate(self, evaluation: Evaluation, point: Point, scale: float) -> None:
        """Take the Jacobian, and put this call's Hessian into `point.extras`."""
        self._check_hessian_size()
        super()._differentiate(evaluation, point, scale)
        # The objective's Hessian is the Lagrangian's at multipliers of zero.
        multipliers = point.weights * (self._setting("hessian") == "lagrangian")
        hessian = lagrangian_hessian(self._run.recorder, evaluation, multipliers, point.space)
        point.extras.append(hessian)

    def _update(self, point: Point, state: dict[str, Any], closure: Closure | None) -> Outcome:
        space = point.space
        groups = self.param_groups
        box = space.box(groups)
        subproblem = Subproblem.at(point, box)
        if is_paused(groups):
            return subproblem.paused_outcome()
        if len(point.extras) < max(point.calls, 1):
            raise ValueError("FLNewton takes its Hessian in optimizer.backward(loss): call that.")

        lr = space.setting(groups, "lr")
        hessian = sum(point.extras[1:], start=point.extras[0])
        inverse_root, subproblem = convexified(hessian, subproblem, point.values)
        metric = Dense(inverse_root * lr.sqrt().reshape(-1, 1))

        if closure is None:
            demand = point.gain(1.0) * point.values
            step = step_solver(subproblem, metric)(demand)
            space.assign(space.position() + step.direction)
            return subproblem.outcome(step)

        def steepest_descent_metric() -> Dense:
            curvature = max(float(hessian.abs().max()), 1.0)
            identity = torch.eye(len(inverse_root)).to(inverse_root)
            return Dense(identity * (lr / curvature).sqrt())

        with self._trying(point, closure) as attempt:
            search = SQPLineSearch(point, subproblem, attempt, box, state)
            return search.run([lambda: metric, steepest_descent_metric])

    def _check_hessian_size(self) -> None:
        groups = self.param_groups
        params = [param for group in groups for param in group["params"]]
        count = sum(param.numel() for param in params if param.requires_grad)
        size = _HESSIAN_COPIES * torch.float64.itemsize * count**2
        # Each bound joins the step's system as one more constraint.
        has_bounds = any(group.get("bounds") is not None for group in groups)
        peak = 3 * size if has_bounds else size
        check_fits(
            Need(f"A step on the dense Hessian of {count:,} parameters", size, peak),
            self._setting("memory_limit"),
            first_parameter(groups).device,
            "Use FLQuasiNewton, which keeps no Hessian of that size.",
        )
