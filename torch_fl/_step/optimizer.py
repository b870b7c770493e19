"""What all the optimizers share: `backward`, `step`, and their bookkeeping."""

import math
import warnings
from typing import Any, Literal, TypedDict

import numpy as np
import torch
from torch import Tensor
from torch.autograd.graph import increment_version
from torch.optim.optimizer import ParamsT

from .._constraints.constraint import Constraints
from .._constraints.evaluation import Evaluation
from .._constraints.samples import joined
from .._parameters import settings
from .._parameters.replicas import ProcessGroup, Replicas
from .._parameters.space import Space, first_parameter
from .._torch_internals import allow_repeated_compiled_backward, is_sharded, local, never_compiled
from .._types import Array, Closure, Indices, NonFiniteError
from . import checkpoint
from .point import Outcome, Point
from .recorder import Recorder
from .report import Record, Report, Status
from .saving import Run, SavingOptimizer


class Options(TypedDict, total=False):
    """The keyword arguments that every optimizer takes."""

    nonfinite: Literal["raise", "skip"]
    memory_limit: float
    process_group: ProcessGroup


class FLOptimizer(SavingOptimizer):
    """A method implements `_update`, and may change what `backward` takes for it."""

    _is_stochastic = False  # such a method keeps no rows, and takes indexed constraints

    def __init__(
        self,
        params: ParamsT,
        defaults: dict[str, Any],
        *,
        nonfinite: Literal["raise", "skip"] = "raise",
        memory_limit: float = 2**32,
        process_group: ProcessGroup = None,
    ) -> None:
        self._run = Run(Recorder(Replicas(process_group)))
        super().__init__(params, defaults | {"nonfinite": nonfinite, "memory_limit": memory_limit})
        # Some loaders keep only the keys that the live groups have.
        self.param_groups[0].update({checkpoint.HISTORY: None})
        self.param_groups[0].update({checkpoint.VERSION: checkpoint.FORMAT_VERSION})
        allow_repeated_compiled_backward()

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
        if point.names:
            run.recorder.replicas.reconcile(space)
        if not (point.skipped or any(p.grad is not None for p in space.params)):
            warnings.warn(
                "step() found no gradients, so it does nothing. Call optimizer.backward first, and "
                "after zero_grad. In Lightning's automatic mode, call it in the module's backward.",
                RuntimeWarning,
                stacklevel=2,
            )
            point.skipped = True
        point.refresh_gradient_norm()
        if not (point.skipped or math.isfinite(point.gradient_norm)):
            if self._setting("nonfinite") == "raise":
                raise point.gradient_fault()
            point.skipped = True
        if point.skipped:
            run.last = Report(Status.SKIPPED)
            return loss
        state = dict(self._method_state(space))
        with torch.no_grad():
            outcome = self._update(point, state, closure)
            self._keep_in_bounds(self.param_groups)
            if outcome.unmet is not None and outcome.unmet.any() and point.is_met_within_rounding():
                outcome = outcome._replace(unmet=None)
        torch.clear_autocast_cache()
        increment_version(space.params)  # so that a graph from before the step refuses to run
        self._commit(point, state, outcome)
        return loss

    @property
    def multipliers(self) -> dict[str, Tensor]:
        """The last step's λ, by name and in each constraint's shape, for `loss + λ·h`."""
        history, like = self._run.history, first_parameter(self.param_groups)
        dtype = torch.promote_types(like.dtype.to_real(), torch.float32)
        kept = {name: history.constraints[name] for name in history.present}
        return {
            name: torch.tensor(c["multiplier"], dtype=dtype, device=like.device).view(c["shape"])
            for name, c in kept.items()
        }

    def report(self) -> Report:
        """Describe the point that the last step evaluated."""
        return self._run.report()

    def _update(self, point: Point, state: dict[str, Any], closure: Closure | None) -> Outcome:
        """Move the parameters. `state` is the method's own, and is kept only on success."""
        raise NotImplementedError

    def _check(self, loss: Tensor, ineq: Constraints, eq: Constraints, space: Space) -> Evaluation:
        run = self._run
        return run.recorder.check(loss, ineq, eq, space, run.history, exact=not self._is_stochastic)

    def _record(
        self,
        evaluation: Evaluation,
        space: Space,
        earlier: Point | None,
        scaler: torch.amp.GradScaler | None,
    ) -> Point:
        """Do one call's autograd work. Nothing reaches `.grad` if the call is refused."""
        self._run.recorder.values(evaluation)
        if earlier is not None:  # these two refuse what cannot be added up
            earlier.layout.union(evaluation.layout)
            joined(earlier.samples + evaluation.observations)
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
        weights = evaluation.on_rows(point.weights)
        self._run.recorder.backpropagate(evaluation, weights, space, scale)
        for grad in space.gradients() if overflow else ():
            local(grad).mul_(math.nan)  # a GradScaler looks only here
        return point

    def _weights(self, evaluation: Evaluation, earlier: Point | None, space: Space) -> Array:
        """The multipliers with which the constraints enter `.grad`."""
        return self._run.history.recall(evaluation.layout, "multiplier")

    def _differentiate(self, evaluation: Evaluation, point: Point, scale: float) -> None:
        """Put into `point` what the method needs from the graph: by default, every row."""
        self._check_gram_size(evaluation)
        self._take_rows(evaluation, point, np.arange(evaluation.layout.row_count), scale)

    def _take_rows(self, evaluation: Evaluation, point: Point, ids: Indices, scale: float) -> None:
        if len(ids):
            count, space = evaluation.layout.row_count, point.space
            columns = space.whole_size // space.shard_count
            self._check_size("Jacobian", evaluation, count, columns, space.dtype.itemsize)
            point.row_ids = ids
            point.rows, point.eps = self._run.recorder.rows(evaluation, ids, space, scale)

    def _check_gram_size(self, evaluation: Evaluation) -> None:
        count = evaluation.layout.size
        self._check_size("Gram matrix", evaluation, count, count, 8)

    def _check_size(
        self, what: str, evaluation: Evaluation, rows: int, columns: int, width: int
    ) -> None:
        if (size := rows * columns * width) > (limit := self._setting("memory_limit")):
            raise ValueError(
                f"The {rows} x {columns} {what} of {evaluation.layout.names} needs {size:,} bytes, "
                f"over the memory limit of {limit:,.0f}. Raise memory_limit=, merge constraints or "
                "let them share rows with Constraint.linear, freeze parameters, or use AugPDG or "
                "FLAdam at its default refresh_every, which keep no Jacobian."
            )

    def _evaluate(self, closure: Closure | None) -> tuple[Any, Point]:
        loss = None
        if closure is not None:
            with torch.enable_grad():
                loss = closure()
        run = self._run
        return loss, run.held.take() or Point.unconstrained(run.recorder.space(self.param_groups))

    def _setting(self, key: str) -> Any:
        return self.param_groups[0][key]

    def _refuse_shards(self) -> None:
        if is_sharded(first_parameter(self.param_groups)):
            raise ValueError(
                f"{type(self).__name__} couples all parameters, so it cannot work on FSDP shards. "
                "Use DistributedDataParallel, or FLProximal or FLAdam."
            )

    def _is_paused(self) -> bool:
        return not any(group["lr"] for group in self.param_groups)

    def _method_state(self, space: Space) -> dict[str, Any]:
        """A method's vectors mean nothing once parameters are added, frozen or thawed."""
        history = self._run.history
        return history.method if history.trainable == space.trainable else {}

    def _commit(self, point: Point, state: dict[str, Any], outcome: Outcome) -> None:
        history, layout = self._run.history, point.layout
        history.store(
            layout, point.observed, multiplier=outcome.multipliers, **(outcome.kept or {})
        )
        history.present, history.trainable = point.names, point.space.trainable
        history.method = state
        for p in point.space.params:
            # torch.distributed.checkpoint takes a step itself on an optimizer with no state.
            if not self.state[p]:
                self.state[p]["step"] = torch.zeros(())
        status = Status.STALLED if outcome.stalled else Status.OK
        unmet = outcome.unmet if outcome.unmet is not None and outcome.unmet.any() else None
        if unmet is not None:
            status = Status.INFEASIBLE
        entries = [(point.values, layout.equality, outcome.multipliers)]
        for seen in point.samples:
            every = history.kept(seen.name, (seen.size,), seen.equality)["multiplier"]
            entries.append((seen.values, np.full(len(seen.ids), seen.equality), every[seen.ids]))
        numbers = map(np.concatenate, zip(*entries, strict=True)) if point.samples else entries[0]
        self._run.last = Record(status, point.objective, outcome.stationarity, *numbers)
        if unmet is not None and not history.warned:
            history.warned = True
            warnings.warn(
                f"Infeasible: {layout.describe(unmet)} cannot be met from here, so the steps only "
                "keep the violation small. Check the bounds, the signs, and that the gradients are "
                "not zero. This warning appears once; report().status tells of each step.",
                RuntimeWarning,
                stacklevel=4,
            )

    @staticmethod
    def _keep_in_bounds(groups: list[dict[str, Any]]) -> None:
        for group in groups:
            if group.get("bounds") is not None:
                for p in group["params"]:
                    if p.requires_grad:
                        local(p).clamp_(*(side.to(local(p)) for side in group["bounds"]))

    def zero_grad(self, set_to_none: bool = True) -> None:
        self._run.held.clear()
        super().zero_grad(set_to_none)

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        super().add_param_group(param_group)
        try:
            settings.check(self.param_groups[-1], self.defaults, self.param_groups[0])
        except (TypeError, ValueError):
            self.param_groups.pop()
            raise
        with torch.no_grad():
            self._keep_in_bounds(self.param_groups[-1:])
