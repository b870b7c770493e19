"""What `optimizer.report()` returns."""

import math
from dataclasses import dataclass
from enum import StrEnum

import numpy as np

from .._types import Array, Mask


class Status(StrEnum):
    """A string, so `status == "ok"` works."""

    NOT_STARTED = "not_started"
    OK = "ok"
    INFEASIBLE = "infeasible"
    SKIPPED = "skipped"
    STALLED = "stalled"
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


def report_on(
    status: Status,
    objective: float,
    values: Array,
    equality: Mask,
    multipliers: Array,
    stationarity: float,
) -> Report:
    violation = float(np.where(equality, np.abs(values), values).max(initial=0))
    complementarity = abs(float((multipliers * values)[~equality].sum()))
    parts = (violation, stationarity, complementarity)
    return Report(status, objective, *parts, kkt_gap=float(np.max(parts)))
