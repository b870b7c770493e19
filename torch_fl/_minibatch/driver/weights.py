"""Each constraint's weights in one micro-batch's backward pass. Nothing here waits for a device."""

from typing import Any

import numpy as np
import torch

from torch_fl._core.devices import like, to_device

from ..law.forecast import forecast_line
from ..law.indexed import sample_gains
from ..law.signals import Gains
from ..law.state import EMPTY, Indices, State
from ..law.tuning import Tuning
from .micro_batch import MicroBatch
from .pending import PendingStep


class _Backend:
    """Computes in NumPy on the CPU, where that is faster, and else in torch beside the values."""

    def __init__(self, values: torch.Tensor) -> None:
        self.module: Any = np if values.is_cpu else torch
        self._values = values

    def array(self, numbers: Any) -> Any:
        """Return an array or a tensor in this backend's form."""
        if self.module is torch:
            return like(numbers, self._values)
        return numbers.numpy() if isinstance(numbers, torch.Tensor) else numbers

    def index(self, places: slice | Indices) -> Any:
        """Return places in a form that indexes this backend's arrays without a wait."""
        if self.module is np or isinstance(places, slice):
            return places
        return to_device(places, self._values.device)


@np.errstate(invalid="ignore", over="ignore")  # NaN values are reported later
def constraint_weights(
    micro_batch: MicroBatch, step: PendingStep, state: State, tuning: Tuning
) -> list[Any]:
    """Return each constraint's weights in this process's gradient, for the step's newest batch."""
    evaluation = micro_batch.evaluation
    by_entry = _entry_weights(micro_batch, step, state, tuning) if state.entry_count else EMPTY
    by_constraint = [by_entry[entries] for entries in evaluation.layout.entries]
    for samples in evaluation.samples:
        gains, is_enforced = sample_gains(state, samples, step.conditions, tuning)
        by_constraint.append(gains.weights(samples.values) * is_enforced * samples.share)
    return [
        weights if factor == 1 else weights * factor
        for weights, factor in zip(by_constraint, micro_batch.factors, strict=True)
    ]


def _entry_weights(micro_batch: MicroBatch, step: PendingStep, state: State, tuning: Tuning) -> Any:
    """Return the weights of the entries without an index, from a guess at their whole values."""
    evaluation = micro_batch.evaluation
    places = micro_batch.places
    backend = _Backend(evaluation.shown)

    values = _accumulate_values(micro_batch, step, state.entry_count, backend)
    position = len(step.micro_batches) - 1
    line = forecast_line(state, position, micro_batch.is_averaged, tuning.forecast)
    if line is not None:
        last_whole, slope, last_partial = backend.array(line[:, places])
        values = last_whole + slope * (values - last_partial)

    gains = step.gains
    has_all_entries = isinstance(places, slice)
    if backend.module is torch or not has_all_entries:
        gains = Gains(*backend.array(np.array(gains)[:, places]))
    weights = gains.weights(values, backend.module)
    if evaluation.share_on_device is None:
        return weights
    return weights * backend.array(evaluation.share_on_device)


def _accumulate_values(
    micro_batch: MicroBatch, step: PendingStep, entry_count: int, backend: _Backend
) -> Any:
    """Set the micro-batch's `totals`, and return its entries' values over the step so far."""
    evaluation = micro_batch.evaluation
    places = backend.index(micro_batch.places)
    values = backend.array(evaluation.shown)
    seen = backend.module.ones_like(values) if evaluation.seen is None else evaluation.seen
    totals = backend.array(np.zeros((2, entry_count)))
    totals[0, places] = values
    totals[1, places] = backend.array(seen)
    micro_batch.totals = totals
    if len(step.micro_batches) == 1:
        return totals[0, places]

    earlier = backend.array(step.micro_batches[-2].totals)
    totals[:, : earlier.shape[1]] += earlier  # this call may have brought new constraints
    if micro_batch.is_averaged:
        return totals[0, places] / totals[1, places].clip(1)
    return totals[0, places]
