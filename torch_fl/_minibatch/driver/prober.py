"""Takes the extra backward passes that are due, or finds that a run must do without them."""

import logging
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from torch_fl._core.autograd.rows import Differentiator
from torch_fl._core.devices import is_out_of_memory, to_device
from torch_fl._core.optimizer.recorder import Recorder
from torch_fl._core.parameters.replicas import Replicas
from torch_fl._core.parameters.space import Space

from ..law.probe_schedule import due_probes
from ..law.probes import OBJECTIVE, Probe, sample_seeds, seeds
from ..law.state import State
from ..law.tuning import Tuning
from ..law.value_scales import without_probes
from . import stacks
from .micro_batch import MicroBatch
from .pending import PendingStep

_PASS_ELEMENTS = 2**16  # a batch of probes this small costs little more than one
_MOST_SHORTAGES = 3  # of memory, in a row; one may come from an unusually large batch

# How an attempt has ended. Among several processes, the worst counts.
_DONE, _OUT_OF_MEMORY, _IMPOSSIBLE = range(3)
_ANOTHER_PROCESS = "another process's graph allows one pass only"


class Prober:
    """Probes a micro-batch's graph. `mode` is the user's `probes` setting."""

    def __init__(self, recorder: Recorder) -> None:
        self._recorder = recorder
        self.mode: bool | Literal["auto"] = "auto"
        self._local_differentiator = Differentiator(Replicas(False))
        self._shortages = 0

    def probe(
        self,
        state: State,
        micro_batch: MicroBatch,
        step: PendingStep | None,
        space: Space,
        tuning: Tuning,
    ) -> State:
        """Set the micro-batch's `probe_gradients`. The state changes only if there can be none."""
        if self.mode is False:
            return without_probes(state)
        evaluation = micro_batch.evaluation
        capacity = max(_PASS_ELEMENTS // max(space.whole_size, evaluation.layout.size), 1)
        min_measurements = tuning.probe_scales.min_measurements
        due = due_probes(state, evaluation.names, capacity, min_measurements, tuning.probe_schedule)
        if step is not None:
            due = [probe for probe in due if step.probe_gradients.wants(probe)]
        if not due:
            return state
        if self.mode is True:
            micro_batch.probe_gradients = self._gradients(state, due, micro_batch, space)
            return state
        if step is not None and step.probe_gradients.holds(due) and self._can_work_alone(space):
            # The step has these probes whatever happens here, so nobody need wait to agree.
            _, _, micro_batch.probe_gradients = self._attempt(state, due, micro_batch, space)
            return state
        obstacle = self._probe_together(state, due, micro_batch, space)
        return self.stopped(state, obstacle) if obstacle else state

    def stopped(self, state: State, reason: str) -> State:
        """Return the state without probes, and log why. Raise if the user insists on them."""
        if self.mode is True:
            raise ValueError(f"probes=True cannot work, as {reason}. Pass probes=False.")
        if self.mode == "auto" and state.is_probing:
            logging.getLogger("torch_fl").warning(
                "torch_fl: %s, so this run takes no extra backward passes, and the multipliers' "
                "scales come from the values alone. Lagrangian(probes=False) says so beforehand.",
                reason,
            )
        return without_probes(state)

    def _can_work_alone(self, space: Space) -> bool:
        """Return whether there are other processes, and no probe has to communicate with them."""
        return self._recorder.replicas.count > 1 and self.mode == "auto" and not space.sharded

    def _probe_together(
        self, state: State, due: list[Probe], micro_batch: MicroBatch, space: Space
    ) -> str | None:
        """Take the probes if all processes can. Return what rules out later ones, if anything."""
        replicas = self._recorder.replicas
        if space.sharded:  # no shard may start a pass that another will not
            obstacle = _why_unrepeatable(micro_batch)
            if replicas.any(bool(obstacle), space.device):
                return obstacle or _ANOTHER_PROCESS
        outcome, obstacle, gradients = self._attempt(state, due, micro_batch, space)
        outcome = replicas.highest(outcome, space.device)
        if outcome == _IMPOSSIBLE:
            return obstacle or _ANOTHER_PROCESS
        if outcome == _OUT_OF_MEMORY:
            self._shortages += 1
            is_hopeless = self._shortages == _MOST_SHORTAGES
            return "the extra backward passes run out of memory" if is_hopeless else None
        self._shortages = 0
        micro_batch.probe_gradients = gradients
        return None

    def _attempt(
        self, state: State, due: list[Probe], micro_batch: MicroBatch, space: Space
    ) -> tuple[int, str | None, dict[Probe, list[Tensor]]]:
        """Return how this process's probes have ended, any lasting obstacle, and the gradients."""
        obstacle = _why_unrepeatable(micro_batch)
        if obstacle:
            return _IMPOSSIBLE, obstacle, {}
        try:
            return _DONE, None, self._gradients(state, due, micro_batch, space)
        except (ValueError, RuntimeError) as error:
            if is_out_of_memory(error):
                return _OUT_OF_MEMORY, None, {}
            return _IMPOSSIBLE, f"an extra backward pass failed with {error!r}", {}

    def _gradients(
        self, state: State, due: list[Probe], micro_batch: MicroBatch, space: Space
    ) -> dict[Probe, list[Tensor]]:
        evaluation = micro_batch.evaluation
        outputs = [evaluation.loss, *evaluation.all_sources]
        factors = [1, *micro_batch.factors]
        tables = _seed_tables(state, due, micro_batch)

        def cotangent(number: int, span: slice) -> Tensor | None:
            """Return one output's seeds for a span of the probes, or None to leave it out."""
            table = tables[number][span]
            if not (table.any() or space.sharded):  # shards take every pass together
                return None
            matrix = torch.from_numpy(table * (factors[number] * micro_batch.probe_scale))
            share = evaluation.share_on_device
            has_entries = 0 < number <= len(evaluation.sources)  # neither the loss nor indexed
            if share is None or not has_entries:
                return matrix
            entries = evaluation.layout.entries[number - 1]
            return to_device(matrix, share.device, outputs[number].dtype) * share[entries]

        def cotangents(span: slice) -> list[Tensor | None]:
            return [cotangent(number, span) for number in range(len(outputs))]

        differentiator = self._recorder.differentiator
        if self._can_work_alone(space):
            differentiator = self._local_differentiator
        with torch.autocast(space.device.type, enabled=False):
            gradients = differentiator.gradients(outputs, len(due), cotangents, space)
        return dict(zip(due, gradients, strict=True))


def _why_unrepeatable(micro_batch: MicroBatch) -> str | None:
    evaluation = micro_batch.evaluation
    return stacks.why_unrepeatable([evaluation.loss, *evaluation.all_sources])


def _seed_tables(state: State, due: list[Probe], micro_batch: MicroBatch) -> list[np.ndarray]:
    """Return the seeds of the loss and then of each constraint, with a row for each probe."""
    evaluation = micro_batch.evaluation
    tables = [np.array([[probe.target == OBJECTIVE] for probe in due])]
    entry_seeds = np.array([seeds(state, probe)[micro_batch.places] for probe in due])
    tables += [entry_seeds[:, entries] for entries in evaluation.layout.entries]
    for samples in evaluation.samples:
        rows = [sample_seeds(state, probe, samples) * samples.share for probe in due]
        tables.append(np.array(rows))
    return tables
