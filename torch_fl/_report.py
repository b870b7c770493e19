"""What `optimizer.report()` returns."""

import math
from dataclasses import dataclass
from enum import StrEnum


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
