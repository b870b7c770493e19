"""The one path through the law: a call, its backward pass, and the step."""

import math
from collections.abc import Mapping
from contextlib import ExitStack
from functools import partial
from typing import Any

import numpy as np
from torch import Tensor

from torch_fl._core import torch_internals as internals
from torch_fl._core.constraints.constraint import Constraints
from torch_fl._core.constraints.evaluation import Evaluation
from torch_fl._core.constraints.layout import Layout, gradient_fault
from torch_fl._core.optimizer.base import warn_of_no_gradients
from torch_fl._core.optimizer.history import History
from torch_fl._core.optimizer.point import Outcome
from torch_fl._core.optimizer.report import Report, Status
from torch_fl._core.optimizer.run import Run, Scales
from torch_fl._core.optimizer.wrappers import reaching_all_of_ddp
from torch_fl._core.parameters.replicas import ProcessGroup
from torch_fl._core.parameters.space import Groups, Space, any_gradient

from .. import saved_law as formats
from ..law import scales
from ..law.gains import Conditions, conditions, gains, shrinkage, strain
from ..law.state import State, extended
from ..law.tuning import Tuning
from ..law.update import advance
from . import measures, stacks
from .calls import Call, Calls, Reading
from .misuse import Misuse, warn_of_skip
from .optimizers import density_of, edge_of, memory_of, momentum_of, rates_of, sign_of
from .prober import Prober
from .scalar import Scalar, cotangents, weights

Settings = Mapping[str, Any]  # gain, probes, nonfinite and memory_limit

_RESTLESS = 16  # steps; parameters that change this soon after a change would never be measured


