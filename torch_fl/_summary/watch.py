"""What a run keeps of its steps' values, in order to sum them up."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._constraints.layout import Layout
from .._constraints.samples import Observations
from .._types import Array, Mask
from .estimate import Estimate, SampleEstimate
from .summary import Finding
from .trace import Trace

Records = dict[str, dict[str, Any]]  # each constraint's shape, kind and multipliers

_ABSENCE = 100  # steps


@dataclass
class Watch:
    estimates: dict[str, Estimate | SampleEstimate] = field(default_factory=dict)
    traces: dict[str, Trace] = field(default_factory=dict)
    objective: float | None = None
    steps: int = 0

    @classmethod
    def from_dict(cls, saved: dict[str, Any]) -> Watch:
        """The inverse of `dataclasses.asdict`."""
        watch = cls(**saved)
        watch.traces = {name: Trace(**own) for name, own in saved.get("traces", {}).items()}
        watch.estimates = {
            name: (Estimate if "means" in own else SampleEstimate)(**own)
            for name, own in saved.get("estimates", {}).items()
        }
        return watch

    def note(
        self, layout: Layout, loss: float, values: Array, seen: Mask, records: Records, noisy: bool
    ) -> None:
        self.steps += 1
        if math.isfinite(loss):
            weight = 1 / min(1 + self.steps / 8, 100) if noisy else 1
            before = loss if self.objective is None else self.objective
            self.objective = before + weight * (loss - before)
        for name, at in zip(layout.names, layout.entries, strict=True):
            if not isinstance(own := self.estimates.get(name), Estimate):
                own = self.estimates[name] = Estimate.blank(at.stop - at.start)
            own.note(values[at], seen[at], noisy)
            self._trace(name, own.means[2], records)

    def note_samples(self, samples: Sequence[Observations], records: Records) -> None:
        for seen in samples:
            if not isinstance(own := self.estimates.get(seen.name), SampleEstimate):
                own = self.estimates[seen.name] = SampleEstimate.blank(seen.size)
            own.note(seen.ids, seen.values, seen.may_miss)
            self._trace(seen.name, own.values, records)

    def finding(self, name: str, record: dict[str, Any], negligible: Array | float) -> Finding:
        size = len(multipliers := record["multiplier"])
        own = self.estimates.get(name) or Estimate.blank(size)
        mean, error = own.best()
        # The largest of many entries lies further out by chance.
        chance = max(3, 1 + math.sqrt(2 * math.log(size or 1))) * error
        allowed = np.minimum(chance, own.peak / 2) + negligible  # swings that grow are no noise
        kind, may_miss = (tuple(record["shape"]), record["equality"]), getattr(own, "may_miss", 0.0)
        peak = np.copy(own.peak)
        return Finding(*kind, mean.copy(), error, multipliers.copy(), allowed, peak, may_miss)

    def is_recent(self, name: str) -> bool:
        """A constraint may be given on some steps only. One that is long gone was dropped."""
        trace = self.traces.get(name)
        return trace is not None and self.steps - trace.last_step <= trace.stride + _ABSENCE

    def peak(self, name: str) -> Array | float:
        return self.estimates[name].peak if name in self.estimates else 0.0

    def _trace(self, name: str, values: Array, records: Records) -> None:
        if name not in self.traces:
            self.traces[name] = Trace.blank(len(values))
        if (trace := self.traces[name]).is_due(self.steps):
            trace.add(self.steps, values, records[name]["multiplier"])
