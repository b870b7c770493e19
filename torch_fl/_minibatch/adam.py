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
from torch_fl._core.parameters.space import any_gradient, first_parameter
from torch_fl._core.torch_internals import local, never_compiled
from torch_fl._core.types import Bounds, Closure

from . import moments
from .driver.driver import Driver
from .driver.optimizers import divide_gradient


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
        defaults: dict[str, Any] = {
            "lr": lr,
            "betas": betas,
            "eps": eps,
            "weight_decay": weight_decay,
            "gain": gain,
        }
        defaults |= if_given(
            probes=None if probes == "auto" else probes,
            bounds=bounds,
            amsgrad=amsgrad or None,
            maximize=maximize or None,
            decoupled_weight_decay=None if decoupled_weight_decay else decoupled_weight_decay,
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

        On the CPU it raises at once for a NaN. On an accelerator that would wait, so `step` does.

        Args:
            loss: a scalar. Do not scale it yourself for a `GradScaler`.
            ineq: to be at most 0. A tensor of any shape, a `Constraint`, a list of these, or a
                dict from names to these.
            eq: to be 0, in the same forms.
            scaler: the `GradScaler`, if there is one.
        """
        if self._is_on_the_cpu():
            self._checked_backward(loss, ineq, eq, scaler)
            return
        groups = self.param_groups
        with torch.enable_grad():
            scalar, _ = self._run.call(groups, groups[0], loss, ineq, eq, is_averaged=False)
            (scalar if scaler is None else scaler.scale(scalar)).backward()

    def zero_grad(self, set_to_none: bool = True) -> None:
        if self._run.pending is not None and not self._is_on_the_cpu():
            self._run.drop(self._run.pending)  # nothing has looked at its numbers yet
        super().zero_grad(set_to_none)

    def _is_on_the_cpu(self) -> bool:
        return first_parameter(self.param_groups).is_cpu

    def _checked_backward(
        self, loss: Tensor, ineq: Constraints, eq: Constraints, scaler: torch.amp.GradScaler | None
    ) -> None:
        driver = self._run
        groups = self.param_groups
        is_strict = self._setting("nonfinite") == "raise"
        is_scaled = scaler is not None and scaler.is_enabled()
        loss_scale = scaler.get_scale() if scaler is not None else 1.0
        with torch.enable_grad():
            scalar, evaluation = driver.call(
                groups, groups[0], loss, ineq, eq, is_averaged=False, loss_scale=loss_scale
            )
            if is_strict and any_gradient(groups):
                # A NaN could not be taken out of the earlier gradients again.
                fault = evaluation.fault()
                if fault:
                    raise fault
            if scaler is not None:
                scalar = scaler.scale(scalar)
            scalar.backward()
        self._check_finite(evaluation.names, is_strict, is_scaled)

    def _check_finite(self, names: list[str], is_strict: bool, is_scaled: bool) -> None:
        """After a backward pass with a NaN or inf, raise or mark the step to be skipped."""
        step, readout = self._run.read(self.param_groups)
        fault = step.fault(readout, with_the_loss=True)
        has_overflowed = readout.has_probe_overflowed
        if is_strict and (fault or (has_overflowed and not is_scaled)):
            self.zero_grad()
            raise fault or gradient_fault(names)
        if fault or has_overflowed:
            step.is_spoilt = True
        if has_overflowed and is_scaled:
            for grad in step.space.gradients():
                local(grad).mul_(math.nan)  # a GradScaler looks only here
        if step.is_spoilt or (is_scaled and not math.isfinite(readout.grad_norm)):
            self._run.last = Report(Status.SKIPPED)  # a scaler that finds it does not call `step`

    @never_compiled
    def step(self, closure: Closure | None = None) -> Any:
        """Take one step. A closure zeroes the gradients, calls `backward` and returns the loss."""
        with torch.enable_grad():
            loss = None if closure is None else closure()
        driver = self._run
        groups = self.param_groups
        if driver.before_update(groups, groups[0]):
            divide_gradient(self, driver.divisor)
            # This step is not measured, as Adam is known to move a parameter by about lr.
            with torch.no_grad():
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
        saved_groups = state_dict["param_groups"]
        is_from_adam = all({"betas", "amsgrad"} <= group.keys() for group in saved_groups)
        if not is_from_adam:
            return super()._adopted(state_dict)
        return moments.adopted(state_dict, self.param_groups)