class Driver(Run):
    is_noisy, tuning = True, Tuning()
    _remedy = "loosen each by as much as it is outside, or let one give way with soft=True."

    def __init__(self, process_group: ProcessGroup) -> None:
        super().__init__(process_group)
        self.prober, self.misuse = Prober(self.recorder), Misuse()
        self.groups: Groups = []  # at the last call
        self.divisor = 1.0  # of the gradient, for the step that `before_update` has allowed
        self._restarts = 0
        self.resume(self.history)

    def resume(self, history: History) -> None:
        super().resume(history)
        self.law: State = history.method.get("law") or State()  # with the coming step's new names
        self.is_hidden = False  # whether the optimizer's tensors tell nothing of the gradient
        self._space: Any = None
        self._places: dict[Layout, Any] = {}

    def forget(self) -> None:
        self.calls: Calls | None = None

    def call(
        self, groups: Groups, settings: Settings, loss: Tensor, ineq: Constraints, eq: Constraints,
        is_averaged: bool, scale: float | None = None,
    ) -> tuple[Tensor, Evaluation]:  # fmt: skip
        """The scalar to backpropagate, and the checked arguments. `scale` is the caller's."""
        self.groups, self.prober.mode = groups, settings.get("probes", "auto")
        if self._space is None:
            self.recorder.replicas.leave_the_pipeline_out()
            if reason := stacks.why_hidden(groups, loss):
                self.law = self.prober.stopped(self.law, reason)
                self._space, self.is_hidden = stacks.stand_in(loss), True
        space, history = self.space(groups), self.history
        given = self.recorder.check(loss, ineq, eq, space, history, False, self.is_hidden)
        if self.prober.mode is True and not self.law.is_probing:  # it was saved without probes
            self.law, self._places = State(), {}
        if new := [own for own in given.kinds if own[0] not in self.law.slots]:
            known = [(n, history.multipliers(n, math.prod(shape)), a, b) for n, shape, a, b in new]
            self.law, self._places = extended(self.law, known, self.tuning), {}
        sign, boosts = sign_of(groups) if self.law.slots else 1, history.method.get("boosts", {})
        factors = [sign * boosts.get(name, 1) for name in given.names]
        scale = scale or history.method.get("probe_scale", 1.0)
        call = Call(given, self._placed(given.layout), is_averaged, factors, scale)
        if self.law.is_probing and given.names:
            self.law = self.prober.probe(self.law, call, self.calls, space, self.tuning)
        self.misuse.unused += is_averaged
        weigh = partial(self._backward, call, groups)
        return Scalar.apply(weigh, given.loss, *given.all_sources), given

    @internals.never_compiled
    def _backward(self, call: Call, groups: Groups, scale: Tensor) -> list[Tensor]:
        if call.weights is None:
            self._drop_if_cleared()
            calls = self.calls or Calls(self._space, self.recorder.replicas)
            calls.add(call)
            self.calls, calls.now = calls, calls.now or self._conditions(groups)
            if calls.gains is None or len(calls.gains.kp) < len(self.law.cohort) or calls.soft:
                calls.gains = gains(self.law, calls.now, self.tuning, calls.is_soft(self.law))
            call.weights = weights(call, calls, self.law, self.tuning)
            if call.is_averaged:  # FLAdam's own calls need to hear nothing
                self.misuse.note_backward(calls)
        if self.calls is not None:  # or else it is a second pass through an earlier step's scalar
            self.calls.is_in_a_pass, then = True, self.calls.note_gradients
            if self.recorder.replicas.count > 1 or self._space.sharded:
                stack, given = ExitStack(), call.evaluation
                if given.is_read and given.lacks_some() and not self.is_hidden:
                    stack.enter_context(reaching_all_of_ddp(self.recorder.ddps))
                internals.after_backward(stack.close)
                then = partial(internals.after_backward, then)  # behind DDP's and FSDP2's own
            internals.after_backward(then)
        return cotangents(call, scale)

    def before_update(self, groups: Groups, settings: Settings, is_scaled: bool = False) -> bool:
        """Move the multipliers, and say whether to step. If `is_scaled`, overflows are expected."""
        space = self.calls.space if self.calls else self.space(groups)
        replicas, self.divisor = self.recorder.replicas, 1.0
        has_gradients = any_gradient(groups)
        self.misuse.note_step(has_gradients or self.calls is not None)
        if self.calls is not None and self.law.slots and not self.is_hidden:
            replicas.reconcile(space)
        if not (has_gradients or replicas.count > 1 if self.is_hidden else space.gradients()):
            self.calls, self.last = None, Report(Status.SKIPPED)
            warn_of_no_gradients()
            return False
        (calls, reading), self.calls = self.read(groups), None
        is_finite = math.isfinite(reading.gradient_norm)
        if (fault := calls.fault(reading, not is_finite)) or not is_finite or calls.is_spoilt:
            self.last = Report(Status.SKIPPED)
            if is_scaled and not is_finite:
                warn_of_skip(calls.fault(reading, False))
            elif settings["nonfinite"] == "raise" and not calls.is_spoilt:
                raise fault or gradient_fault(calls.names)
            return False
        self._advance(calls, reading, groups, float(settings["gain"]))
        return True

    def _advance(self, calls: Calls, reading: Reading, groups: Groups, gain: float) -> None:
        space, t, s = calls.space, self.tuning, self.law
        rates, method = rates_of(groups), self.history.method | {"strides": None}
        now = calls.now if calls.now and calls.now.lr == max(rates) else self._conditions(groups)
        load = self.recorder.replicas.mean(reading.load, space.device) if s.is_probing else math.nan
        sizes = np.array(space.whole_sizes)
        s = before = scales.with_strides(s, reading.strides, sizes, load, now.momentum, t)
        if now.decay and (calls.layout.size or reading.samples):
            o = calls.observation(s, reading, gain, load, memory_of(groups))
            used = calls.gains
            if len(used.kp) != len(s.cohort):
                used = gains(s, now, t, o.is_soft)
            s, moves = advance(s, used, o, now, t)
            self.divisor = max(shrinkage(s, used, load, now, t) * reading.unclipped, 1)
            if reading.probes and s.is_probing:
                shares = np.array(rates)[space.group_numbers] / max(rates)
                calls.rows.turn_gradient(measures.opening(before, reading.probes, o, sizes, t))
                o = o._replace(load=load * calls.constrained_share)
                s = measures.absorbed(s, before, reading.probes, o, shares, sizes, t)
            for name, (ids, multipliers) in moves.items():
                s.samplers[name].multiplier[ids] = multipliers
            if density := density_of(groups):
                method["density"] = density
            method |= calls.for_the_next_step(method, reading)
        self.law, self.history.method = s, method | {"law": s}
        self._record(calls, reading, now.decay)

    def _record(self, calls: Calls, reading: Reading, decay: float) -> None:
        """What the report and the summary tell of this step."""
        history, watch, s = self.history, self.history.watch, self.law
        history.trainable = history.trainable if self.is_hidden else calls.space.trainable
        for part in reading.samples:
            record = history.kept(part.name, (part.size,), part.equality)
            record["multiplier"] = s.samplers[part.name].multiplier
        at, e = self._placed(calls.layout), s.entries
        norm = reading.load if calls.is_averaged else reading.gradient_norm
        is_unmet = e.strikes >= self.tuning.patience
        if calls.soft or watch.soft:
            watch.soft = [n for n in watch.soft if n not in calls.names] + list(calls.soft)
        is_soft = calls.is_soft(s)
        if is_soft is not None:
            is_unmet &= ~is_soft
        outcome = Outcome(e.multiplier[at], math.nan if self.is_hidden else norm, is_unmet[at])
        values = reading.loss, reading.running[-1, at], reading.seen[at]
        watch.note_pace(decay)
        self.commit(calls.space.eps, calls.layout, *values, outcome, reading.samples)
        self.judge_the_end(s.time, decay)

    def space(self, groups: Groups) -> Space:
        """If the trainable parameters have changed, the law starts anew from its multipliers."""
        if not self.is_hidden and (space := self.recorder.space(groups)) is not self._space:
            self._space, history = space, self.history
            if history.trainable not in ([], space.trainable) and self.law.is_probing:
                self._restarts = self._restarts + 1 if self.law.steps < _RESTLESS else 0
                self.law, self._places, history.method = State(), {}, {}
                if self._restarts > 2:
                    reason = "the trainable parameters keep changing"
                    self.law = self.prober.stopped(State(), reason)
        return self._space

    def read(self, groups: Groups) -> tuple[Calls, Reading]:
        calls = self.calls or Calls(self.space(groups), self.recorder.replicas)
        return calls, calls.read(len(self.law.cohort), self.history.method.get("strides"))

    def report(self) -> Report:
        if self.recorder.replicas.count == 1 and not internals.is_in_backward():
            self._drop_if_cleared()  # other processes might not ask
        return super().report()

    def saved(self) -> dict[str, Any]:
        return formats.saved(self.history)

    def revived(self, saved: dict[str, Any]) -> History:
        return formats.revived(saved, self.tuning)

    def _placed(self, layout: Layout) -> Any:
        """Where its entries are among the law's."""
        if layout not in self._places:
            every, slots = np.arange(len(self.law.cohort)), self.law.slots
            places = np.concatenate([every[:0], *(every[slots[n].entries] for n in layout.names)])
            self._places[layout] = slice(None) if np.array_equal(places, every) else places
        return self._places[layout]

    def _conditions(self, groups: Groups) -> Conditions:
        lr, density = max(rates_of(groups)), self.history.method.get("density", 1.0)
        momentum = momentum_of(groups, density)
        return conditions(self.law, lr, momentum, self.tuning, min(map(edge_of, groups)))

    def _scales(self, name: str) -> Scales:
        if name not in (s := self.law).slots:
            return Scales()
        at = s.slots[name].cohorts if name in s.samplers else s.cohort[s.slots[name].entries]
        length, step = np.sqrt(s.cohorts.energy[at]), s.cohorts.reach[at] * s.peak_lr * s.stride
        force = np.abs(self.history.constraints[name]["multiplier"]) * length
        is_known = (s.cohorts.inverse[at] > 0) * s.is_probing
        return Scales(step, length * is_known, force / strain(s, self.tuning))

    def _drop_if_cleared(self) -> None:
        if (calls := self.calls) is not None and calls.are_cleared():
            self.calls, self.last = None, Report(Status.SKIPPED)
            if not calls.is_in_a_pass:  # or else it was interrupted
                warn_of_skip(calls.fault(reading := calls.read(len(self.law.cohort), None), False))
                if calls.is_averaged and math.isfinite(reading.load):  # no scaler has skipped it
                    self.misuse.check_steps_are_heard(calls)
