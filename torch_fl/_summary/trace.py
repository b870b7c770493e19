"""A run's course, thinned out as it grows, and its picture."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from .._types import Array

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_POINTS = 128  # at most; then every other one goes
_LINES = 10  # a constraint with more entries is drawn by its extremes


@dataclass
class Trace:
    steps: list[int] = field(default_factory=list)
    values: list[list[float]] = field(default_factory=list)
    multipliers: list[list[float]] = field(default_factory=list)
    stride: int = 1

    def is_due(self, step: int) -> bool:
        return not self.steps or step >= self.steps[-1] + self.stride

    def add(self, step: int, values: Array, multipliers: Array) -> None:
        self.steps.append(step)
        self.values.append(_lines(values))
        self.multipliers.append(_lines(multipliers))
        if len(self.steps) > _POINTS:
            del self.steps[1::2], self.values[1::2], self.multipliers[1::2]
            self.stride *= 2


def _lines(numbers: Array) -> list[float]:
    return (numbers if len(numbers) <= _LINES else np.sort(numbers)[[-1, 0]]).tolist()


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
        labels = ["highest", "lowest"] if size > _LINES else [f"entry {k}" for k in range(size)]
        left.plot(trace.steps, trace.values, label=labels if size > 1 else "value")
        left.axhline(0, c="k", ls="--", lw=1, label="bound")
        right.plot(trace.steps, trace.multipliers)
        left.set(title=f"{name}: value"), right.set(title=f"{name}: multiplier")
        left.legend(fontsize="small", ncols=1 + len(labels) // 4)
    figure.supxlabel("step")
    return figure
