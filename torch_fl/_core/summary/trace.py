"""A run's course, thinned out as it grows, and its picture."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ..types import Array
from .table import one_line

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_POINTS = 128  # at most; then every other one goes
_LINES = 10  # a constraint with more entries is drawn by its extremes


@dataclass
class Trace:
    table: Array  # a row for each point: its step, then the lines' values and their multipliers
    count: int = 0
    stride: int = 1

    @classmethod
    def blank(cls, size: int) -> Trace:
        return cls(np.zeros((_POINTS, 1 + 2 * len(_lines(np.zeros(size))))))

    @property
    def last_step(self) -> float:
        return self.table[self.count - 1, 0]

    def is_due(self, step: int) -> bool:
        return not self.count or step >= self.last_step + self.stride

    def add(self, step: int, values: Array, multipliers: Array) -> None:
        if self.count == _POINTS:
            self.count = _POINTS // 2
            self.stride *= 2
            self.table[: self.count] = self.table[::2]
        self.table[self.count] = step, *_lines(values), *_lines(multipliers)
        self.count += 1


def _lines(numbers: Array) -> Array:
    """An entry that was never observed is NaN, and has no part in the extremes."""
    if len(numbers) > _LINES:
        numbers = np.array([np.fmax.reduce(numbers), np.fmin.reduce(numbers)])
    return np.where(np.isnan(numbers), 0, numbers)


def drawn(traces: Mapping[str, Trace], sizes: Mapping[str, int]) -> Figure:
    try:
        from matplotlib.figure import Figure
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError("Plots need matplotlib: install the extra `examples`.") from error
    if not traces:
        raise ValueError("There is nothing to plot yet. Take a step under constraints first.")
    figure = Figure(figsize=(10, 0.4 + 2.6 * len(traces)), layout="constrained")
    rows = figure.subplots(len(traces), 2, sharex=True, squeeze=False)
    for (left, right), (name, trace) in zip(rows, traces.items(), strict=True):
        size = sizes[name]
        steps = trace.table[: trace.count, 0]
        values, multipliers = np.hsplit(trace.table[: trace.count, 1:], 2)
        labels = ["highest", "lowest"] if size > _LINES else [f"entry {k}" for k in range(size)]
        left.plot(steps, values, label=labels if size > 1 else "value")
        left.axhline(0, c="k", ls="--", lw=1, label="bound")
        right.plot(steps, multipliers)
        left.set_title(f"{one_line(name)}: value", parse_math=False)
        right.set_title(f"{one_line(name)}: multiplier", parse_math=False)
        left.legend(fontsize="small", ncols=1 + len(labels) // 4)
    figure.supxlabel("step")
    return figure
