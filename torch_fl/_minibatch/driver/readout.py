"""One step's numbers, once they have been brought to the host."""

from typing import NamedTuple

import numpy as np

from torch_fl._core.constraints.samples import Observations

from ..law.probes import ProbeNorms
from ..law.state import Array, Mask


class StepReadout(NamedTuple):
    """What the micro-batches of a step have shown."""

    loss: float
    running_values: Array  # a row over the law's entries after each micro-batch
    is_seen: Mask
    samples: list[Observations]  # of the indexed constraints
    probe_norms: ProbeNorms  # of the probes that are finite
    has_probe_overflowed: bool
    loss_scale: float  # what the caller multiplied the scalars by
    lagrangian_norm: float  # ‖∇L‖ as the backward passes left it, without that scale
    grad_norm: float  # of `.grad` as it is now
    unclipped_share: float  # of `.grad`, which the user's clipping has left
    measured_steps: Array | None  # each tensor's move over its lr in the last step, if measured


def running_values(totals: list[Array], entry_count: int, is_averaged: bool) -> tuple[Array, Mask]:
    """Return the entries' values after each micro-batch, and which the step has seen at all.

    Args:
        totals: each micro-batch's sums and counts of the values so far.
    """
    table = np.zeros((2, max(len(totals), 1), entry_count))
    for position, so_far in enumerate(totals):
        table[:, position, : so_far.shape[1]] = so_far
    values, counts = table
    if len(totals) > 1:
        if is_averaged:
            values = values / counts.clip(1)
        # An entry that has not been seen yet needs no forecast, so it gets its final value.
        values = np.where(counts > 0, values, values[-1])
    return values, counts[-1] > 0
