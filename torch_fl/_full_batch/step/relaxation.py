"""Relaxes nearly dependent equalities to quadratic penalties h² / 2r, and lowers r over time.

Such equalities have huge multipliers, and their exact step goes far beyond where the linearization
holds. With the ridge r on G's diagonal, the step is that of the penalty. It becomes the exact step
as r falls to 0.
"""

from typing import Any

import numpy as np
import torch

from torch_fl._core.optimizer.point import Point
from torch_fl._core.qp.multipliers import DEPENDENT, MultiplierProblem
from torch_fl._core.types import Array, Mask

_FIRST_RIDGE = 1e-4  # as a share of G's diagonal
_SMALL_PIVOT = 1e-6  # a unit row's squared distance from the span of the others
_ENOUGH_SMALL_PIVOTS = 4
_TIGHTEN_BELOW = 0.01  # a step's predicted decrease, as a share of the penalty
_LOOSEN_BELOW = 1e-3  # the penalty, as a share of a step's predicted decrease


def are_nearly_dependent(point: Point, rows: Mask) -> bool:
    """Return whether several of these rows of J lie close to the span of the others.

    Exact repeats do not count, as the solver drops them.
    """
    if rows.sum() <= _ENOUGH_SMALL_PIVOTS:
        return False
    gram = point.jacobian.gram(torch.ones((), device=point.space.device))
    pivots = MultiplierProblem(gram, rows, point.eps).pivots(rows)
    return int(np.count_nonzero(pivots < _SMALL_PIVOT)) >= _ENOUGH_SMALL_PIVOTS


class Relaxation:
    """Each constraint's ridge r, which is 0 for one that is held exactly.

    The ridge is saved as `state["give"]`, and the constraints' names as `state["giving"]`.
    """

    def __init__(self, point: Point, state: dict[str, Any]) -> None:
        self._names = point.layout.names
        self._state = state
        self.has_started = state.get("giving") == self._names
        self.ridge: Array = state["give"] if self.has_started else np.zeros(point.layout.size)

    @property
    def rows(self) -> Mask:
        """The constraints that are relaxed now."""
        return self.ridge > 0

    def start(self, rows: Mask, gram_diagonal: Array) -> None:
        """Relax these constraints."""
        self.has_started = True
        self._set_ridge(_FIRST_RIDGE * gram_diagonal * rows)

    def penalty(self, values: Array) -> float:
        """Return Σ h² / 2r over the relaxed constraints."""
        rows = self.rows
        return float((values[rows] ** 2 / self.ridge[rows]).sum() / 2)

    def adapt(self, values: Array, predicted_decrease: float, gram_diagonal: Array) -> None:
        """Lower the ridge once steps gain little beside the penalty, or raise it in the converse.

        Args:
            values: the constraints after the step, as the linearization predicts them.
            predicted_decrease: of the objective plus the penalty, over the step.
        """
        rows = self.rows
        penalty = self.penalty(values)
        if predicted_decrease <= _TIGHTEN_BELOW * penalty:
            is_negligible = (self.ridge <= DEPENDENT * gram_diagonal)[rows].all()
            self._set_ridge(self.ridge * (0 if is_negligible else 0.1))
        elif penalty < _LOOSEN_BELOW * predicted_decrease:
            is_below_first = (self.ridge < _FIRST_RIDGE * gram_diagonal)[rows].all()
            if is_below_first:
                self._set_ridge(2 * self.ridge)

    def _set_ridge(self, ridge: Array) -> None:
        self.ridge = ridge
        self._state["give"] = ridge
        self._state["giving"] = self._names
