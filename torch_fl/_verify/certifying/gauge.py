"""How surely some weights will pass `certify`'s test, to judge by the pilot."""

import math

import numpy as np
from scipy.special import ndtri
from torch import Tensor

from torch_fl._core.types import Array, Mask

from ..data.passes import Passes
from ..moving.metric import StepMetric
from ..moving.point import Goal, AuditedPoint
from ..pooling.audit import Audit

SURE = 2.0  # the depth at which a path may end
GOAL = Goal(spares_unobserved=True)  # a small group may miss the pilot, and still reach the test

_ONE_SIDED = 0.1  # the risk of the interval from which a standard error is read
# A model is usually a little worse on new rows than on its own. The pilot is small, so a gap that
# its noise can explain is drawn toward this one, in standard errors.
_USUAL_GAP = 0.5
_LEAST_SHRINKAGE = 1.5


class Gauge:
    """An entry's depth is how far inside its test should end, in that forecast's standard errors.

    Args:
        trained: the start, on the training rows.
        risk: of each entry's test.
        ratio: the test's rows for each of the pilot's.

    Attributes:
        start: the same weights, on the pilot.
        unit: each entry's standard error.
        is_exact: the entries that have no noise, and whose unit is a guess.
    """

    def __init__(
        self,
        pilot: Passes,
        metric: StepMetric,
        first: Audit,
        trained: AuditedPoint,
        risk: float,
        ratio: float,
    ) -> None:
        self._pilot = pilot
        self._metric = metric
        self.start = AuditedPoint(trained.position, first.at_risk(0), GOAL)
        excess = self.start.excess

        def reach(risk: float) -> Array:
            end = AuditedPoint(trained.position, first.at_risk(risk), GOAL).excess
            return np.nan_to_num(end - excess, posinf=0)

        error = reach(_ONE_SIDED) / ndtri(1 - _ONE_SIDED)
        self.is_exact = error <= 0
        tiny = np.nan_to_num(np.abs(excess)) / 10 + np.finfo(np.float32).eps
        self.unit: Array = np.where(self.is_exact, tiny, error * math.sqrt(1 + 1 / ratio))
        surprise = (
            np.nan_to_num(excess - trained.excess) / np.where(self.is_exact, np.inf, error)
            - _USUAL_GAP
        )
        shrinkage = error * surprise / np.maximum(surprise**2, _LEAST_SHRINKAGE)
        self._allowance = reach(risk) / math.sqrt(ratio) - shrinkage

    def measured(self, here: AuditedPoint, wanted: Tensor) -> AuditedPoint:
        """Move from `here` as near to `wanted` as is allowed, and measure the pilot there."""
        space = self._metric.space
        space.assign(self._metric.allowed(here.position, wanted))
        return AuditedPoint(space.position(), self._pilot.audit(here.audit).at_risk(0), GOAL)

    def depths(self, point: AuditedPoint) -> Array:
        """An entry that the pilot never saw asks for nothing. One that has vanished is lost."""
        depths = -(point.excess + self._allowance) / self.unit
        unknown = np.where(np.isnan(self.start.excess), np.inf, -np.inf)
        return np.where(np.isnan(depths), unknown, depths)


def is_saturated(point: AuditedPoint) -> Mask:
    """Return the entries whose counts have reached 0 or all, and can show no further progress."""
    each = point.readings.values()
    return np.concatenate([readings.value == (readings.sign < 0) for readings in each])
