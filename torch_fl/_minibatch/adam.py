"""FLAdam: Adam on the Lagrangian, with multipliers from a PI law whose gains are measured."""

import math
from typing import Any, Literal, Unpack

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from torch_fl._core.constraints.constraint import Constraints
from torch_fl._core.constraints.layout import gradient_fault
from torch_fl._core.optimizer.base import ConstrainedOptimizer, Options
from torch_fl._core.optimizer.report import Report, Status
from torch_fl._core.parameters.settings import if_given
from torch_fl._core.parameters.space import any_gradient
from torch_fl._core.torch_internals import local, never_compiled
from torch_fl._core.types import Bounds, Closure

from . import moments
from .driver.driver import Driver
from .driver.optimizers import shrink


class FLAdam(ConstrainedOptimizer):
    """torch's Adam, or AdamW, with the law of `Lagrangian` inside.

    Args:
        weight_decay: decoupled, as in AdamW, unless `decoupled_weight_decay` is False.
        gain: how fast violations are asked to fall: at most this share of one in a step.
        probes: whether to take extra backward passes, as in `Lagrangian`.
        bounds: `(lower, upper)` for the parameters themselves.

    The other arguments are those of `torch.optim.Adam`. It refuses `capturable` and
    `differentiable`.
    """

    _run_class = Driver
    _run: Driver

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor = 1e-3,
        betas: tuple[float | Tensor, float | Tensor] = (0.9, 0.999),
        eps: float = 1e-8,
        weight_decay: float = 0,
        amsgrad: bool = False,
        *,
        gain: float = 0.1,
        probes: bool | Literal["auto"] = "auto",
        bounds: Bounds = None,
        maximize: bool = False,
        decoupled_weight_decay: bool = True,
        foreach: bool | None = None,
        fused: bool | None = None,
        capturable: bool = False,
        differentiable: bool = False,
        **options: Unpack[Options],
    ) -> None:
        defaults: dict[str, Any] = {"lr": lr, "betas": betas, "eps": eps}
        defaults |= {"weight_decay": weight_decay, "gain": gain}
        defaults |= if_given(
            probes=None if probes == "auto" else probes,
            bounds=bounds,
            amsgrad=amsgrad or None,
            maximize=maximize or None,
            decoupled_weight_decay=decoupled_weight_decay and None,
            foreach=foreach,
            fused=fused,
            capturable=capturable or None,
            differentiable=differentiable or None,
        )
        super().__init__(params, defaults, **options)

    @never_compiled
    def backward(
        self,
        loss: Tensor,
        *,
        ineq: Constraints = None,
        eq: Constraints = None,
        scaler: torch.amp.GradScaler | None = None,
    ) -> None:
        """Add the Lagrangian's gradient to `.grad`. Several calls before a step add up.

        Args:
            loss: a scalar. Do not scale it yourself for a `GradScaler`.
            ineq: to be at most 0. A tensor of any shape, a `Constraint`, a list of these, or a
                dict from names to these.
            eq: to be 0, in the same forms.
            scaler: the `GradScaler`, if there is one.
        """
        driver, groups = self._run, self.param_groups
        is_strict = self._setting("nonfinite") == "raise"
        is_scaled = scaler is not None and scaler.is_enabled()
        scale = scaler.get_scale() if scaler is not None else 1.0
        with torch.enable_grad():
            scalar, given = driver.call(groups, groups[0], loss, ineq, eq, False, scale)
            # A NaN could not be taken out of earlier gradients again.
            if is_strict and any_gradient(groups) and (fault := given.fault()):
                raise fault
            (scalar if scaler is None else scaler.scale(scalar)).backward()
        calls, reading = driver.read(groups)
        fault = calls.fault(reading, True)
        if is_strict and (fault or (reading.has_overflowed and not is_scaled)):
            self.zero_grad()
            raise fault or gradient_fault(given.names)
        calls.is_spoilt |= bool(fault or reading.has_overflowed)
        for grad in calls.space.gradients() if reading.has_overflowed and is_scaled else ():
            local(grad).mul_(math.nan)  # a GradScaler looks only here
        if calls.is_spoilt or (is_scaled and not math.isfinite(reading.gradient_norm)):
            driver.last = Report(Status.SKIPPED)  # a scaler that finds it does not call `step`

    @never_compiled
    def step(self, closure: Closure | None = None) -> Any:
        """Take one step. A closure zeroes the gradients, calls `backward` and returns the loss."""
        with torch.enable_grad():
            loss = None if closure is None else closure()
        driver, groups = self._run, self.param_groups
        if driver.before_update(groups, groups[0]):
            shrink(self, driver.divisor)
            with torch.no_grad():  # with no ruler, as Adam's stride is known to be 1
                for group in groups:
                    moments.step(group, self.state, may_fuse=bool(driver.history.present))
                self._keep_in_bounds(groups)
            self._finish_step(driver.space(groups))
        return loss

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        # Releases up to 0.4.0 saved this setting. If it stayed, torch.distributed.checkpoint would
        # look for it in newer checkpoints, and refuse them.
        for settings in (self.defaults, *self.param_groups):
            settings.pop("refresh_every", None)

    def _adopted(self, state_dict: dict[str, Any]) -> dict[str, Any]:
        if not all({"betas", "amsgrad"} <= group.keys() for group in state_dict["param_groups"]):
            return super()._adopted(state_dict)
        return moments.adopted(state_dict, self.param_groups)
