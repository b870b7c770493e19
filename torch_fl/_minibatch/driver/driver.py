"""The one path through the law. Each step has three stages:

1. `call` checks the loss and the constraints, takes any probes, and returns a scalar.
2. That scalar's backward pass gives the constraints their weights.
3. `before_update` reads the step's numbers and advances the law, just before the optimizer steps.
"""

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

from .. import saved_law
from ..law.anti_windup import force_scale, windup_force
from ..law.gains import conditions, gains
from ..law.gradient_limit import gradient_divisor
from ..law.infeasibility import is_infeasible
from ..law.new_constraints import NewConstraint, extended
from ..law.opening import opening_weights
from ..law.probe_scales import with_probes
from ..law.signals import Conditions, Observation
from ..law.state import Indices, State
from ..law.step_size import with_optimizer_step
from ..law.tuning import Tuning
from ..law.update import advance
from . import optimizers, stacks
from .dropout import DropoutWatch
from .micro_batch import MicroBatch
from .misuse import Misuse, warn_of_skip
from .pending import PendingStep
from .prober import Prober
from .readout import StepReadout
from .scalar import Scalar, input_gradients
from .weights import constraint_weights

Settings = Mapping[str, Any]  # gain, probes, nonfinite and memory_limit

# Trainable parameters that change so often, each time within so many steps, are never measured.
_MAX_QUICK_RESTARTS = 2
_QUICK_RESTART_STEPS = 16
_OVERFLOW_BACKOFF = 16  # the factor by which the probes' scale falls after one has overflowed


