"""A running average of the Jacobian's rows, and the schedule on which they are refreshed."""

from typing import Any

import numpy as np
import torch

from .._constraints.layout import Layout
from .._step.point import Point
from .._types import Array, Indices

_COUNT, _TAKEN_AT, _ENERGY, _PEAK_ENERGY = range(4)
_WINDOW = 4  # steps between updates of λ, whose fixed cost would otherwise rival a small model's
_STEPS_PER_ROW = 7  # a row costs about a backward pass, so this keeps the overhead near a tenth
_SHORTEST_WAIT, _LONGEST_WAIT = 28, 100
_INACTIVE_FACTOR = 4
_NEW_WEIGHT = 0.15
_SMALL = 2**20  # elements of fresh rows that do not count against memory


class RowAverage:
    """Reads and writes `state["rows"]`, with a small table of facts about each row."""

    def __init__(self, state: dict[str, Any], layout: Layout) -> None:
        self._state, self._layout = state, layout
        self._owners: list[list[Any]] = [[block.name, block.rows] for block in layout.blocks]
        self.is_aligned = state.get("row_owners") == self._owners

    def is_time_to_steer(self, ahead: int = 0) -> bool:
        time = self._state.get("time", 0) + ahead
        return time < _WINDOW or time % _WINDOW == 0

    def due(self, point: Point, every: int | None) -> Indices:
        """The rows to take for the coming step: new ones at once, and active ones more often."""
        table, layout = self._table(), self._layout
        now = self._state.get("time", 0) + 1
        # Between updates of λ, look only for rows that were unobserved each time they were due.
        is_routine = table[_TAKEN_AT].min(initial=now) > max(now - 5 * _LONGEST_WAIT, 0)
        if every is None and is_routine and not self.is_time_to_steer(ahead=1):
            return np.arange(0)
        age, seen = now - table[_TAKEN_AT], table[_COUNT] > 0
        available = layout.rows_behind(point.observed)
        if every is not None:
            return np.flatnonzero(available & (~seen | (age >= every)))
        active = layout.rows_behind(layout.equality | (point.weights > 0) | (point.values > 0))
        wait = min(max(_STEPS_PER_ROW * int(active.sum()), _SHORTEST_WAIT), _LONGEST_WAIT)
        # Rows change fastest early in training.
        waits = np.minimum(
            np.where(active, wait, _INACTIVE_FACTOR * wait), 3 * table[_TAKEN_AT] + 0.5
        )
        lateness = np.where(available & seen, age / waits, 0)
        quota = max(len(age) // 4, _SMALL // point.space.whole_size, 1)
        late = np.argsort(-lateness, kind="stable")[:quota]
        chosen = available & ~seen
        if lateness.max(initial=0) >= 1:  # rows that are nearly due share the pass
            chosen[late[lateness[late] >= 0.7]] = True
        return np.flatnonzero(chosen)

    def align(self, point: Point) -> None:
        """Carry rows over to a layout in which constraints appeared or vanished."""
        state, old = self._state, self._old_positions()
        state["row_table"] = self._table()
        if (old < 0).all() and len(point.rows) == len(old):
            state["rows"] = point.rows  # no copy: these would get the whole weight anyway
        else:
            rows = point.rows.new_zeros(len(old), point.space.size)
            for new in np.flatnonzero(old >= 0):
                rows[new] = state["rows"][old[new]]
            state["rows"] = rows
        state["row_owners"], self.is_aligned = self._owners, True

    def absorb(self, point: Point) -> None:
        state, ids = self._state, point.row_ids
        table, now = state["row_table"], state["time"]
        energy = point.space.total(torch.linalg.vector_norm(point.rows, dim=1).double().square())
        table[_COUNT, ids] += 1
        weights = np.maximum(_NEW_WEIGHT, 1 / table[_COUNT, ids])
        if state["rows"] is not point.rows:
            for at, fresh, weight in zip(ids, point.rows, weights, strict=True):
                state["rows"][at].lerp_(fresh, float(weight))
        table[_TAKEN_AT, ids] = now
        table[_ENERGY, ids] += weights * (energy - table[_ENERGY, ids])
        table[_PEAK_ENERGY] = np.maximum(table[_PEAK_ENERGY], table[_ENERGY])

    def energies(self) -> Array:
        """The mean squared length of each constraint's gradient on one batch; never quite 0."""
        table, mix = self._state["row_table"], self._layout.mix
        energies = np.maximum(table[_ENERGY], 1e-4 * table[_PEAK_ENERGY])
        return energies if mix is None else mix**2 @ energies

    def _table(self) -> Array:
        if self.is_aligned:
            return self._state["row_table"]
        padded = np.hstack([self._state.get("row_table", np.zeros((4, 0))), np.zeros((4, 1))])
        return padded[:, self._old_positions()]

    def _old_positions(self) -> Indices:
        """Where each row was in the stored layout, or -1."""
        starts, start = {}, 0
        for name, count in self._state.get("row_owners", []):
            starts[name, count], start = start, start + count
        positions = np.full(self._layout.row_count, -1)
        for (name, count), at in zip(self._owners, self._layout.rows, strict=True):
            if (name, count) in starts:
                positions[at] = starts[name, count] + np.arange(count)
        return positions
