"""What the full-batch optimizers share: `backward`, `step`, and the rows between them."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_fl._core.constraints.constraint import Constraints
from torch_fl._core.constraints.evaluation import Evaluation
from torch_fl._core.constraints.layout import gradient_fault
from torch_fl._core.optimizer.base import ConstrainedOptimizer, warn_of_no_gradients
from torch_fl._core.optimizer.memory import Need, check_fits
from torch_fl._core.optimizer.point import Outcome, Point
from torch_fl._core.optimizer.report import Report, Status
from torch_fl._core.optimizer.run import Run
from torch_fl._core.parameters.replicas import ProcessGroup
from torch_fl._core.parameters.space import Space, first_parameter
from torch_fl._core.torch_internals import is_sharded, local, never_compiled
from torch_fl._core.types import Array, Closure, Indices, NonFiniteError

from .held_point import HeldPoint

# What a step holds at its peak, in multiples of each matrix.
_JACOBIAN_COPIES = 1.5
_GRAM_COPIES = 8


class ExactRun(Run):
    def __init__(self, process_group: ProcessGroup) -> None:
        super().__init__(process_group)
        self.held = HeldPoint()
        self.scratch: dict[str, Any] = {}  # a method's; never saved

    def forget(self) -> None:
        self.held.clear()


class FLOptimizer(ConstrainedOptimizer):
    """Each optimizer runs the backward pass itself, and then steps as torch's do."""

    _run_class = ExactRun
    _run: ExactRun

    @never_compiled
    def backward(
        self,
        loss: Tensor,
        *,
        ineq: Constraints = None,
        eq: Constraints = None,
        scaler: torch.amp.GradScaler | None = None,
    ) -> None:
        """Add the Lagrangian's gradient to `.grad`, and keep the constraints for `step`.

        Args:
            loss: a scalar. Do not scale it yourself for a `GradScaler`.
            ineq: to be at most 0. A tensor of any shape, a `Constraint`, a list of these, or a
                dict from names to these.
            eq: to be 0, in the same forms.
            scaler: the `GradScaler`, if there is one.
        """
        run = self._run
        earlier = run.held.current()
        run.held.clear()
        try:
            space = earlier.space if earlier else run.recorder.space(self.param_groups)
            point = self._record(self._check(loss, ineq, eq, space), space, earlier, scaler)
            # A scaler that finds an overflow does not call `step`.
            is_scaled = scaler is not None and scaler.is_enabled()
            if point.skipped or (is_scaled and not math.isfinite(space.norm(space.gradients()))):
                run.last = Report(Status.SKIPPED)
            earlier = point if earlier is None else earlier.plus(point)
        finally:
            if earlier is not None:
                run.held.hold(earlier)

    @never_compiled
    def step(self, closure: Closure | None = None) -> Any:
        """Take one step. A closure zeroes the gradients, calls `backward` and returns the loss."""
        run = self._run
        loss, point = self._evaluate(closure)
        space = point.space
        if point.layout.names:
            run.recorder.replicas.reconcile(space)
        if not (point.skipped or any(p.grad is not None for p in space.params)):
            warn_of_no_gradients()
            point.skipped = True
        point.gradient_norm = space.norm(space.gradients())
        if not (point.skipped or math.isfinite(point.gradient_norm)):
            if self._setting("nonfinite") == "raise":
                raise gradient_fault(point.layout.names)
            point.skipped = True
        if point.skipped:
            run.last = Report(Status.SKIPPED)
            return loss
        state = dict(run.method_state(space))
        with torch.no_grad():
            outcome = self._update(point, state, closure)
            self._keep_in_bounds(self.param_groups)
            if outcome.unmet is not None and outcome.unmet.any() and point.is_met_within_rounding():
                outcome = outcome._replace(unmet=None)
        self._finish_step(space)
        run.history.trainable, run.history.method = space.trainable, state
        run.commit(space.eps, point.layout, point.objective, point.values, point.observed, outcome)
        return loss

    def _update(self, point: Point, state: dict[str, Any], closure: Closure | None) -> Outcome:
        """Move the parameters. `state` is the method's own, and is kept only on success."""
        raise NotImplementedError

    def _check(self, loss: Tensor, ineq: Constraints, eq: Constraints, space: Space) -> Evaluation:
        run = self._run
        evaluation = run.recorder.check(loss, ineq, eq, space, run.history, exact=True)
        evaluation.read()
        return evaluation

    def _record(
        self,
        evaluation: Evaluation,
        space: Space,
        earlier: Point | None,
        scaler: torch.amp.GradScaler | None,
    ) -> Point:
        """Do one call's autograd work. Nothing reaches `.grad` if the call is refused."""
        if earlier is not None:
            earlier.layout.union(evaluation.layout)  # which refuses what cannot be added up
        scale = 1.0 if scaler is None else float(scaler.scale(space.no_rows.new_ones(())))
        point = Point.of(evaluation, space, self._weights(evaluation, earlier, space))
        fault, overflow = evaluation.fault(), False
        if fault is None:
            try:
                self._differentiate(evaluation, point, scale)
            except NonFiniteError:
                overflow = scaler is not None and scaler.is_enabled()
                if not (overflow or self._setting("nonfinite") == "skip"):
                    raise
                point.skipped = True
        elif self._setting("nonfinite") == "skip":
            point.skipped = True
        else:
            raise fault
        self._backpropagate(evaluation, point, scale)
        for grad in space.gradients() if overflow else ():
            local(grad).mul_(math.nan)  # a GradScaler looks only here
        return point

    def _backpropagate(self, evaluation: Evaluation, point: Point, scale: float) -> None:
        weights = evaluation.on_rows(point.weights)
        self._run.recorder.backpropagate(evaluation, weights, point.space, scale)

    def _weights(self, evaluation: Evaluation, earlier: Point | None, space: Space) -> Array:
        """The multipliers with which the constraints enter `.grad`."""
        return self._run.history.recall(evaluation.layout, "multiplier")

    def _differentiate(self, evaluation: Evaluation, point: Point, scale: float) -> None:
        """Put into `point` what the method needs from the graph: by default, every row."""
        self._check_gram_size(evaluation, point.space)
        self._take_rows(evaluation, point, np.arange(evaluation.layout.row_count), scale)

    def _take_rows(self, evaluation: Evaluation, point: Point, ids: Indices, scale: float) -> None:
        if len(ids):
            self._check_size(_jacobian_need(evaluation, point.space), point.space)
            point.row_ids = ids
            point.rows, point.eps = self._run.recorder.rows(evaluation, ids, point.space, scale)

    def _check_gram_size(self, evaluation: Evaluation, space: Space) -> None:
        layout = evaluation.layout
        size = 8 * layout.size**2
        what = f"The {layout.size} x {layout.size} Gram matrix of {layout.names}"
        jacobian = _jacobian_need(evaluation, space)
        self._check_size(jacobian, space)
        self._check_size(Need(what, size, _GRAM_COPIES * size + jacobian.peak), space)

    def _check_size(self, need: Need, space: Space) -> None:
        remedy = (
            "Merge constraints or let them share rows with Constraint.linear, freeze parameters, "
            "or use AugPDG or FLAdam, which keep no Jacobian."
        )
        check_fits(need, self._setting("memory_limit"), space.device, remedy)

    def _evaluate(self, closure: Closure | None) -> tuple[Any, Point]:
        loss = None
        if closure is not None:
            with torch.enable_grad():
                loss = closure()
        run = self._run
        return loss, run.held.take() or Point.unconstrained(run.recorder.space(self.param_groups))

    def _refuse_shards(self) -> None:
        if is_sharded(first_parameter(self.param_groups)):
            raise ValueError(
                f"{type(self).__name__} couples all parameters, so it cannot work on FSDP shards. "
                "Use DistributedDataParallel, or FLProximal or FLAdam."
            )

    def _is_paused(self) -> bool:
        return not any(group["lr"] for group in self.param_groups)


def _jacobian_need(evaluation: Evaluation, space: Space) -> Need:
    rows = evaluation.layout.row_count
    columns = space.whole_size // space.shard_count
    size = rows * columns * space.dtype.itemsize
    what = f"The {rows} x {columns} Jacobian of {evaluation.layout.names}"
    return Need(what, size, int(_JACOBIAN_COPIES * size))
