"""What a run keeps of its steps' values, in order to sum them up."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..constraints.layout import Layout
from ..constraints.samples import Observations
from ..types import Array, Mask
from .estimate import Estimate, SampleEstimate
from .finding import Finding, Motion, always_inside, of_batches, of_exact_values, of_samples
from .trace import Trace

Records = dict[str, dict[str, Any]]  # each constraint's shape, kind and multipliers

_ABSENCE = 100  # steps
_HABIT = 20  # times that a constraint must be given, before its absence can be called unusual
_PACE_MEMORY = 25  # steps


@dataclass
class Watch:
    estimates: dict[str, Estimate | SampleEstimate] = field(default_factory=dict)
    traces: dict[str, Trace] = field(default_factory=dict)
    objective: float | None = None
    steps: int = 0
    # For each constraint: the last step that had it, its longest absence, and how many had it.
    visits: dict[str, list[int]] = field(default_factory=dict)
    # For each constraint that is declared a mean: its entries' names, if they have any.
    labels: dict[str, list[str]] = field(default_factory=dict)
    soft: list[str] = field(default_factory=list)  # the constraints that may give way
    pace: float = 1.0  # the last learning rate, as a share of its peak
    recent_pace: float = 1.0

    def __post_init__(self) -> None:
        self._layout: Layout | None = None  # the last step's, whose estimates are views of `_whole`
        self._last_seen: dict[str, Array] = {}  # each entry's step; a loaded run starts anew

    @classmethod
    def from_dict(cls, saved: dict[str, Any]) -> Watch:
        """The inverse of `dataclasses.asdict`. Format 3 has no visits, labels, pace or lean."""
        watch = cls(**saved)
        watch.traces = {name: Trace(**fields) for name, fields in saved.get("traces", {}).items()}
        watch.estimates = {
            name: _loaded_estimate(fields) for name, fields in saved.get("estimates", {}).items()
        }
        for name, trace in watch.traces.items():
            watch.visits.setdefault(name, [int(trace.last_step), trace.stride, trace.count])
        return watch

    def note_pace(self, pace: float) -> None:
        self.pace = pace
        self.recent_pace += (pace - self.recent_pace) / _PACE_MEMORY

    def note(
        self, layout: Layout, loss: float, values: Array, seen: Mask, records: Records, noisy: bool
    ) -> None:
        self.steps += 1
        if math.isfinite(loss):
            weight = 1 / min(1 + self.steps / 8, 100) if noisy else 1
            before = loss if self.objective is None else self.objective
            self.objective = before + weight * (loss - before)
        if layout is not self._layout:
            self._join(layout)
        if layout.names:
            self._whole.note(values, seen, noisy)
        sees_all = seen.all()
        for name, at in zip(layout.names, layout.entries, strict=True):
            self._visit(name, self._whole.means[2, at], records)
            if name in self._last_seen or not sees_all:
                last_seen = self._last_seen.get(name, self.steps - 1)
                self._last_seen[name] = np.where(seen[at], self.steps, last_seen)

    def note_samples(self, samples: Sequence[Observations], records: Records) -> None:
        for seen in samples:
            estimate = self.estimates.get(seen.name)
            if not isinstance(estimate, SampleEstimate):
                estimate = SampleEstimate.blank(seen.size)
                self.estimates[seen.name] = estimate
            estimate.note(seen.ids, seen.values, seen.may_miss)
            self._visit(seen.name, estimate.values, records)

    def finding(
        self, name: str, record: dict[str, Any], negligible: Array | float, step: Array | None
    ) -> Finding:
        """`step` is what one at the peak rate can do to the entries. Exact values have None."""
        multipliers = record["multiplier"]
        size = len(multipliers)
        equality = record["equality"]
        estimate = self.estimates.get(name) or Estimate.blank(size)
        motion = Motion() if step is None else Motion(step * self.pace, step * self.recent_pace)
        negligible = np.broadcast_to(negligible, size)
        with np.errstate(invalid="ignore"):  # entries that were never observed have NaN
            if isinstance(estimate, SampleEstimate):
                judged = of_samples(estimate, equality, negligible, motion)
            elif step is None:
                judged = of_exact_values(estimate, equality, negligible)
            else:
                judged = of_batches(estimate, equality, negligible, motion)
        is_inside = judged.is_inside
        if isinstance(estimate, Estimate) and step is not None and name not in self.labels:
            # A bare tensor may be a maximum, or hold other samples' values in each batch.
            is_inside = is_inside & always_inside(estimate, equality)
        is_inside_on_average = bool(np.any(judged.is_inside & ~is_inside))
        if (
            isinstance(estimate, Estimate) and name in self.visits
        ):  # the weights have moved on since
            last_seen = self._last_seen.get(name, self.visits[name][0])
            is_inside = is_inside & (self.steps - last_seen <= _ABSENCE)
        return Finding(
            shape=tuple(record["shape"]),
            equality=equality,
            mean=judged.mean,
            error=judged.error,
            allowed=judged.allowed,
            is_inside=is_inside,
            is_settled=judged.is_settled,
            multiplier=multipliers.copy(),
            peak=np.copy(estimate.peak),
            may_miss=getattr(estimate, "may_miss", 0.0),
            names=self.labels.get(name, ()),
            soft=name in self.soft,
            is_inside_on_average=is_inside_on_average,
        )

    def is_current(self, name: str) -> bool:
        """A constraint may be given on some steps only. One that is unusually late was dropped."""
        if name not in self.visits:
            return False
        last, absence, count = self.visits[name]
        return count < _HABIT or self.steps - last <= max(_ABSENCE, 3 * absence)

    def peak(self, name: str) -> Array | float:
        return self.estimates[name].peak if name in self.estimates else 0.0

    def last_digit(self, name: str) -> Array | float:
        """Return the place of each last value's last digit, which shows how it was rounded.

        A difference of two large numbers ends where their digits do.
        """
        estimate = self.estimates.get(name)
        if not isinstance(estimate, Estimate):
            return 0.0
        fraction, exponent = np.frexp(estimate.means[0])
        bits = np.abs(np.ldexp(fraction, 53)).astype(np.int64)
        return np.ldexp(bits & -bits, exponent - 53)

    def _join(self, layout: Layout) -> None:
        """So that many names cost as little as one."""
        parts = [Estimate.blank(0)]
        for block in layout.blocks:
            estimate = self.estimates.get(block.name)
            parts.append(estimate if isinstance(estimate, Estimate) else Estimate.blank(block.size))
        self._layout = layout
        self._whole = Estimate.joined(parts)
        self.estimates |= zip(layout.names, map(self._whole.view, layout.entries), strict=True)

    def _visit(self, name: str, values: Array, records: Records) -> None:
        last, absence, count = self.visits.get(name, (self.steps, 0, 0))
        self.visits[name] = [self.steps, max(absence, self.steps - last), count + 1]
        if name not in self.traces:
            self.traces[name] = Trace.blank(len(values))
        trace = self.traces[name]
        if trace.is_due(self.steps):
            trace.add(self.steps, values, records[name]["multiplier"])


def _loaded_estimate(fields: dict[str, Any]) -> Estimate | SampleEstimate:
    if "means" not in fields:
        return SampleEstimate(**fields)
    defaults = {"lean": 0 * fields["peak"]}
    return Estimate(**defaults | fields)
