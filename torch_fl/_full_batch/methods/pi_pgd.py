"""PI-PGD: proximal gradient dynamics, with a PI controller for the multipliers."""

import math
from typing import Any, Unpack

import numpy as np
import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from torch_fl._core.autograd import tangent
from torch_fl._core.autograd.graph import Survey
from torch_fl._core.autograd.traceless import buffers_kept
from torch_fl._core.constraints.evaluation import Evaluation
from torch_fl._core.optimizer.base import Options
from torch_fl._core.optimizer.point import Outcome, Point
from torch_fl._core.parameters import settings
from torch_fl._core.types import Array, Bounds, Closure, to_host
from torch_fl.prox import Prox

from ..step import standstill
from ..step.optimizer import FLOptimizer


class PIPGD(FLOptimizer):
    """For an objective with a non-smooth term g. Euler steps of size `lr` on

        ẋ = −x + prox(x − γ(∇f + Jᵀλ), γ),    λ̇ = kp J ẋ + ki h.

    Args:
        gamma: γ, below 2 over the Lipschitz constant of ∇f.
        prox: g's proximal operator, from `torch_fl.prox` or your own. Each group may have its own.
        bounds: `(lower, upper)` for the parameters themselves. The prox must be elementwise.
    """

    _unsaved = ("prox",)  # code, which `weights_only=True` would refuse

    def __init__(
        self,
        params: ParamsT,
        lr: float,
        gamma: float,
        kp: float,
        ki: float,
        prox: Prox | None = None,
        *,
        bounds: Bounds = None,
        **options: Unpack[Options],
    ) -> None:
        defaults = {"lr": lr, "gamma": gamma, "kp": kp, "ki": ki, "prox": prox}
        super().__init__(params, defaults | settings.if_given(bounds=bounds), **options)

    def _differentiate(self, evaluation: Evaluation, point: Point, scale: float) -> None:
        if not (self._setting("kp") and evaluation.observed.any()):
            return
        product = None
        if scale == 1:  # unscaled fp16 tangents would underflow
            with torch.enable_grad(), buffers_kept(lambda: Survey(evaluation.sources).replays()):
                known = self._run.recorder.twice_differentiable
                product = tangent.attempt(evaluation, point.space, known)
        if product is None:
            self._take_rows(evaluation, point, np.arange(evaluation.layout.row_count), scale)
        else:
            point.extras.append(product)

    def _update(self, point: Point, state: dict[str, Any], closure: Closure | None) -> Outcome:
        space, layout, groups = point.space, point.layout, self.param_groups
        gamma, kp, ki = map(self._setting, ("gamma", "kp", "ki"))
        x = space.position()
        shifted = x - gamma * space.gradient()
        target = self._prox(point, shifted)
        velocity = target - x

        # An inequality is h + s = 0, with a slack s that its own prox keeps at or above 0.
        slack = self._run.history.recall(layout, "slack", np.nan)
        slack = np.where(np.isnan(slack), np.maximum(-point.values, 0), slack) * ~layout.equality
        slack_velocity = (np.maximum(slack - gamma * point.weights, 0) - slack) * ~layout.equality
        change = self._jacobian_times(point, velocity) + slack_velocity
        rate = max(float(group["lr"]) for group in groups)
        lr = space.setting(groups, "lr")
        multipliers = point.weights + rate * (kp * change + ki * (point.values + slack))

        moved = x + lr * velocity
        # Steps below 1 approach a zero of the prox geometrically, and would never reach it.
        negligible = moved.abs() <= 1e-6 * space.norm([shifted]) / math.sqrt(space.whole_size)
        space.assign(moved.masked_fill_((target == 0) & negligible & (lr > 0), 0))
        speed = np.hypot(space.norm([velocity]), np.linalg.norm(slack_velocity * point.observed))
        unmet = standstill.unmet(point, multipliers, state)
        kept = {"slack": slack + rate * slack_velocity}
        return Outcome(multipliers, float(speed / gamma), unmet, kept=kept)

    def _prox(self, point: Point, shifted: Tensor) -> Tensor:
        space, results = point.space, []
        operators = space.per_parameter(self.param_groups, "prox")
        box = space.box(self.param_groups)
        for (_, part), prox in zip(space.split(shifted), operators, strict=True):
            if (space.sharded or box) and not getattr(prox, "elementwise", prox is None):
                raise ValueError("Bounds and shards need a prox with `elementwise = True`.")
            result = part if prox is None else prox(part.clone(), self._setting("gamma"))
            if getattr(result, "shape", None) != part.shape or not result.isfinite().all():
                raise ValueError(
                    f"prox={prox!r} must return a finite tensor of shape {tuple(part.shape)}."
                )
            results.append(result)
        target = space.flatten(results)
        return target if box is None else target.clamp_(*box)

    def _jacobian_times(self, point: Point, velocity: Tensor) -> Array:
        """J ẋ, where groups with a lower lr move in proportion."""
        lr = point.space.setting(self.param_groups, "lr")
        if lr.dim():
            velocity = velocity * lr / lr.max()
        product: Array = np.zeros(point.layout.size)
        for part in point.extras:
            product[point.layout.locate(part.layout)[0]] += part.times(velocity)
        if point.extras:
            on_device = torch.from_numpy(product).to(velocity.device)
            product = to_host(self._run.recorder.replicas.average_(on_device))
        if len(point.rows):
            product += point.jacobian.times(velocity)
        return product
