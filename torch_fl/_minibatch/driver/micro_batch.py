"""One call of the Lagrangian. A step has several if the user accumulates gradients."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from torch import Tensor

from torch_fl._core.constraints.evaluation import Evaluation

from ..law.probes import Probe
from ..law.state import Indices


@dataclass
class MicroBatch:
    """A call's loss and constraints, and what its probes and its backward pass add to them."""

    evaluation: Evaluation
    places: slice | Indices  # of its entries among the law's
    is_averaged: bool  # with the step's other micro-batches, or else added to them
    factors: list[float]  # for each constraint: its sign, times its boost (see `next_boosts`)
    probe_scale: float  # the loss scale, so that probes underflow no more than gradients do
    probe_gradients: dict[Probe, list[Tensor]] = field(default_factory=dict)

    # The backward pass sets these. On an accelerator they stay tensors, so that nothing waits.
    weights: Any = None  # for each constraint
    loss_scale: Any = None  # what the caller multiplied the scalar by
    # Two rows over the law's entries: the sums and the counts of the step's values so far.
    totals: Any = field(default_factory=lambda: np.zeros((2, 0)))
