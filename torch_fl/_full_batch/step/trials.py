"""The base class of the methods that evaluate trial points before they accept one."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_fl._core.autograd.traceless import buffers_kept
from torch_fl._core.constraints.constraint import Constraints
from torch_fl._core.constraints.evaluation import Evaluation
from torch_fl._core.optimizer.point import Point
from torch_fl._core.parameters.space import Space, first_parameter
from torch_fl._core.randomness import Generators
from torch_fl._core.torch_internals import never_compiled
from torch_fl._core.types import Array, Closure

from .optimizer import FLOptimizer


class Trial(NamedTuple):
    """The objective and the constraints at a trial point."""

    objective: float
    values: Array
    extras: Sequence[Any] = ()  # what the method read from each `backward` call

    def is_finite(self) -> bool:
        return math.isfinite(self.objective) and bool(np.isfinite(self.values).all())


Attempt = Callable[[Tensor], Trial]  # moves the parameters to x, and evaluates the problem there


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
        trial_calls = self._run.scratch.get("trial_calls")
        if trial_calls is None:
            super().backward(loss, ineq=ineq, eq=eq, scaler=scaler)
            return
        space = self._run.recorder.space(self.param_groups)
        evaluation = self._check(loss, ineq, eq, space)
        trial_calls.append(self._read(evaluation, space))

    def _read(self, evaluation: Evaluation, space: Space) -> Point:
        """Return the values of one `backward` call at a trial point, with no derivatives."""
        return Point.of(evaluation, space, np.zeros(evaluation.layout.size))

    def _evaluate(self, closure: Closure | None) -> tuple[Any, Point]:
        # Each trial point is to see the dropout masks and the samples that this one does.
        generators = Generators([first_parameter(self.param_groups).device])
        self._run.scratch["repeat_draws"] = partial(generators.restore, generators.state())
        loss, point = super()._evaluate(closure)
        if closure is not None and not point.calls:
            point.objective = self._plain_loss(loss)
        return loss, point

    def _require(self, closure: Closure | None) -> Closure:
        """Return the closure, or raise ValueError if there is none."""
        if closure is None:
            raise ValueError(
                f"{type(self).__name__} checks trial points, so it needs step(closure), with a "
                "closure that zeroes the gradients, calls optimizer.backward and returns the loss. "
                "A GradScaler passes no closure: use bf16 autocast, or FLProximal or FLAdam."
            )
        return closure

    @contextmanager
    def _trying(self, point: Point, closure: Closure) -> Iterator[Attempt]:
        """Yield a function that moves the parameters to x and evaluates the closure there.

        Afterwards the gradients and the model's buffers are as before. The parameters stay where
        they were last put, unless there is an error, which undoes every move.
        """
        space = point.space
        scratch = self._run.scratch
        start = space.position()
        grads = [param.grad for param in space.params]

        def attempt(x: Tensor) -> Trial:
            space.assign(x)
            calls: list[Point] = []
            scratch["trial_calls"] = calls
            scratch["repeat_draws"]()
            for param in space.params:
                param.grad = None
            with torch.enable_grad():
                loss = closure()
            if not point.calls:
                return Trial(self._plain_loss(loss), point.values)
            return self._sum_calls(point, calls)

        try:
            with buffers_kept(lambda: closure):
                yield attempt
        except BaseException:
            space.assign(start)
            raise
        finally:
            scratch.pop("trial_calls", None)
            for param, grad in zip(space.params, grads, strict=True):
                param.grad = grad

    def _sum_calls(self, point: Point, calls: list[Point]) -> Trial:
        """Return the sum of a trial's `backward` calls, which must match those behind `point`."""
        if len(calls) == point.calls:
            total = reduce(Point.plus, calls)
            if total.layout.blocks == point.layout.blocks:
                return Trial(total.objective, total.values, total.extras)
        raise ValueError(
            f"{type(self).__name__} needs a closure that evaluates the whole problem, with the "
            "same constraints each time. For gradient accumulation, loop inside the closure."
        )

    def _plain_loss(self, loss: Any) -> float:
        """Return the objective from a closure that calls `loss.backward()` itself."""
        if loss is None:
            raise ValueError("The closure must return the loss, or call optimizer.backward.")
        value = float(loss.detach() if isinstance(loss, Tensor) else loss)
        return self._run.recorder.replicas.mean(value, first_parameter(self.param_groups).device)
