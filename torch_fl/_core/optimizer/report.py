"""What `optimizer.report()` returns."""

import math
from dataclasses import dataclass
from enum import StrEnum
from typing import NamedTuple

import numpy as np

from ..types import Array, Mask


class Status(StrEnum):
    """How a step, `minimize` or `least_squares` ended. As a string, `status == "ok"` works.

    Attributes:
        NOT_STARTED: there has been no step since the optimizer was made or loaded.
        OK: a step was taken, or none was needed.
        INFEASIBLE: the constraints cannot be met from here. A `RuntimeWarning` says so once.
        SKIPPED: there was a NaN under `nonfinite="skip"`, or an overflow under a scaler. Or there
            were no gradients, which warns too.
        STALLED: a line search found no acceptable point.
        VIOLATED: `lr` has decayed to nearly 0, and a constraint is far outside its bound.
    """

    NOT_STARTED = "not_started"
    OK = "ok"
    INFEASIBLE = "infeasible"
    SKIPPED = "skipped"
    STALLED = "stalled"
    VIOLATED = "violated"
    # Only `minimize` and `least_squares` end in these.
    UNBOUNDED = "unbounded"
    MAX_ITER = "max_iter"
    STOPPED = "stopped"


@dataclass(frozen=True)
class Report:
    """The point that the last step evaluated. What that step could not know is NaN.

    Attributes:
        objective: the loss. It is NaN after a plain `loss.backward()`.
        violation: the largest violation of any constraint.
        stationarity: the Euclidean norm of the Lagrangian's gradient, after any clipping. What
            pushes against `bounds` or a prox is left out, except under `FLAdam`.
        complementarity: |λ·h| over the inequalities.
        kkt_gap: the largest of those three.
        status: how the step ended.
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
