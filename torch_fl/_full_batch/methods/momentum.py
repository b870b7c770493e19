"""FL-momentum: the FL-proximal step, taken from w = x + β(x − x⁻)."""

from typing import Any, Unpack

from torch.optim.optimizer import ParamsT

from torch_fl._core.optimizer.base import Options
from torch_fl._core.optimizer.point import Outcome, Point
from torch_fl._core.types import Bounds, Closure

from ..step.optimizer import FLOptimizer
from .proximal import first_order_step


class FLMomentum(FLOptimizer):
    """The accelerated FL step, for full batches. With no constraints it is Nesterov's method.

    The parameters hold the look-ahead point w, which meets x as the run converges.

    Args:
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
        space, groups = point.space, self.param_groups
        step, damping, outcome = first_order_step(self, point, state)
        w, box = space.position(), space.box(groups)
        moving = (space.setting(groups, "lr") > 0) & (not damping.is_on)
        # Keeping the lead w − x, and not x itself, respects weights that the user loads or edits.
        lead = space.setting(groups, "momentum") * moving * (state.get("lead", 0) + step.direction)
        if box is not None:
            lead = lead.clamp(box[0] - w - step.direction, box[1] - w - step.direction)
        move = step.direction + lead
        damping.predict(move)
        space.assign(w + move)
        state["lead"] = lead
        return outcome
