"""What all of `enforce`'s steps share: trying weights, and remembering the best that are inside."""

import math

import numpy as np
from torch import Tensor

from torch_fl._core.types import Array

from ..data.passes import Passes
from .linearization import most_rows
from .metric import StepMetric
from .point import AuditedPoint, Selection


class Stuck(Exception):
    """Raised when no step can meet the goal. Its text says why, and what to do."""


class RepairSearch:
    """One attempt to meet the goal of its `start`.

    Attributes:
        first: the first point that was tried and has another loss than the start.
        best: of all the points that were tried and meet the goal, the one with the least loss.
    """

    def __init__(self, passes: Passes, metric: StepMetric, start: AuditedPoint) -> None:
        self.passes = passes
        self.metric = metric
        self.start = start
        self.best: AuditedPoint | None = None
        self.first: AuditedPoint | None = None
        self.steps = 0
        self._was_outside = self.start.outside > 0

    def tried(self, here: AuditedPoint, step: Tensor) -> AuditedPoint:
        """Measure the point that lies `step` from `here`, in the metric's coordinates."""
        metric = self.metric
        metric.space.assign(metric.allowed(here.position, here.position + metric.roots * step))
        audit = self.passes.audit(here.audit)
        point = AuditedPoint(metric.space.position(), audit, here.goal)
        if not np.array_equal(point.constraint_numbers, here.constraint_numbers):
            raise ValueError("ineq and eq must give the same constraints in each pass.")
        if self.first is None and math.isfinite(point.loss) and point.loss != self.start.loss:
            self.first = point
        least_loss = math.inf if self.best is None else self.best.loss
        if point.met and point.loss < least_loss:
            self.best = point
        return point

    def begin_step(self, here: AuditedPoint) -> Selection:
        """Put the weights at `here`, and return the entries that its step has to mind."""
        self.steps += 1
        self.passes.announce(f"enforce, step {self.steps}")
        self.metric.space.assign(here.position)
        self._was_outside |= here.outside > 0
        return here.selection(self._was_outside, most_rows(self.metric))

    def length(self, step: Tensor) -> float:
        return math.sqrt(self.metric.space.dot(step, step))

    def between(self, start: AuditedPoint, end: AuditedPoint) -> Tensor:
        """Return the step from one point to another, in the metric's coordinates."""
        roots = self.metric.roots
        return ((end.position - start.position) / roots).where(roots > 0, 0)


def check_finite(gram: Array) -> None:
    if not np.isfinite(gram).all():
        raise Stuck("a gradient is NaN or inf. Look for a root or a log of 0.")
