"""Forecasts from the pilot rows how surely some weights will pass `certify`'s test.

An entry's depth is how far inside its limit the test's interval should end, in standard errors of
that forecast. At a depth of 0 the test is as likely to pass as to fail.
"""

import math

import numpy as np
from scipy.special import ndtri
from torch import Tensor

from torch_fl._core.types import Array, Mask

from ..data.passes import Passes
from ..moving.metric import StepMetric
from ..moving.point import AuditedPoint, Goal
from ..pooling.audit import Audit

SAFE_DEPTH = 2.0  # the depth at which a path may end
GOAL = Goal(spares_unobserved=True)  # a small group may miss the pilot, and still reach the test

_ERROR_RISK = 0.1  # of the one-sided interval from which a standard error is read
# A model is usually a little worse on new rows than on its own. The pilot is small, so a gap that
# its noise can explain is drawn toward this one, in standard errors.
_USUAL_GAP = 0.5
_LEAST_SHRINKAGE = 1.5


class PilotForecast:
    """Measures weights on the pilot, and turns the values into depths.

    Args:
        on_pilot: the audit of the trained weights on the pilot.
        trained: the same weights on the training rows.
        risk: of each entry's test.
        size_ratio: the test's rows for each of the pilot's.

    Attributes:
        start: the trained weights on the pilot, without intervals.
        unit: each entry's standard error, which is one unit of depth.
        is_exact: the entries that have no noise, and whose unit is a guess.
    """

    def __init__(
        self,
        pilot: Passes,
        metric: StepMetric,
        on_pilot: Audit,
        trained: AuditedPoint,
        risk: float,
        size_ratio: float,
    ) -> None:
        self._pilot = pilot
        self._metric = metric
        self.start = AuditedPoint(trained.position, on_pilot.at_risk(0), GOAL)
        excess = self.start.excess

        def half_width(risk: float) -> Array:
            interval_end = AuditedPoint(trained.position, on_pilot.at_risk(risk), GOAL).excess
            return np.nan_to_num(interval_end - excess, posinf=0)

        pilot_error = half_width(_ERROR_RISK) / ndtri(1 - _ERROR_RISK)
        self.is_exact = pilot_error <= 0
        # Both the pilot's noise and the test's come between the forecast and the result.
        forecast_error = pilot_error * math.sqrt(1 + 1 / size_ratio)
        guessed_unit = np.nan_to_num(np.abs(excess)) / 10 + np.finfo(np.float32).eps
        self.unit: Array = np.where(self.is_exact, guessed_unit, forecast_error)

        gap = np.nan_to_num(excess - trained.excess) / np.where(self.is_exact, np.inf, pilot_error)
        unusual_gap = gap - _USUAL_GAP
        shrinkage = pilot_error * unusual_gap / np.maximum(unusual_gap**2, _LEAST_SHRINKAGE)
        test_half_width = half_width(risk) / math.sqrt(size_ratio)
        self._margin = test_half_width - shrinkage

    def measured(self, here: AuditedPoint, wanted: Tensor) -> AuditedPoint:
        """Move from `here` as near to `wanted` as is allowed, and measure the pilot there."""
        space = self._metric.space
        space.assign(self._metric.allowed(here.position, wanted))
        return AuditedPoint(space.position(), self._pilot.audit(here.audit).at_risk(0), GOAL)

    def depths(self, point: AuditedPoint) -> Array:
        """Return each entry's depth at a point that was measured on the pilot.

        It is inf for an entry that the pilot never saw, and -inf for one that has become NaN.
        """
        depths = -(point.excess + self._margin) / self.unit
        unknown = np.where(np.isnan(self.start.excess), np.inf, -np.inf)
        return np.where(np.isnan(depths), unknown, depths)


def is_saturated(point: AuditedPoint) -> Mask:
    """Return the entries whose counts have reached 0 or all, and can show no further progress."""
    # The safest value is 1 over a floor, and 0 under a ceiling.
    marks = [readings.value == (readings.sign < 0) for readings in point.readings.values()]
    return np.concatenate(marks)
