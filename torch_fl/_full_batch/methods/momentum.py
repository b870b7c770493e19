"""FL-momentum: the FL-proximal step, taken from a look-ahead point."""

from typing import Any, Unpack

from torch.optim.optimizer import ParamsT

from torch_fl._core.optimizer.base import Options
from torch_fl._core.optimizer.point import Outcome, Point
from torch_fl._core.types import Bounds, Closure

from ..step.damping import Damping
from ..step.optimizer import FLOptimizer
from .proximal import proximal_step


class FLMomentum(FLOptimizer):
    """The accelerated FL step, for full batches. With no constraints it is Nesterov's method.

    With ∇f, J and the multipliers λ of `FLProximal` all taken at the look-ahead point w:

        x⁺ = w − η (∇f + Jᵀλ)
        w⁺ = x⁺ + β (x⁺ − x)

    The parameters hold w, which meets x as the run converges.

    This is equation (18) of Zhang, Raghunathan, Shamma and Li, *Constrained Optimization From a
    Control Perspective via Feedback Linearization* (2025), which misprints a sign and drops an η.

    Args:
        lr: η.
        momentum: β.
        gain: the share of a violation that one step removes.
        bounds: `(lower, upper)` for the parameters themselves.
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float,
        momentum: float = 0.9,
        gain: float = 1.0,
        *,
        bounds: Bounds = None,
        **options: Unpack[Options],
    ) -> None:
        defaults = {"lr": lr, "momentum": momentum, "gain": gain, "bounds": bounds}
        super().__init__(params, defaults, **options)

    def _update(self, point: Point, state: dict[str, Any], closure: Closure | None) -> Outcome:
        space = point.space
        groups = self.param_groups
        lr = space.setting(groups, "lr")
        w = space.position()

        damping = Damping(point, state, lr)
        step, outcome = proximal_step(point, groups, lr, damping)
        direction = step.direction  # x⁺ − w

        has_momentum = (lr > 0) & (not damping.is_on)
        beta = space.setting(groups, "momentum") * has_momentum
        # The state keeps w − x and not x itself, so that the user may load or edit the weights.
        x_change = state.get("lead", 0) + direction  # x⁺ − x
        look_ahead = beta * x_change  # w⁺ − x⁺
        box = space.box(groups)
        if box is not None:
            lower, upper = box
            look_ahead = look_ahead.clamp(lower - w - direction, upper - w - direction)

        move = direction + look_ahead  # w⁺ − w
        damping.predict(move)
        space.assign(w + move)
        state["lead"] = look_ahead
        return outcome
