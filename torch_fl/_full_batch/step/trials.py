"""The base of methods that try points before they settle on one."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils.checkpoint import get_device_states, set_device_states

from torch_fl._core.autograd.traceless import buffers_kept
from torch_fl._core.constraints.constraint import Constraints
from torch_fl._core.constraints.evaluation import Evaluation
from torch_fl._core.optimizer.point import Point
from torch_fl._core.parameters.space import Space, first_parameter
from torch_fl._core.torch_internals import never_compiled
from torch_fl._core.types import Array, Closure

from .optimizer import FLOptimizer


class Trial(NamedTuple):
    objective: float
    values: Array
    extras: Sequence[Any] = ()  # as in `Point`

    def is_finite(self) -> bool:
        return math.isfinite(self.objective) and bool(np.isfinite(self.values).all())


Attempt = Callable[[Tensor], Trial]


class TrialOptimizer(FLOptimizer):
    """At a trial point the closure runs as usual, but `backward` only reads the values."""

    @never_compiled
    def backward(
        self,
        loss: Tensor,
        *,
        ineq: Constraints = None,
        eq: Constraints = None,
        scaler: torch.amp.GradScaler | None = None,
    ) -> None:
        run = self._run
        if (readings := run.scratch.get("readings")) is None:
            return super().backward(loss, ineq=ineq, eq=eq, scaler=scaler)
        space = run.recorder.space(self.param_groups)
        readings.append(self._read(self._check(loss, ineq, eq, space), space))

    def _read(self, evaluation: Evaluation, space: Space) -> Point:
        return Point.of(evaluation, space, np.zeros(evaluation.layout.size))

    def _evaluate(self, closure: Closure | None) -> tuple[Any, Point]:
        first = first_parameter(self.param_groups)
        self._run.scratch["random"] = torch.get_rng_state(), get_device_states(first)
        loss, point = super()._evaluate(closure)
        if closure is not None and not point.calls:
            point.objective = self._plain_loss(loss)
        return loss, point

    def _require(self, closure: Closure | None) -> Closure:
        if closure is None:
            raise ValueError(
                f"{type(self).__name__} checks trial points, so it needs step(closure), with a "
                "closure that zeroes the gradients, calls optimizer.backward and returns the loss. "
                "A GradScaler passes no closure: use bf16 autocast, or FLProximal or FLAdam."
            )
        return closure

    @contextmanager
    def _trying(self, point: Point, closure: Closure) -> Iterator[Attempt]:
        """Yield a function that moves to a point and evaluates it. An error undoes every move."""
        space, scratch = point.space, self._run.scratch
        start, grads = space.position(), [p.grad for p in space.params]

        def attempt(x: Tensor) -> Trial:
            space.assign(x)
            readings: list[Point] = []
            scratch["readings"] = readings
            cpu, devices = scratch["random"]  # the same dropout masks at every point
            torch.set_rng_state(cpu)
            if devices[0]:
                set_device_states(*devices, device_type=space.device.type)
            for p in space.params:
                p.grad = None
            with torch.enable_grad():
                loss = closure()
            return (
                self._total(point, readings)
                if point.calls
                else Trial(self._plain_loss(loss), point.values)
            )

        try:
            with buffers_kept(lambda: closure):
                yield attempt
        except BaseException:
            space.assign(start)
            raise
        finally:
            scratch.pop("readings", None)
            for p, grad in zip(space.params, grads, strict=True):
                p.grad = grad

    def _total(self, point: Point, readings: list[Point]) -> Trial:
        if len(readings) == point.calls:
            total, *rest = readings
            for reading in rest:
                total = total.plus(reading)
            if total.layout.blocks == point.layout.blocks:
                return Trial(total.objective, total.values, total.extras)
        raise ValueError(
            f"{type(self).__name__} needs a closure that evaluates the whole problem, with the "
            "same constraints each time. For gradient accumulation, loop inside the closure."
        )

    def _plain_loss(self, loss: Any) -> float:
        """The objective of a closure that calls `loss.backward()` itself."""
        if loss is None:
            raise ValueError("The closure must return the loss, or call optimizer.backward.")
        value = torch.as_tensor(loss, dtype=torch.float64).detach().clone()
        return float(self._run.recorder.replicas.average_(value))