class Driver(Run):
    """Runs the law for `Lagrangian` and `FLAdam`.

    `history.method` holds what a checkpoint saves:

        law             the `State` after the last step
        measured_steps  that step's moves, which are still on the device
        boosts          see `PendingStep.next_boosts`
        probe_scale     the factor on the probes' seeds
        headroom        the share of the loss scale at which probes do not overflow
        density         the share of the rows that a step of SparseAdam moves
    """

    is_noisy = True
    tuning = Tuning()
    _remedy = "loosen each by as much as it is outside, or let one give way with soft=True."

    def __init__(self, process_group: ProcessGroup, may_skip_rows: bool = False) -> None:
        """`may_skip_rows` says that the optimizer may move only a sparse gradient's rows."""
        super().__init__(process_group)
        self.may_skip_rows = may_skip_rows
        self.prober = Prober(self.recorder)
        self.misuse = Misuse()
        self._dropout = DropoutWatch()
        self.groups: Groups = []  # at the last call
        self.divisor = 1.0  # of the gradient, for the step that `before_update` has allowed
        self._quick_restarts = 0
        self.resume(self.history)

    def resume(self, history: History) -> None:
        super().resume(history)
        self.law: State = history.method.get("law") or State()  # with the coming step's new names
        self.is_hidden = False  # whether the optimizer's tensors tell nothing of the gradient
        self._space: Any = None
        self._places: dict[Layout, slice | Indices] = {}

    def forget(self) -> None:
        self.pending: PendingStep | None = None

    # Stage 1: the call.

    def call(
        self,
        groups: Groups,
        settings: Settings,
        loss: Tensor,
        ineq: Constraints,
        eq: Constraints,
        is_averaged: bool,
        loss_scale: float | None = None,
    ) -> tuple[Tensor, Evaluation]:
        """Return the scalar to backpropagate, and the checked arguments.

        Args:
            is_averaged: whether a step's calls are averaged, or else summed.
            loss_scale: what the scalar will be multiplied by, if that is known.
        """
        self.groups = groups
        self.prober.mode = settings.get("probes", "auto")
        if self._space is None:
            self._inspect_the_stack(groups, loss)
        space = self.space(groups)
        evaluation = self.recorder.check(loss, ineq, eq, space, self.history, False, self.is_hidden)
        if self.prober.mode is True and not self.law.is_probing:  # it was saved without probes
            self._set_layout(State())
        self._add_new_constraints(evaluation)
        self._dropout.note_call(evaluation)

        sign = optimizers.sign_of(groups) if self.law.slots else 1
        boosts = self.history.method.get("boosts", {})
        micro_batch = MicroBatch(
            evaluation=evaluation,
            places=self._places_of(evaluation.layout),
            is_averaged=is_averaged,
            factors=[sign * boosts.get(name, 1) for name in evaluation.names],
            probe_scale=loss_scale or self.history.method.get("probe_scale", 1.0),
        )
        if self.law.is_probing and evaluation.names:
            self.law = self.prober.probe(self.law, micro_batch, self.pending, space, self.tuning)
        if is_averaged:  # FLAdam backpropagates its own calls
            self.misuse.note_call(space)
        on_backward = partial(self._on_backward, micro_batch, groups)
        return Scalar.apply(on_backward, evaluation.loss, *evaluation.all_sources), evaluation

    def _inspect_the_stack(self, groups: Groups, loss: Tensor) -> None:
        """On the first call, find out whether the training stack hides the gradient."""
        self.recorder.replicas.leave_the_pipeline_out()
        reason = stacks.why_hidden(groups, loss)
        if reason:
            self.law = self.prober.stopped(self.law, reason)
            self._space = stacks.stand_in(loss)
            self.is_hidden = True

    def _add_new_constraints(self, evaluation: Evaluation) -> None:
        new_constraints = []
        for name, shape, is_equality, is_indexed in evaluation.kinds:
            if name not in self.law.slots:
                multiplier = self.history.multipliers(name, math.prod(shape))
                new_constraints.append(NewConstraint(name, multiplier, is_equality, is_indexed))
        if new_constraints:
            self._set_layout(extended(self.law, new_constraints, self.tuning))

    # Stage 2: the backward pass.

    @internals.never_compiled
    def _on_backward(
        self, micro_batch: MicroBatch, groups: Groups, loss_scale: Tensor
    ) -> list[Tensor]:
        """Return the scalar's gradients for the loss and for each constraint."""
        if micro_batch.weights is None:  # or else this is a second pass through the same scalar
            self._weigh(micro_batch, groups)
        if self.pending is not None:  # or else that scalar is from an earlier step
            self._await_gradients(self.pending, micro_batch.evaluation)
        return input_gradients(micro_batch, loss_scale)

    def _weigh(self, micro_batch: MicroBatch, groups: Groups) -> None:
        """Add a micro-batch to the pending step, and set its weights."""
        self._drop_if_abandoned()
        step = self.pending or PendingStep(self._space, self.recorder.replicas)
        step.add(micro_batch)
        self.pending = step
        if step.conditions is None:
            step.conditions = self._conditions(groups)
        # This micro-batch may have brought new constraints, or soft ones.
        if step.gains is None or len(step.gains.kp) < self.law.entry_count or step.soft:
            step.gains = gains(self.law, step.conditions, self.tuning, step.is_soft(self.law))
        micro_batch.weights = constraint_weights(micro_batch, step, self.law, self.tuning)
        micro_batch.evaluation.drop_graph()
        if micro_batch.is_averaged:  # FLAdam takes its own steps, so it needs to hear none
            self.misuse.note_backward(step)

    def _await_gradients(self, step: PendingStep, evaluation: Evaluation) -> None:
        """Have the step note `.grad` once this backward pass has ended."""
        step.is_in_backward = True
        if self.recorder.replicas.count == 1 and not self._space.sharded:
            internals.after_backward(step.note_gradients)
            return
        during_the_pass = ExitStack()
        if self.recorder.replicas.count > 1 and evaluation.lacks_some() and not self.is_hidden:
            during_the_pass.enter_context(reaching_all_of_ddp(self.recorder.ddps))
        internals.after_backward(during_the_pass.close)
        # Queued twice, it comes behind the callbacks in which DDP and FSDP2 finish `.grad`.
        internals.after_backward(partial(internals.after_backward, step.note_gradients))

    def _drop_if_abandoned(self) -> None:
        """Forget the pending step if its gradients were cleared with no step taken."""
        if self.pending is not None and self.pending.is_abandoned():
            self.drop(self.pending)

    def drop(self, step: PendingStep) -> None:
        """Forget the pending step, and tell of any NaN that made a scaler skip it."""
        self.pending = None
        self.last = Report(Status.SKIPPED)
        if step.is_in_backward:  # it was interrupted, so its numbers are incomplete
            return
        readout = step.read(self.law.entry_count, None)
        warn_of_skip(step.fault(readout, with_the_loss=False))
        if step.is_averaged and math.isfinite(readout.lagrangian_norm):  # no scaler has skipped it
            self.misuse.check_steps_are_heard(step)

    # Stage 3: the step.

    def before_update(self, groups: Groups, settings: Settings, is_scaled: bool = False) -> bool:
        """Advance the law, set `divisor`, and return whether the optimizer may step.

        Args:
            is_scaled: whether a gradient scaler is at work, so that overflows are expected.
        """
        self.divisor = 1.0
        if not self._has_gradients(groups):
            self.pending = None
            self.last = Report(Status.SKIPPED)
            warn_of_no_gradients()
            return False

        try:
            step, readout = self.read(groups)
        finally:
            self.pending = None
        is_finite = math.isfinite(readout.grad_norm)
        fault = step.fault(readout, with_the_loss=not is_finite)
        if is_finite and not fault and not step.is_spoilt:
            if step.missed_the_parameters(readout) and self.law.is_probing:
                self.law = self.prober.stopped(self.law, stacks.OUT_OF_REACH)
                step.conditions = None
            self._advance(step, readout, groups, float(settings["gain"]))
            return True

        self.last = Report(Status.SKIPPED)
        if is_scaled and not is_finite:
            warn_of_skip(step.fault(readout, with_the_loss=False))
        elif settings["nonfinite"] == "raise" and not step.is_spoilt:
            raise fault or gradient_fault(step.names)
        return False

    def read(self, groups: Groups) -> tuple[PendingStep, StepReadout]:
        """Return the pending step, which may have no micro-batches, and its numbers."""
        step = self.pending or PendingStep(self.space(groups), self.recorder.replicas)
        measured_steps = self.history.method.get("measured_steps")
        return step, step.read(self.law.entry_count, measured_steps)

    def _has_gradients(self, groups: Groups) -> bool:
        """Return whether there is a gradient to step on, once the processes agree on it."""
        space = self.pending.space if self.pending else self.space(groups)
        replicas = self.recorder.replicas
        has_any = any_gradient(groups)
        self.misuse.note_step(has_any or self.pending is not None)
        if self.is_hidden:
            return has_any or replicas.count > 1  # another process may hold them all
        if self.pending is not None and self.law.slots:
            replicas.reconcile(space)
        return bool(space.gradients())

    def _advance(
        self, step: PendingStep, readout: StepReadout, groups: Groups, gain: float
    ) -> None:
        """Move the law on by one step, and record it."""
        now = step.conditions
        if now is None or now.lr != max(optimizers.rates_of(groups)):
            now = self._conditions(groups)
        gradient_norm = math.nan
        if self.law.is_probing:
            gradient_norm = self.recorder.replicas.mean(readout.lagrangian_norm, step.space.device)
        state = with_optimizer_step(
            self.law,
            readout.measured_steps,
            np.array(step.space.whole_sizes),
            gradient_norm,
            now.momentum,
            self.tuning.step_size,
        )

        method = self.history.method | {"measured_steps": None}
        has_constraints = step.layout.size or readout.samples
        if has_constraints and now.lr_decay:  # at lr = 0 nothing moves, so λ would only wind up
            memory = optimizers.memory_of(groups)
            observation = step.observation(state, readout, gain, gradient_norm, memory)
            state = self._advanced_law(state, step, readout, observation, now, groups)
            method |= _for_the_next_step(method, step, readout)
            density = optimizers.density_of(groups) if self.may_skip_rows else None
            if density:
                method["density"] = density
        self.law = state
        self.history.method = method | {"law": state}
        self._record(step, readout, now.lr_decay)

    def _advanced_law(
        self,
        before: State,
        step: PendingStep,
        readout: StepReadout,
        observation: Observation,
        now: Conditions,
        groups: Groups,
    ) -> State:
        """Return the law's next state. Set `divisor`, and on the first steps turn `.grad`."""
        tuning = self.tuning
        used = step.gains
        if len(used.kp) != before.entry_count:  # a call with new constraints was not backpropagated
            used = gains(before, now, tuning, observation.is_soft)
        state, sample_multipliers = advance(before, used, observation, now, tuning)

        gradient_norm = observation.gradient_norm
        divisor = gradient_divisor(state, used, gradient_norm, now, tuning.gradient_limit)
        self.divisor = max(divisor * readout.unclipped_share, 1)  # clipping has done part of it

        probe_norms = readout.probe_norms
        if probe_norms and state.is_probing:
            sizes = np.array(step.space.whole_sizes)
            saturation = tuning.proportional.saturation
            step.probe_gradients.add_to_grad(
                opening_weights(before, probe_norms, observation, sizes, saturation, tuning.opening)
            )
            rates = optimizers.rates_of(groups)
            relative_lrs = np.array(rates)[step.space.group_numbers] / max(rates)
            # Only the micro-batches with constraints were probed.
            probed = observation._replace(gradient_norm=gradient_norm * step.constrained_share)
            state = with_probes(
                state, before, probe_norms, probed, relative_lrs, sizes, tuning.probe_scales
            )

        # Last, as this also changes `before`, from which the probes took their seeds.
        for name, (ids, multipliers) in sample_multipliers.items():
            state.samplers[name].multiplier[ids] = multipliers
        return state

    def _record(self, step: PendingStep, readout: StepReadout, lr_decay: float) -> None:
        """Keep what the report and the summary tell of this step."""
        history = self.history
        watch = history.watch
        state = self.law
        if not self.is_hidden:
            history.trainable = step.space.trainable
        for samples in readout.samples:
            record = history.kept(samples.name, (samples.size,), samples.equality)
            record["multiplier"] = state.samplers[samples.name].multiplier
        if step.soft or watch.soft:
            watch.soft = [name for name in watch.soft if name not in step.names] + list(step.soft)

        is_unmet = is_infeasible(state.entries, self.tuning.infeasibility)
        is_soft = step.is_soft(state)
        if is_soft is not None:
            is_unmet &= ~is_soft
        stationarity = readout.lagrangian_norm if step.is_averaged else readout.grad_norm
        if self.is_hidden:
            stationarity = math.nan
        places = self._places_of(step.layout)
        outcome = Outcome(state.entries.multiplier[places], stationarity, is_unmet[places])

        watch.note_pace(lr_decay)
        self.commit(
            step.space.eps,
            step.layout,
            readout.loss,
            readout.running_values[-1, places],
            readout.is_seen[places],
            outcome,
            readout.samples,
        )
        self._dropout.note_step(history)
        self.judge_the_end(state.time, lr_decay)

    # What all stages share.

    def space(self, groups: Groups) -> Space:
        """Return the trainable parameters. If they have changed, the law keeps only its λ."""
        if self.is_hidden:
            return self._space
        space = self.recorder.space(groups)
        if space is not self._space:
            self._space = space
            if self.history.trainable not in ([], space.trainable) and self.law.is_probing:
                self._restart()
        return space

    def _restart(self) -> None:
        is_quick = self.law.optimizer_steps < _QUICK_RESTART_STEPS
        self._quick_restarts = self._quick_restarts + 1 if is_quick else 0
        self._set_layout(State())
        self.history.method = {}
        if self._quick_restarts > _MAX_QUICK_RESTARTS:
            self.law = self.prober.stopped(self.law, "the trainable parameters keep changing")

    def _set_layout(self, state: State) -> None:
        """Take a state whose entries lie in other places than before."""
        self.law = state
        self._places = {}

    def _places_of(self, layout: Layout) -> slice | Indices:
        """Return where a layout's entries are among the law's. A slice means all, in order."""
        if layout not in self._places:
            all_places = np.arange(self.law.entry_count)
            by_name = [all_places[self.law.slots[name].entries] for name in layout.names]
            places = np.concatenate(by_name) if by_name else all_places[:0]
            self._places[layout] = slice(None) if np.array_equal(places, all_places) else places
        return self._places[layout]

    def _conditions(self, groups: Groups) -> Conditions:
        lr = max(optimizers.rates_of(groups))
        density = self.history.method.get("density", 1.0) if self.may_skip_rows else 1.0
        momentum = optimizers.momentum_of(groups, density)
        sgd_edge = min(map(optimizers.sgd_edge_of, groups))
        return conditions(self.law, lr, momentum, self.tuning, sgd_edge)

    # Reports and checkpoints.

    def report(self) -> Report:
        # Among several processes, the others might not ask.
        if self.recorder.replicas.count == 1 and not internals.is_in_backward():
            self._drop_if_abandoned()
        return super().report()

    def saved(self) -> dict[str, Any]:
        return saved_law.saved(self.history)

    def revived(self, saved: dict[str, Any]) -> History:
        return saved_law.revived(saved, self.tuning)

    def _scales(self, name: str) -> Scales:
        state = self.law
        if name not in state.slots:
            return Scales()
        slot = state.slots[name]
        cohorts = slot.cohorts if name in state.samplers else state.cohort_of[slot.entries]
        change_per_step = state.cohorts.sensitivity[cohorts] * state.peak_lr * state.step_per_lr
        row_norm = np.sqrt(state.cohorts.squared_norm[cohorts])
        is_measured = (state.cohorts.inverse_norm[cohorts] > 0) * state.is_probing
        force = np.abs(self.history.constraints[name]["multiplier"]) * row_norm
        tuning = self.tuning.anti_windup
        large_force = windup_force(state, force_scale(state, tuning), tuning)
        return Scales(change_per_step, row_norm * is_measured, force / large_force)


def _for_the_next_step(
    method: dict[str, Any], step: PendingStep, readout: StepReadout
) -> dict[str, Any]:
    """Return the items of `history.method` that the next step takes from this one."""
    items: dict[str, Any] = {}
    headroom = method.get("headroom", 1.0)
    if readout.has_probe_overflowed:
        headroom /= _OVERFLOW_BACKOFF
    power_of_two = 2 ** math.floor(math.log2(max(readout.loss_scale, 1)))  # it adds no rounding
    items["boosts"] = step.next_boosts(method.get("boosts", {}))
    items["probe_scale"] = power_of_two * headroom
    items["headroom"] = headroom
    return items
