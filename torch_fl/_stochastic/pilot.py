"""The one path through the mini-batch law: a call's scalar, its backward pass, and the step."""

import math
import warnings
from collections.abc import Callable, Mapping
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
from .._step.history import History
from .._step.point import Outcome
from .._step.report import Report, Status
from .._step.run import Run
from .._step.wrappers import reaching_all_of_ddp
from .._torch_internals import after_backward, never_compiled
from .._types import NonFiniteError, to_host
from . import schedule
from .calls import Call, Calls, Reading
from .law import Gains
from .prober import Prober
from .steering import Steering, momentum_of, rates_of, sign_of
from .strides import Ruler

Settings = Mapping[str, Any]  # gain, refresh_every, nonfinite and memory_limit

_LONG = 64  # calls in a step, at which to make sure that the steps are heard


class _Scalar(torch.autograd.Function):
    """Has the loss's value and the Lagrangian's gradient. The weights wait for the backward pass:
    only then is it known whether the calls before it still count."""

    @staticmethod
    def forward(ctx: Any, weigh: Callable[[Tensor], Any], loss: Tensor, *sources: Tensor) -> Tensor:
        ctx.weigh = weigh
        return loss.clone()

    @staticmethod
    def backward(ctx: Any, scale: Tensor) -> Any:  # type: ignore[override]
        return None, scale, *ctx.weigh(scale)


