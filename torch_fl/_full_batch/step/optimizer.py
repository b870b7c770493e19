"""What the full-batch optimizers share: `backward`, `step`, and the Jacobian between them."""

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
from torch_fl._core.parameters.space import Groups, Space, first_parameter
from torch_fl._core.torch_internals import is_sharded, local, never_compiled
from torch_fl._core.types import Array, Closure, NonFiniteError

from .held_point import HeldPoint

# What a step holds at its peak, in multiples of each matrix.
_JACOBIAN_COPIES = 1.5
_GRAM_COPIES = 8


class FullBatchRun(Run):
    """A run, with the point that waits for the next step."""

    def __init__(self, process_group: ProcessGroup) -> None:
        super().__init__(process_group)
        self.held = HeldPoint()
        self.scratch: dict[str, Any] = {}  # a method's working values, which are never saved

    def forget(self) -> None:
        self.held.clear()


class FLOptimizer(ConstrainedOptimizer):
    """Each optimizer runs the backward pass itself, and then steps as torch's do."""

    # A method implements `_update`. It may also override `_weights`, to put other multipliers
    # into `.grad`, and `_differentiate`, to take more or less than the Jacobian.

    _run_class = FullBatchRun
    _run: FullBatchRun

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
        accumulated = run.held.current()  # the sum of this step's earlier calls
        run.held.clear()
        try:
            space = accumulated.space if accumulated else run.recorder.space(self.param_groups)
            evaluation = self._check(loss, ineq, eq, space)
            point = self._record(evaluation, space, accumulated, scaler)
            # A scaler that finds an overflow does not call `step`, so the report is made here.
            if point.skipped or _has_overflowed(space, scaler):
                run.last = Report(Status.SKIPPED)
            accumulated = point if accumulated is None else accumulated.plus(point)
        finally:
            # A call that is refused leaves the earlier ones in place.
            if accumulated is not None:
                run.held.hold(accumulated)

    @never_compiled
    def step(self, closure: Closure | None = None) -> Any:
        """Take one step. A closure zeroes the gradients, calls `backward` and returns the loss."""
        run = self._run
        loss, point = self._evaluate(closure)
        space = point.space
        if point.layout.names:
            run.recorder.replicas.reconcile(space)
        self._check_gradients(point)
        if point.skipped:
            run.last = Report(Status.SKIPPED)
            return loss

        # The method works on a copy, so that an error leaves its state as it was.
        state = dict(run.method_state(space))
        with torch.no_grad():
            outcome = self._update(point, state, closure)
            self._keep_in_bounds(self.param_groups)
            has_unmet = outcome.unmet is not None and outcome.unmet.any()
            if has_unmet and point.is_met_within_rounding():
                outcome = outcome._replace(unmet=None)

        self._finish_step(space)
        run.history.trainable = space.trainable
        run.history.method = state
        run.commit(space.eps, point.layout, point.objective, point.values, point.observed, outcome)
        return loss

    def _update(self, point: Point, state: dict[str, Any], closure: Closure | None) -> Outcome:
        """Move the parameters, and return the new multipliers with what else the step found.

        Args:
            point: what `backward` recorded at the current parameters.
            state: what the method remembers between steps. Checkpoints save it.
        """
        raise NotImplementedError

    def _weights(self, evaluation: Evaluation, earlier: Point | None, space: Space) -> Array:
        """Return the multipliers with which the constraints enter `.grad`: by default, λ⁻."""
        return self._run.history.recall(evaluation.layout, "multiplier")

    def _differentiate(self, evaluation: Evaluation, point: Point, scale: float) -> None:
        """Put into `point` what the method needs from the graph: by default, the Jacobian.

        Args:
            scale: the `GradScaler`'s factor, or 1.
        """
        self._check_gram_size(evaluation, point.space)
        self._take_jacobian(evaluation, point, scale)

    def _check(self, loss: Tensor, ineq: Constraints, eq: Constraints, space: Space) -> Evaluation:
        """Check the arguments of `backward`, and return them with their values read."""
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
        """Do the autograd work of one `backward` call, and return that call's point.

        Nothing reaches `.grad` if the call is refused.
        """
        if earlier is not None:
            earlier.layout.union(evaluation.layout)  # raises if the calls cannot be added up
        scale = 1.0 if scaler is None else float(scaler.scale(space.no_rows.new_ones(())))
        point = Point.of(evaluation, space, self._weights(evaluation, earlier, space))
        skips_nonfinite = self._setting("nonfinite") == "skip"

        has_overflowed = False
        fault = evaluation.fault()
        if fault is not None:
            if not skips_nonfinite:
                raise fault
            point.skipped = True
        else:
            try:
                self._differentiate(evaluation, point, scale)
            except NonFiniteError:
                has_overflowed = _is_enabled(scaler)
                if not (has_overflowed or skips_nonfinite):
                    raise
                point.skipped = True

        self._backpropagate(evaluation, point, scale)
        if has_overflowed:
            # A GradScaler looks for an overflow only in `.grad`.
            for grad in space.gradients():
                local(grad).mul_(math.nan)
        return point

    def _backpropagate(self, evaluation: Evaluation, point: Point, scale: float) -> None:
        """Add the Lagrangian's gradient, times `scale`, to `.grad`."""
        row_weights = evaluation.on_rows(point.weights)
        self._run.recorder.backpropagate(evaluation, row_weights, point.space, scale)

    def _take_jacobian(self, evaluation: Evaluation, point: Point, scale: float) -> None:
        """Put all the Jacobian's rows into `point`."""
        if not evaluation.layout.row_count:
            return
        space = point.space
        self._check_size(_jacobian_need(evaluation, space), space)
        point.row_ids = np.arange(evaluation.layout.row_count)
        point.rows, point.eps = self._run.recorder.rows(evaluation, point.row_ids, space, scale)

    def _check_gram_size(self, evaluation: Evaluation, space: Space) -> None:
        """Refuse a Jacobian or a Gram matrix that would not fit in memory."""
        jacobian = _jacobian_need(evaluation, space)
        self._check_size(jacobian, space)

        layout = evaluation.layout
        size = torch.float64.itemsize * layout.size**2
        gram = Need(
            what=f"The {layout.size} x {layout.size} Gram matrix of {layout.names}",
            size=size,
            peak=_GRAM_COPIES * size + jacobian.peak,
        )
        self._check_size(gram, space)

    def _check_size(self, need: Need, space: Space) -> None:
        remedy = (
            "Merge constraints or let them share rows with Constraint.linear, freeze parameters, "
            "or use AugPDG or FLAdam, which keep no Jacobian."
        )
        check_fits(need, self._setting("memory_limit"), space.device, remedy)

    def _evaluate(self, closure: Closure | None) -> tuple[Any, Point]:
        """Run the closure, if there is one. Return its result and the point to step from."""
        loss = None
        if closure is not None:
            with torch.enable_grad():
                loss = closure()
        point = self._run.held.take()
        if point is None:
            point = Point.unconstrained(self._run.recorder.space(self.param_groups))
        return loss, point

    def _check_gradients(self, point: Point) -> None:
        """Set the point's gradient norm. Skip it, or raise, if there is no finite gradient."""
        space = point.space
        gradients = space.gradients()
        if not gradients and not point.skipped:
            warn_of_no_gradients()
            point.skipped = True
        point.gradient_norm = space.norm(gradients)
        if not math.isfinite(point.gradient_norm) and not point.skipped:
            if self._setting("nonfinite") == "raise":
                raise gradient_fault(point.layout.names)
            point.skipped = True

    def _refuse_shards(self) -> None:
        if is_sharded(first_parameter(self.param_groups)):
            raise ValueError(
                f"{type(self).__name__} couples all parameters, so it cannot work on FSDP shards. "
                "Use DistributedDataParallel, or FLProximal or FLAdam."
            )


def is_paused(groups: Groups) -> bool:
    """Return whether every learning rate is 0, as at the start of a warm-up."""
    return not any(group["lr"] for group in groups)


def largest_lr(groups: Groups) -> float:
    return max(float(group["lr"]) for group in groups)


def _is_enabled(scaler: torch.amp.GradScaler | None) -> bool:
    return scaler is not None and scaler.is_enabled()


def _has_overflowed(space: Space, scaler: torch.amp.GradScaler | None) -> bool:
    """Return whether the scaler will find a gradient that is not finite."""
    return _is_enabled(scaler) and not math.isfinite(space.norm(space.gradients()))


def _jacobian_need(evaluation: Evaluation, space: Space) -> Need:
    rows = evaluation.layout.row_count
    columns = space.whole_size // space.shard_count
    size = rows * columns * space.dtype.itemsize
    return Need(
        what=f"The {rows} x {columns} Jacobian of {evaluation.layout.names}",
        size=size,
        peak=int(_JACOBIAN_COPIES * size),
    )
