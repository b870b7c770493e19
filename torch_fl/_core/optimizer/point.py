"""What `backward` leaves for `step`, and what a step makes of it."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..constraints.evaluation import Evaluation
from ..constraints.layout import Layout, layout_of
from ..parameters.space import Space
from ..qp.jacobian import Jacobian
from ..types import Array, Indices, Mask


@dataclass
class Point:
    """The sum of one step's `backward` calls. The gradient is in the parameters' `.grad`."""

    space: Space
    layout: Layout
    objective: float
    values: Array  # 0 where unobserved
    observed: Mask
    gains: Array  # NaN where the optimizer's applies
    weights: Array  # the multipliers inside `.grad`; 0 where unobserved
    row_ids: Indices  # which of the layout's rows were taken
    rows: Tensor
    extras: list[Any] = field(default_factory=list)  # what the method took from each call
    eps: float = 0.0  # as in `Rows`
    calls: int = 1
    skipped: bool = False
    gradient_norm: float = math.nan

    @classmethod
    def of(cls, evaluation: Evaluation, space: Space, multipliers: Array) -> Point:
        """A point with no rows yet."""
        numbers = (
            evaluation.objective,
            evaluation.values,
            evaluation.observed,
            evaluation.gains,
            multipliers * evaluation.observed,
        )
        return cls(space, evaluation.layout, *numbers, np.arange(0), space.no_rows)

    @classmethod
    def unconstrained(cls, space: Space) -> Point:
        """The point after a plain `loss.backward()`."""
        none = np.zeros(0)
        numbers = (math.nan, none, none > 0, none, none)
        return cls(space, layout_of(()), *numbers, np.arange(0), space.no_rows, calls=0)

    @cached_property
    def jacobian(self) -> Jacobian:
        """For methods that take every row. Unobserved entries have zero rows."""
        mix = self.layout.mix
        return Jacobian(
            self.rows, None if mix is None else mix * self.observed[:, None], self.space
        )

    def gain(self, default: float) -> Array:
        return np.where(np.isnan(self.gains), default, self.gains)

    def is_worth_a_step(self, residual: Tensor, move: Tensor) -> bool:
        """Whether the fall that a move promises stands clear of the objective's rounding."""
        return -self.space.dot(residual, move) > 1e3 * self.space.eps * (1 + abs(self.objective))

    def is_met_within_rounding(self) -> bool:
        """Whether the least precise operation in the graph explains every violation."""
        if len(self.rows) < self.layout.row_count:
            return False
        terms = np.sqrt(self.jacobian.gram_diagonal(self.space.position().square()))
        return bool((self.layout.violations(self.values) <= 4 * self.eps * terms).all())

    def plus(self, other: Point) -> Point:
        """Add a later call. Reuses this point's rows where it can."""
        layout = self.layout.union(other.layout)
        values, weights = np.zeros((2, layout.size))
        observed = np.zeros(layout.size, bool)
        gains = np.full(layout.size, np.nan)
        ids = []
        for part in (self, other):
            entries, rows_at = layout.locate(part.layout)
            values[entries] += part.values
            observed[entries] |= part.observed
            weights[entries[part.observed]] = part.weights[part.observed]
            gains[entries] = np.where(np.isnan(part.gains), gains[entries], part.gains)
            ids.append(rows_at[part.row_ids])
        row_ids = np.union1d(*ids)
        rows = self.rows
        if len(row_ids) > len(rows):
            rows = rows.new_zeros(len(row_ids), self.space.size)
            _add_rows(rows, np.searchsorted(row_ids, ids[0]), self.rows)
        _add_rows(rows, np.searchsorted(row_ids, ids[1]), other.rows)
        return Point(
            self.space,
            layout,
            self.objective + other.objective,
            values,
            observed,
            gains,
            weights,
            row_ids,
            rows,
            extras=self.extras + other.extras,
            eps=max(self.eps, other.eps),
            calls=self.calls + other.calls,
            skipped=self.skipped or other.skipped,
        )


def _add_rows(rows: Tensor, at: Indices, addition: Tensor) -> None:
    if len(at):
        rows.index_add_(0, torch.from_numpy(at).to(rows.device), addition)


class Outcome(NamedTuple):
    multipliers: Array
    stationarity: float
    unmet: Mask | None = None  # constraints that seem impossible to meet
    stalled: bool = False
    kept: dict[str, Array] | None = None  # other numbers to remember for each entry
