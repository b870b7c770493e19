"""What `optimizer.report()` returns."""

import math
from dataclasses import dataclass
from enum import StrEnum
from typing import NamedTuple

import numpy as np

from .._types import Array, Mask


class Status(StrEnum):
    """A string, so `status == "ok"` works."""

    NOT_STARTED = "not_started"
    OK = "ok"
    INFEASIBLE = "infeasible"
    SKIPPED = "skipped"
    STALLED = "stalled"
    VIOLATED = "violated"
    # Only `minimize` ends in these.
    UNBOUNDED = "unbounded"
    MAX_ITER = "max_iter"
    STOPPED = "stopped"


@dataclass(frozen=True)
class Report:
    """The point that the last step evaluated. What that step could not know is NaN.

    Attributes:
        objective: the loss.
        violation: the largest violation of any constraint.
        stationarity: the Euclidean norm of the Lagrangian's gradient.
        complementarity: |λ·h| over the inequalities.
        kkt_gap: the largest of those three.
    """

    status: Status
    objective: float = math.nan
    violation: float = math.nan
    stationarity: float = math.nan
    complementarity: float = math.nan
    kkt_gap: float = math.nan


class Record(NamedTuple):
    """The few numbers from which a report is made on demand."""

    status: Status
    objective: float
    stationarity: float
    values: Array
    equality: Mask
    multipliers: Array

    def report(self) -> Report:
        violation = float(np.where(self.equality, np.abs(self.values), self.values).max(initial=0))
        complementarity = abs(float((self.multipliers * self.values)[~self.equality].sum()))
        parts = (violation, self.stationarity, complementarity)
        return Report(self.status, self.objective, *parts, kkt_gap=float(np.max(parts)))
