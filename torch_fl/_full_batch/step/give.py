"""Nearly dependent equalities give way at first: each is a penalty h² / 2r, and r falls.

Their exact multipliers are huge, and the exact step is far longer than the linear model holds.
With r on G's diagonal, the step is that of the penalty, and becomes the exact one as r vanishes.
"""

from typing import Any

import numpy as np
import torch

from torch_fl._core.optimizer.point import Point
from torch_fl._core.qp.multipliers import DEPENDENT, MultiplierProblem
from torch_fl._core.types import Array, Mask

_FIRST = 1e-4  # of G's diagonal
_WEAK = 1e-6  # a unit row's squared distance from the span of the others
_MANY = 4  # weak rows
_SETTLED = 0.01  # a step that expects less than this share of what the violation costs
_SLACK = 1e-3  # a violation that costs less than this share of what a step expects


def has_weak_rows(point: Point, rows: Mask) -> bool:
    """Exact repeats do not count, as the solver drops them."""
    if rows.sum() <= _MANY:
        return False
    gram = point.jacobian.gram(torch.ones((), device=point.space.device))
    pivots = MultiplierProblem(gram, rows, point.eps).pivots(rows)
    return int(np.count_nonzero(pivots < _WEAK)) >= _MANY


class Give:
    """Each entry's r, which is 0 for one that is held exactly."""

    def __init__(self, point: Point, state: dict[str, Any]) -> None:
        self._names, self._state = point.layout.names, state
        self.was_tried = state.get("giving") == self._names
        self.ridge: Array = state["give"] if self.was_tried else np.zeros(point.layout.size)

    @property
    def rows(self) -> Mask:
        return self.ridge > 0

    def begin(self, rows: Mask, squares: Array) -> None:
        self.was_tried = True
        self._keep(_FIRST * squares * rows)

    def cost(self, values: Array) -> float:
        return float((values[self.rows] ** 2 / self.ridge[self.rows]).sum() / 2)

    def adapt(self, values: Array, gain: float, squares: Array) -> None:
        """Tighten once a step expects little, beside what the violation still costs."""
        if gain <= _SETTLED * (cost := self.cost(values)):
            is_spent = (self.ridge <= DEPENDENT * squares)[self.rows].all()
            self._keep(self.ridge * (0 if is_spent else 0.1))
        elif cost < _SLACK * gain and (self.ridge < _FIRST * squares)[self.rows].all():
            self._keep(2 * self.ridge)

    def _keep(self, ridge: Array) -> None:
        self.ridge = ridge
        self._state.update(give=ridge, giving=self._names)
