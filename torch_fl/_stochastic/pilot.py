"""The one path through the mini-batch law: a call's scalar, its backward pass, and the step."""

import math
import warnings
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import asdict, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._constraints.constraint import Constraints
from .._parameters.replicas import ProcessGroup
from .._parameters.space import Groups, Space
from .._step.base import warn_of_no_gradients
from .._step.history import History
from .._step.point import Outcome
from .._step.report import Record, Report, Status
from .._step.run import Run
from .._step.wrappers import reaching_all_of_ddp
from .._torch_internals import after_backward, never_compiled
from .._types import Array, NonFiniteError, to_host
from . import format_2, opening, schedule
from .calls import Call, Calls, Reading
from .prober import Prober
from .scalar import Scalar, times, weights
from .steering import Steering, rates_of, sign_of
from .strides import Ruler

Settings = Mapping[str, Any]  # gain, refresh_every, nonfinite and memory_limit

_LONG = 64  # calls in a step, at which to make sure that the steps are heard
_ENDING, _SETTLED = 0.02, 100  # a run ends once lr is this share of its peak, after so many steps


class Pilot(Run):
    is_noisy = True

    def __init__(self, process_group: ProcessGroup) -> None:
        super().__init__(process_group)
        self.calls: Calls | None = None
        self._is_outside = False
        self._unused = 0  # scalars since the last step that were not backpropagated
        self._whereabouts: Array | None = None  # the parameters' norms, at some time since then

    def call(
        self,
        groups: Groups,
        settings: Settings,
        loss: Tensor,
        ineq: Constraints,
        eq: Constraints,
        *,
        is_averaged: bool,
        scale: float | None = None,
    ) -> Call:
        """Check the arguments, and take the probes that are due. `scale` is the caller's."""
        space = self.recorder.space(groups)
        evaluation = self.recorder.check(loss, ineq, eq, space, self.history, exact=False)
        if evaluation.all_sources:
            sign_of(groups)
        prober = Prober(steering := self.steering(space), self.history, space)
        if not (due := prober.due(evaluation, every := settings["refresh_every"])):
            return Call(evaluation, space, is_averaged, {})
        if every:
            columns = space.whole_size // space.shard_count
            evaluation.check_size("Jacobian", len(due), columns, space.dtype.itemsize, settings)
        scale = scale or steering.probe_scale
        sources, seeds = prober.seeds(due, evaluation, scale)
        with torch.autocast(space.device.type, enabled=False):
            rows = self.recorder.averaged_rows(sources, len(due), seeds, space).matrix
        rows = rows if scale == 1 else rows.div_(scale)
        return Call(evaluation, space, is_averaged, {tuple(due): rows})

    def scalar(self, call: Call, groups: Groups) -> Tensor:
        self._unused += 1
        evaluation = call.evaluation
        weigh = partial(self._backward, call, groups)
        return Scalar.apply(weigh, evaluation.loss, *evaluation.all_sources)

    def has_news(self) -> bool:
        """Whether there has been a call since the last step."""
        return bool(self.calls or self._unused)

    def read(self, groups: Groups) -> tuple[Calls, Reading]:
        calls = self.calls or Calls(self.recorder.space(groups))
        return calls, calls.read(self.steering(calls.space).strides.unread)

    def before_update(self, groups: Groups, settings: Settings, is_scaled: bool = False) -> bool:
        """Move the multipliers, and say whether to step. If `is_scaled`, overflows are expected."""
        space = self.calls.space if self.calls else self.recorder.space(groups)
        self._check_all_were_used(space)
        if self.calls is not None and self.calls.has_constraints:
            self.recorder.replicas.reconcile(space)
        if not space.gradients():
            self.calls, self.last = None, Report(Status.SKIPPED)
            warn_of_no_gradients()
            return False
        calls, reading = self.read(groups)
        self.forget()
        self._whereabouts = None
        is_finite = math.isfinite(reading.gradient_norm)
        if (fault := calls.fault(not is_finite)) or not is_finite or calls.is_spoilt:
            self.last = Report(Status.SKIPPED)
            if is_scaled and not is_finite:
                _warn_if(calls.fault(False))
            elif settings["nonfinite"] == "raise" and not calls.is_spoilt:
                raise fault or reading.gradient_fault()
            return False
        self._advance(calls, reading, groups, float(settings["gain"]))
        return True

    def ruler(self, groups: Groups) -> Ruler | None:
        """For the step that is about to be taken, if it is one to measure."""
        steering = self.history.method["steering"]
        if not schedule.is_routine(steering.strides.steps):
            return None
        space, rates = self.recorder.space(groups), rates_of(groups)
        if max(rates) <= 0.1 * steering.peak_lr:  # the move would be mostly rounding
            return None
        return Ruler(space, [rates[number] for number in space.group_numbers])

    @never_compiled
    def after_update(self, ruler: Ruler) -> None:
        self.history.method["steering"].strides.unread = ruler.strides()

    def steering(self, space: Space) -> Steering:
        return self.method_state(space).get("steering") or Steering()

    def forget(self) -> None:
        self.calls = None

    def report(self) -> Report:
        if self.recorder.replicas.count == 1:  # others might not ask
            self._drop_if_cleared()
        return super().report()

    def saved(self) -> dict[str, Any]:
        method = {key: asdict(steering) for key, steering in self.history.method.items()}
        return self.history.as_dict() | {"method": method}

    def revived(self, saved: dict[str, Any]) -> History:
        """Format 1 has the estimates of another law instead. The first steps measure them anew."""
        own = saved["method"].get("steering")
        method = {"steering": Steering.from_dict(format_2.upgraded(own))} if own else {}
        return replace(History.from_dict(saved), method=method)

    @never_compiled
    def _backward(self, call: Call, groups: Groups, scale: Tensor) -> list[Tensor | None]:
        evaluation, space = call.evaluation, call.space
        if call.cotangents is None:
            self._drop_if_cleared()
            calls = self.calls = self.calls or Calls(space)
            calls.add(call)
            now = (steering := self.steering(space)).conditions(groups)
            sign = sign_of(groups) if evaluation.names else 1
            call.cotangents = weights(call, calls, steering, self.history, now, sign)
            calls.shrinkage = steering.shrinkage(now)
            self._unused = max(self._unused - 1, 0)
            evaluation.drop_graph()
            if len(calls.calls) % _LONG == 0:
                self._check_steps_are_heard(calls)
        call.scale = scale
        if self.calls is not None and self.calls.shrinkage != 1:
            scale = scale / self.calls.shrinkage
        sources = evaluation.all_sources
        stack = ExitStack()
        if self.recorder.replicas.count > 1 and evaluation.lacks_some():
            stack.enter_context(reaching_all_of_ddp(space))
        after_backward(partial(self._end_of_pass, stack))
        pairs = zip(call.cotangents, sources, strict=True)
        return [scale, *(times(weight, scale, like) for weight, like in pairs)]

    def _end_of_pass(self, stack: ExitStack) -> None:
        stack.close()
        if self.calls is not None:  # behind the callbacks of DDP and FSDP2
            after_backward(self.calls.note_gradients)

    def _advance(self, calls: Calls, reading: Reading, groups: Groups, gain: float) -> None:
        space, history, layout = calls.space, self.history, reading.layout
        steering = self.steering(space)
        history.trainable, history.method = space.trainable, {"steering": steering}
        load = self.recorder.replicas.mean(reading.load, space.device)
        now = steering.conditions(groups)
        steering.note_strides(reading.strides, load, space.whole_sizes, now.momentum)
        norm = reading.load if calls.is_averaged else reading.gradient_norm
        if not (now.decay and (layout.size or reading.samples)):
            outcome = Outcome(history.recall(layout, "multiplier"), norm)
        else:
            prober = Prober(steering, history, space)
            if steering.time < opening.STEPS:
                opening.turn_gradient(calls, reading, prober, groups)
            probes = reading.finite_probes()
            weights = {probe: prober.weigh(probe, reading) for probe in probes}
            multipliers, unmet = steering.advance(reading, calls.gains, history, now, gain)
            steering.note_calls(reading, len(calls.calls) if calls.is_averaged else 0)
            steering.note_load(load, groups)
            steering.note_scale(reading.scale, len(probes) < len(reading.probes))
            if probes:  # they share a batch with this step's values, so they count from the next
                shares = steering.shares(groups, space)
                for probe, own in probes.items():
                    prober.absorb(probe, own, weights[probe], shares)
            outcome = Outcome(multipliers, norm, unmet)
        point = reading.objective, reading.values, reading.observed
        history.watch.note_pace(now.decay)
        self.commit(space, layout, *point, outcome, reading.samples)
        if now.decay < _ENDING and steering.time >= _SETTLED:
            self._judge_the_end(steering.time, now.decay)

    def _judge_the_end(self, time: int, decay: float) -> None:
        if time % 8 == 0:
            complaint = self.complaint(0.01 + 10 * decay)  # the last steps may still do that much
            self._is_outside = bool(complaint)
            if complaint and not self.history.warned:
                self.history.warned = True
                warnings.warn(f"lr is nearly 0, with {complaint}", RuntimeWarning, stacklevel=6)
        if self._is_outside and isinstance(self.last, Record) and self.last.status == Status.OK:
            self.last = self.last._replace(status=Status.VIOLATED)

    def _scales(self, name: str, size: int) -> tuple[Array, Array]:
        """What a step at the peak rate can do to each entry, and the length of its gradient."""
        steering = self.history.method.get("steering") or Steering()
        if (own := steering.controllers.get(name) or steering.samplers.get(name)) is None:
            return np.zeros(size), np.zeros(size)
        reach, _, inverse = own.gauge.scales(size)
        step = reach * steering.peak_lr * steering.strides.overall
        return step, 1 / np.where(inverse > 0, inverse, np.inf)

    def _step(self, name: str, size: int) -> Array:
        return self._scales(name, size)[0]

    def _negligible(self, name: str, peak: Array | float) -> Array | float:
        """Beside rounding, a hundredth of what one step at the peak rate can do."""
        step, length = self._scales(name, np.size(peak))
        rounding = super()._negligible(name, peak) if not step.any() else 10 * self._eps * peak
        return 0.01 * np.minimum(step, peak) + 10 * self._eps * length + rounding

    def _drop_if_cleared(self) -> None:
        if (calls := self.calls) is not None and calls.are_cleared():
            self.calls, self.last = None, Report(Status.SKIPPED)
            reading = calls.read(None)
            _warn_if(calls.fault(False))
            if math.isfinite(reading.load):  # no scaler had a reason to skip it
                self._check_steps_are_heard(calls)

    @torch.no_grad()
    def _check_steps_are_heard(self, calls: Calls) -> None:
        if not calls.is_averaged:  # FLAdam's own, which needs to hear nothing
            return
        before = self._whereabouts
        self._whereabouts = to_host(calls.space.norms(calls.space.params))
        if before is not None and not np.allclose(before, self._whereabouts, 1e-7, 0):
            raise RuntimeError(
                "The parameters move, but no step of this optimizer is heard, so the multipliers "
                "never change. Pass Lagrangian the torch optimizer that takes the steps, and call "
                "its own step(), which runs torch's hooks."
            )

    def _check_all_were_used(self, space: Space) -> None:
        if not self._unused:
            return
        message = (
            "The scalar from a call of the Lagrangian was never backpropagated, so its constraints "
            "have no effect. Call backward on it, and not on the loss. Validate under no_grad()."
        )
        self._unused = 0
        if self.calls is None and space.gradients():
            raise RuntimeError(message)
        warnings.warn(message, RuntimeWarning, stacklevel=5)


def _warn_if(fault: NonFiniteError | None) -> None:
    """A scaler would take a constraint's NaN for an overflow, and skip it on every step."""
    if fault is not None:
        warnings.warn(f"A step was skipped: {fault}", RuntimeWarning, stacklevel=2)
