"""The step that is being gathered. Its numbers stay on the device, and are read all at once."""

import math
from collections import Counter
from typing import Any

import numpy as np
from torch import Tensor

from torch_fl._core.constraints.layout import layout_of
from torch_fl._core.constraints.samples import Observations, joined
from torch_fl._core.devices import to_host_together
from torch_fl._core.parameters.replicas import Replicas
from torch_fl._core.parameters.space import Space
from torch_fl._core.torch_internals import never_compiled, version
from torch_fl._core.types import NonFiniteError

from ..law.signals import Observation
from ..law.state import Array, Mask, State
from .micro_batch import MicroBatch
from .probe_gradients import ProbeGradients
from .readout import StepReadout, running_values


class PendingStep:
    """The micro-batches that have been backpropagated since the last step."""

    def __init__(self, space: Space, replicas: Replicas) -> None:
        self.space = space
        self.micro_batches: list[MicroBatch] = []
        self.layout = layout_of(())  # of all their constraints without an index
        self.soft: dict[str, None] = {}  # the constraints that may give way, in order
        self.probe_gradients = ProbeGradients(space, replicas)
        self.is_averaged = False
        self.is_spoilt = False  # by a NaN or an overflow, so the step is to be skipped
        self.is_in_backward = False
        # The law's `Conditions` and `Gains`, which the first backward pass sets for all.
        self.conditions: Any = None
        self.gains: Any = None

        self._samples: list[Observations] = []
        # `.grad` at the end of the last backward pass: each tensor with its version, and its norm.
        self._noted_grads: list[tuple[Tensor, int]] = []
        self._noted_norms: Tensor | None = None
        self._readout: StepReadout | None = None

    @property
    def names(self) -> list[str]:
        """The names of all constraints in the step."""
        return self.layout.names + [samples.name for samples in self._samples]

    @property
    def averaged_over(self) -> int:
        """The number by which the caller is taken to divide each scalar."""
        return len(self.micro_batches) if self.is_averaged else 1

    @property
    def constrained_share(self) -> float:
        """The share of the micro-batches that have constraints."""
        constrained = sum(bool(batch.evaluation.names) for batch in self.micro_batches)
        return constrained / len(self.micro_batches)

    def add(self, micro_batch: MicroBatch) -> None:
        """Take in a micro-batch, or raise if its constraints do not fit the earlier ones'."""
        evaluation = micro_batch.evaluation
        samples = joined(self._samples + evaluation.observations)
        if self.micro_batches:
            self.layout = self.layout.union(evaluation.layout)
        else:
            self.layout = evaluation.layout
        self._samples = samples
        self._readout = None
        self.is_averaged = micro_batch.is_averaged
        self.micro_batches.append(micro_batch)
        self.soft |= dict.fromkeys(evaluation.soft)
        self.probe_gradients.add(micro_batch.probe_gradients, micro_batch.probe_scale)

    @never_compiled
    def note_gradients(self) -> None:
        """Note `.grad` at the end of a backward pass, before anything unscales or clips it."""
        grads = self.space.gradients()
        self.is_in_backward = False
        self._readout = None
        self._noted_grads = versioned(grads)
        self._noted_norms = self.space.norms(grads)

    def is_abandoned(self) -> bool:
        """Return whether `.grad` was cleared. `zero_grad` and a skipping scaler call no hook."""
        grads = self.space.gradients()
        is_as_noted = not self._noted_grads or are_unchanged(grads, self._noted_grads)
        if is_as_noted and not self.is_in_backward:
            return False
        return not grads or self.space.norm(grads) == 0

    def read(self, entry_count: int, measured_steps: Tensor | None) -> StepReadout:
        """Return the step's numbers, with one transfer from the device or none.

        Args:
            entry_count: of the law's state.
            measured_steps: of the last optimizer step, to be brought along.
        """
        grads = self.space.gradients()
        is_as_noted = self._noted_norms is not None and are_unchanged(grads, self._noted_grads)
        if self._readout is not None and is_as_noted:
            return self._readout

        batches = self.micro_batches
        evaluations = [batch.evaluation for batch in batches]
        probe_tables = self.probe_gradients.norms(len(batches), self.averaged_over)
        grad_norms, probe_norms, (steps,), losses, loss_scales, totals, headers = to_host_together(
            self._grad_norms(grads, is_as_noted),
            list(probe_tables.values()),
            [measured_steps],
            [given.shown_loss for given in evaluations],
            [batch.loss_scale for batch in batches],
            [batch.totals for batch in batches],
            [None if given.is_read else given.header for given in evaluations],
        )
        for given, header in zip(evaluations, headers, strict=True):
            given.check_header(header)
        values, is_seen = running_values(totals, entry_count, self.is_averaged)
        finite_probes = {
            probe: norms
            for probe, norms in zip(probe_tables, probe_norms, strict=True)
            if np.isfinite(norms).all()
        }

        loss_scale = float(sum(map(abs, loss_scales))) / len(batches) if batches else 1.0
        total_scale = loss_scale * self.averaged_over
        norm_now = _joint_norm(grad_norms[0])
        noted_norm = _joint_norm(grad_norms[-1])
        unclipped_share = 1.0
        if noted_norm:
            unscaled_by = total_scale if loss_scale > 1 else 1  # as a scaler has done by now
            unclipped_share = min(norm_now / noted_norm * unscaled_by, 1)
        if not math.isfinite(norm_now):  # perhaps only its squares have overflowed
            norm_now = self.space.norm(grads)

        self._readout = StepReadout(
            loss=float(sum(losses)) / self.averaged_over if batches else math.nan,
            running_values=values,
            is_seen=is_seen,
            samples=self._samples,
            probe_norms=finite_probes,
            has_probe_overflowed=len(finite_probes) < len(probe_norms),
            loss_scale=loss_scale,
            lagrangian_norm=noted_norm / (total_scale or math.nan),
            grad_norm=norm_now,
            unclipped_share=unclipped_share,
            measured_steps=steps,
        )
        return self._readout

    def missed_the_parameters(self, readout: StepReadout) -> bool:
        """Return whether `.grad` was filled only after the backward passes, as from a copy."""
        return bool(self.names) and readout.lagrangian_norm == 0 and readout.grad_norm > 0

    def fault(self, readout: StepReadout, with_the_loss: bool) -> NonFiniteError | None:
        """Return an error that names the first value that is NaN or infinite, if there is one."""
        total = readout.running_values[-1].sum()
        for samples in readout.samples:
            total += samples.values.sum()
        if math.isfinite(total + (readout.loss if with_the_loss else 0)):
            return None
        for batch in self.micro_batches:
            fault = batch.evaluation.fault(with_the_loss)
            if fault is not None:
                return fault
        return None

    def observation(
        self, state: State, readout: StepReadout, gain: float, gradient_norm: float, memory: float
    ) -> Observation:
        """Return the step as the law takes it.

        Args:
            gain: the user's, for the entries that have none of their own.
            gradient_norm: ‖∇L‖, on which all processes agree.
            memory: the optimizer's, of a gradient's size.
        """
        is_passed = np.zeros(len(state.cohorts.age), bool)
        for name in self.names:
            is_passed[state.slots[name].cohorts] = True
        samples_with_gains = [
            samples._replace(gains=np.where(np.isnan(samples.gains), gain, samples.gains))
            for samples in readout.samples
        ]
        return Observation(
            loss=readout.loss,
            running_values=readout.running_values,
            is_seen=readout.is_seen,
            is_passed=is_passed,
            gain=self._user_gains(state.entry_count, gain),
            samples=samples_with_gains,
            gradient_norm=gradient_norm,
            optimizer_memory=memory,
            is_soft=self.is_soft(state),
        )

    def is_soft(self, state: State) -> Mask | None:
        """Return which of the law's entries may give way, or None if no constraint may."""
        if not self.soft:
            return None
        is_soft = np.zeros(state.entry_count, bool)
        for name in self.soft:
            is_soft[state.slots[name].entries] = True
        return is_soft

    def next_boosts(self, boosts: dict[str, float]) -> dict[str, float]:
        """Return the factors on each constraint's weights in the next step, where they are not 1.

        The caller divides each scalar by the number of micro-batches. A boost undoes that for a
        constraint that only some of them have, and for a sample, which counts in full.
        """
        count = self.averaged_over
        if not boosts and count == 1:
            return boosts
        occurrences: Counter[str] = Counter()
        for batch in self.micro_batches:
            occurrences.update(batch.evaluation.layout.names)
        occurrences.update(samples.name for samples in self._samples)
        boosts = boosts | {name: count / min(times, count) for name, times in occurrences.items()}
        return {name: boost for name, boost in boosts.items() if boost != 1}

    def _user_gains(self, entry_count: int, default: float) -> Any:
        """Return the default, or a gain for each entry if some constraint has its own."""
        gains: Any = default
        for batch in self.micro_batches:
            if batch.evaluation.has_gains:
                given = batch.evaluation.gains
                gains = np.full(entry_count, gains)
                gains[batch.places] = np.where(np.isnan(given), gains[batch.places], given)
        return gains

    def _grad_norms(self, grads: list[Tensor], is_as_noted: bool) -> list[Tensor]:
        """Return the norms of `.grad` now, and last as it was noted. One item may be both."""
        norms = [] if is_as_noted else [self.space.norms(grads)]
        if self._noted_norms is not None:
            norms.append(self._noted_norms)
        if self.space.sharded:
            return [self.space.summed(shards.square().sum()).sqrt() for shards in norms]
        return norms


def versioned(grads: list[Tensor]) -> list[tuple[Tensor, int]]:
    return [(grad, version(grad)) for grad in grads]


def are_unchanged(grads: list[Tensor], noted: list[tuple[Tensor, int]]) -> bool:
    """Return whether these are the tensors that `versioned` has noted, with no write since."""
    return len(grads) == len(noted) and all(
        grad is old and version(grad) == old_version
        for grad, (old, old_version) in zip(grads, noted, strict=True)
    )


def _joint_norm(tensor_norms: Array | float) -> float:
    return math.hypot(*np.ravel(tensor_norms).tolist())