class Pilot(Run):
    def __init__(self, process_group: ProcessGroup) -> None:
        super().__init__(process_group)
        self.calls: Calls | None = None
        self._unused = 0  # scalars since the last step that were not backpropagated
        self._whereabouts: list[float] | None = None  # of the parameters, since that step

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
            return Call(evaluation, is_averaged, {})
        if every:
            columns = space.whole_size // space.shard_count
            evaluation.check_size("Jacobian", len(due), columns, space.dtype.itemsize, settings)
        scale = scale or steering.probe_scale
        sources, seeds = prober.seeds(due, evaluation, scale)
        with torch.autocast(space.device.type, enabled=False):
            rows = self.recorder.averaged_rows(sources, len(due), seeds, space).matrix
        return Call(evaluation, is_averaged, {tuple(due): rows if scale == 1 else rows.div_(scale)})

    def scalar(self, call: Call, groups: Groups) -> Tensor:
        self._unused += 1
        evaluation = call.evaluation
        weigh = partial(self._backward, call, groups)
        return _Scalar.apply(weigh, evaluation.loss, *evaluation.all_sources)

    def has_news(self) -> bool:
        """Whether there has been a call since the last step."""
        return bool(self.calls or self._unused)

    def read(self, groups: Groups) -> tuple[Calls, Reading]:
        calls = self.calls or Calls(self.recorder.space(groups))
        return calls, calls.read(self.steering(calls.space).strides.unread)

    def before_update(self, groups: Groups, settings: Settings, is_scaled: bool = False) -> bool:
        """Move the multipliers, and say whether to step. If `is_scaled`, overflows are expected."""
        self._check_all_were_used(groups)
        if self.calls is not None:
            self.recorder.replicas.reconcile(self.calls.space)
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
        steering, rates = self.steering(space := self.recorder.space(groups)), rates_of(groups)
        # At a small rate, a move is mostly rounding.
        if schedule.is_routine(steering.strides.steps) and max(rates) > 0.1 * steering.peak_lr:
            return Ruler(space, [rates[number] for number in space.group_numbers])
        return None

    def after_update(self, ruler: Ruler | None) -> None:
        if ruler is not None:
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
        return vars(self.history) | {"method": method}

    def revived(self, saved: dict[str, Any]) -> History:
        """Format 1 has the estimates of another law instead. The first steps measure them anew."""
        own = saved["method"].get("steering")
        method = {"steering": Steering.from_dict(own, len(saved["trainable"]))} if own else {}
        return replace(History(**saved), method=method)

    @never_compiled
    def _backward(self, call: Call, groups: Groups, scale: Tensor) -> list[Tensor | None]:
        evaluation, space = call.evaluation, self.recorder.space(groups)
        if call.cotangents is None:
            self._drop_if_cleared()
            calls = self.calls = self.calls or Calls(space)
            calls.add(call)
            call.cotangents = self._weights(call, calls, groups)
            self._unused = max(self._unused - 1, 0)
            evaluation.drop_graph()
            if len(calls.calls) % _LONG == 0:
                self._check_steps_are_heard(space)
        call.scale = scale.detach().reshape(())
        end = ExitStack()
        if self.calls is not None:  # after the callbacks of DDP and FSDP2, which come later
            end.callback(after_backward, self.calls.note_gradients)
        if self.recorder.replicas.count > 1 and evaluation.lacks_some():
            end.enter_context(reaching_all_of_ddp(space))
        after_backward(end.close)
        pairs = zip(call.cotangents, evaluation.all_sources, strict=True)
        factor = scale.reshape(())
        return [(w * factor.to(w.device)).to(source).view(source.shape) for w, source in pairs]

    def _weights(self, call: Call, calls: Calls, groups: Groups) -> list[Tensor]:
        """Of each source's elements in this process's gradient."""
        evaluation, layout, weights = call.evaluation, call.evaluation.layout, []
        if not evaluation.all_sources:
            return []
        steering, history, sign = self.steering(calls.space), self.history, sign_of(groups)
        now, share = steering.conditions(groups), evaluation.share_on_device
        for block, at in zip(layout.blocks, layout.entries, strict=True):
            own = steering.controller(block)
            if block.name not in calls.gains:
                calls.gains[block.name] = own.gains(
                    history.multipliers(block.name, block.size), now
                )
            running, count = calls.running(call, block.name, at)
            table = torch.from_numpy(np.array(calls.gains[block.name])).to(running)
            whole = own.forecast.whole(running, count, call.is_averaged)
            weight = Gains(*table.unbind()).weights(whole, block.equality)
            weights.append(weight if share is None else weight * share[at])
        for part in evaluation.samples:
            kept = history.multipliers(part.name, part.size, part.ids)
            with np.errstate(invalid="ignore"):  # NaN values are reported later
                own = steering.sampler(part.name).weights(kept, part.equality, part.values, now)
            weights.append(torch.from_numpy(own * part.share).to(evaluation.shown))
        factors = (sign * steering.boosts.get(name, 1) for name in evaluation.names)
        return [
            w if factor == 1 else w * factor for w, factor in zip(weights, factors, strict=True)
        ]

    def _advance(self, calls: Calls, reading: Reading, groups: Groups, gain: float) -> None:
        space, history, layout = calls.space, self.history, reading.layout
        steering = self.steering(space)
        history.trainable, history.method = space.trainable, {"steering": steering}
        reading = reading._replace(load=self.recorder.replicas.mean(reading.load, space.device))
        steering.note_strides(reading, space.whole_sizes, momentum_of(groups))
        now, is_averaged = steering.conditions(groups), any(c.is_averaged for c in calls.calls)
        norm = reading.load if is_averaged else reading.gradient_norm
        if not (now.lr and (layout.size or reading.samples)):
            outcome = Outcome(history.recall(layout, "multiplier"), norm)
        else:
            prober = Prober(steering, history, space)
            probes = {p: own for p, own in reading.probes.items() if np.isfinite(own).all()}
            weights = {probe: prober.weigh(probe, reading) for probe in probes}
            multipliers, unmet = steering.advance(reading, calls.gains, history, now, gain)
            steering.note_calls(reading, len(calls.calls) if is_averaged else 0)
            steering.note_load(reading.load, groups)
            steering.note_scale(reading.scale, len(probes) < len(reading.probes))
            if probes:  # they share a batch with this step's values, so they count from the next
                shares = steering.shares(groups, space)
                for probe, own in probes.items():
                    prober.absorb(probe, own, weights[probe], shares)
            outcome = Outcome(multipliers, norm, unmet)
        point = reading.objective, reading.values, reading.observed
        self.commit(layout, *point, outcome, reading.samples)

    def _drop_if_cleared(self) -> None:
        if (calls := self.calls) is not None and calls.are_cleared():
            self.calls, self.last = None, Report(Status.SKIPPED)
            reading = calls.read(None)
            _warn_if(calls.fault(False))
            if math.isfinite(reading.load):  # no scaler had a reason to skip it
                self._check_steps_are_heard(calls.space)

    def _check_steps_are_heard(self, space: Space) -> None:
        with torch.no_grad():
            before, self._whereabouts = (
                self._whereabouts,
                to_host(space.norms(space.params)).tolist(),
            )
        if before is not None and not np.allclose(before, self._whereabouts, 1e-7, 0):
            raise RuntimeError(
                "The parameters move, but no step of this optimizer is heard, so the multipliers "
                "never change. Pass Lagrangian the torch optimizer that takes the steps, and call "
                "its own step(), which runs torch's hooks."
            )

    def _check_all_were_used(self, groups: Groups) -> None:
        if not self._unused:
            return
        message = (
            "The scalar from a call of the Lagrangian was never backpropagated, so its constraints "
            "have no effect. Call backward on it, and not on the loss. Validate under no_grad()."
        )
        self._unused = 0
        if self.calls is None and self.recorder.space(groups).gradients():
            raise RuntimeError(message)
        warnings.warn(message, RuntimeWarning, stacklevel=5)


def _warn_if(fault: NonFiniteError | None) -> None:
    """A scaler would take a constraint's NaN for an overflow, and skip it on every step."""
    if fault is not None:
        warnings.warn(f"A step was skipped: {fault}", RuntimeWarning, stacklevel=2)
