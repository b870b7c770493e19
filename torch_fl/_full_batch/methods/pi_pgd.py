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
from torch_fl._core.devices import to_host
from torch_fl._core.optimizer.base import Options
from torch_fl._core.optimizer.point import Outcome, Point
from torch_fl._core.parameters import settings
from torch_fl._core.parameters.space import Space
from torch_fl._core.types import Array, Bounds, Closure
from torch_fl.prox import Prox

from ..step.box import clamped
from ..step.infeasibility import detect_windup
from ..step.optimizer import FLOptimizer, largest_lr

_NEGLIGIBLE = 1e-6  # as a share of the root mean square of the prox's input


class PIPGD(FLOptimizer):
    """For an objective with a non-smooth term g.

    For the smooth term f and the constraints h, whose Jacobian is J, it takes Euler steps on

        ẋ = −x + prox(x − γ(∇f + Jᵀλ), γ)
        λ̇ = kp J ẋ + ki h

    These are the dynamics of *Proximal Gradient Dynamics and Feedback Control for
    Equality-Constrained Composite Optimization*. As in its Remark 5, an inequality becomes the
    equality h + s = 0, with a slack variable s ≥ 0.

    Args:
        lr: the size of the Euler steps.
        gamma: γ, below 2 over the Lipschitz constant of ∇f.
        kp: the multipliers' proportional gain.
        ki: the multipliers' integral gain.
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
        """Prepare the product J ẋ: by a double backward pass if possible, or else from J's rows."""
        if not (self._setting("kp") and evaluation.observed.any()):
            return
        product = None
        # Under a scaler the product would run unscaled in float16, and underflow.
        if scale == 1:
            with torch.enable_grad(), buffers_kept(lambda: Survey(evaluation.sources).replays()):
                twice_differentiable = self._run.recorder.twice_differentiable
                product = tangent.attempt(evaluation, point.space, twice_differentiable)
        if product is None:
            self._take_jacobian(evaluation, point, scale)
        else:
            point.extras.append(product)

    def _update(self, point: Point, state: dict[str, Any], closure: Closure | None) -> Outcome:
        space = point.space
        groups = self.param_groups
        gamma = self._setting("gamma")
        kp = self._setting("kp")
        ki = self._setting("ki")
        lr = space.setting(groups, "lr")
        time_step = largest_lr(groups)  # of the multipliers and the slacks

        x = space.position()
        gradient_step = x - gamma * space.gradient()
        proximal_point = self._prox(space, gradient_step)
        x_dot = proximal_point - x

        # The slacks follow the same dynamics, and their prox clips at 0.
        is_inequality = ~point.layout.equality
        slack = self._last_slack(point) * is_inequality
        slack_dot = (np.maximum(slack - gamma * point.weights, 0) - slack) * is_inequality

        h = point.values + slack
        h_dot = self._jacobian_times(point, x_dot, lr) + slack_dot
        multipliers_dot = kp * h_dot + ki * h

        next_x = x + lr * x_dot
        next_slack = slack + time_step * slack_dot
        multipliers = point.weights + time_step * multipliers_dot

        # Steps below 1 approach a zero of the prox geometrically, and would never reach it.
        threshold = _NEGLIGIBLE * space.norm([gradient_step]) / math.sqrt(space.whole_size)
        is_zero = (proximal_point == 0) & (next_x.abs() <= threshold) & (lr > 0)
        space.assign(next_x.masked_fill_(is_zero, 0))

        speed = np.hypot(space.norm([x_dot]), np.linalg.norm(slack_dot * point.observed))
        stationarity = float(speed / gamma)
        unmet = detect_windup(point, multipliers, state)
        return Outcome(multipliers, stationarity, unmet, kept={"slack": next_slack})

    def _last_slack(self, point: Point) -> Array:
        """Return the slacks of the last step. A new one starts where h + s is nearest to 0."""
        slack = self._run.history.recall(point.layout, "slack", np.nan)
        return np.where(np.isnan(slack), np.maximum(-point.values, 0), slack)

    def _prox(self, space: Space, vector: Tensor) -> Tensor:
        """Return `vector` after each parameter's proximal operator, and within the bounds."""
        gamma = self._setting("gamma")
        box = space.box(self.param_groups)
        must_be_elementwise = space.sharded or box is not None
        operators = space.per_parameter(self.param_groups, "prox")

        results = []
        for (_, part), prox in zip(space.split(vector), operators, strict=True):
            is_elementwise = prox is None or getattr(prox, "elementwise", False)
            if must_be_elementwise and not is_elementwise:
                raise ValueError("Bounds and shards need a prox with `elementwise = True`.")
            result = part if prox is None else prox(part.clone(), gamma)
            if getattr(result, "shape", None) != part.shape or not result.isfinite().all():
                raise ValueError(
                    f"prox={prox!r} must return a finite tensor of shape {tuple(part.shape)}."
                )
            results.append(result)
        return clamped(space.flatten(results), box)

    def _jacobian_times(self, point: Point, x_dot: Tensor, lr: Tensor) -> Array:
        """Return J ẋ, where a group with a lower learning rate moves slower in proportion."""
        if lr.dim():
            x_dot = x_dot * lr / lr.max()

        # Each `backward` call left either a product in `extras`, or its rows.
        total: Array = np.zeros(point.layout.size)
        for product in point.extras:
            entries, _ = point.layout.locate(product.layout)
            total[entries] += product.times(x_dot)
        if point.extras:
            on_device = torch.from_numpy(total).to(x_dot.device)
            total = to_host(self._run.recorder.replicas.average_(on_device))
        if len(point.rows):
            total += point.jacobian.times(x_dot)
        return total
