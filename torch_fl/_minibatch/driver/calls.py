"""The calls that make up one step. Their numbers stay on the device, and are read together."""

import math
from collections import Counter
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from torch_fl._core.constraints.evaluation import Evaluation
from torch_fl._core.constraints.layout import layout_of
from torch_fl._core.constraints.samples import Observations, joined
from torch_fl._core.parameters.replicas import Replicas
from torch_fl._core.parameters.space import Space
from torch_fl._core.torch_internals import never_compiled, version
from torch_fl._core.types import NonFiniteError, to_host_together

from ..law.state import Array, Mask, State
from ..law.update import Observation
from .rows import Rows
from .schedule import Probe


@dataclass
class Call:
    evaluation: Evaluation
    places: Any  # of its entries among the state's
    is_averaged: bool  # with the step's other calls, or else added to them
    factors: list[float]  # for each name: its sign, and a boost that makes up for calls without it
    probe_scale: float  # the caller's, so that probes underflow no more than gradients do
    rows: dict[Probe, list[Tensor]] = field(default_factory=dict)
    weights: Any = None  # these are set by its backward pass
    scale: Any = None  # what the caller multiplied its scalar by
    totals: Any = field(default_factory=partial(np.zeros, (2, 0)))  # the values and counts so far


class Reading(NamedTuple):
    loss: float
    running: Array
    seen: Mask
    samples: list[Observations]
    probes: dict[Probe, Array]  # the norms of those that are finite
    has_overflowed: bool  # in some other probe
    scale: float  # the caller's
    load: float  # ‖∇L‖ as the backward passes left it, without that scale
    gradient_norm: float  # of `.grad` as it is now
    strides: Array | None
    unclipped: float  # the share of `.grad` that clipping has left


class Calls:
    def __init__(self, space: Space, replicas: Replicas) -> None:
        self.space, self.rows, self.layout = space, Rows(space, replicas), layout_of(())
        self.calls: list[Call] = []
        self.is_averaged = self.is_spoilt = self.is_in_a_pass = False
        self.now: Any = None  # the law's conditions and gains, which all calls share
        self.gains: Any = None
        self.soft: dict[str, None] = {}  # the constraints that may give way, in order
        self._observations: list[Observations] = []
        self._grads: list[tuple[Tensor, int]] = []  # with their versions
        self._norms: Tensor | None = None
        self._reading: Reading | None = None

    @property
    def names(self) -> list[str]:
        return self.layout.names + [part.name for part in self._observations]

    @property
    def count(self) -> int:
        """What the caller is taken to divide by."""
        return len(self.calls) if self.is_averaged else 1

    @property
    def constrained_share(self) -> float:
        return sum(bool(call.evaluation.names) for call in self.calls) / len(self.calls)

    def add(self, call: Call) -> None:
        """Refuses what cannot be added up."""
        given = call.evaluation
        observations = joined(self._observations + given.observations)
        self.layout = self.layout.union(given.layout) if self.calls else given.layout
        self._observations, self.is_averaged, self._reading = observations, call.is_averaged, None
        self.calls.append(call)
        self.soft |= dict.fromkeys(given.soft)
        self.rows.add(call.rows, call.probe_scale)

    @never_compiled
    def note_gradients(self) -> None:
        """At the end of a backward pass, before anything unscales or clips them."""
        grads, self.is_in_a_pass = self.space.gradients(), False
        self._grads, self._reading = [(grad, version(grad)) for grad in grads], None
        self._norms = self.space.norms(grads)

    def are_cleared(self) -> bool:
        """`zero_grad`, and a step that a scaler skips, tell nobody. So this looks at `.grad`."""
        grads = self.space.gradients()
        if not self.is_in_a_pass and (not self._grads or self._are_untouched(grads)):
            return False
        return not grads or self.space.norm(grads) == 0

    def read(self, size: int, strides: Tensor | None) -> Reading:
        """One transfer from the device, or none if nothing has changed since the last."""
        space, grads, calls = self.space, self.space.gradients(), self.calls
        is_untouched = self._norms is not None and self._are_untouched(grads)
        if self._reading is not None and is_untouched:
            return self._reading
        norms = [] if is_untouched else [space.norms(grads)]
        norms += [] if self._norms is None else [self._norms]
        if space.sharded:
            norms = [space.summed(own.square().sum()).sqrt() for own in norms]
        tables = self.rows.norms(len(calls), self.count)
        lengths, found, (measured,), losses, scales, totals = to_host_together(
            norms,
            [*tables.values()],
            [strides],
            [c.evaluation.objective if c.evaluation.is_read else c.evaluation.loss for c in calls],
            [call.scale for call in calls],
            [call.totals for call in calls],
        )
        running, counts = table = np.zeros((2, max(len(calls), 1), size))
        for k, own in enumerate(totals):
            table[:, k, : own.shape[1]] = own
        if len(calls) > 1:  # what no call has shown yet is taken as known, and needs no forecast
            running = running / counts.clip(1) if self.is_averaged else running
            running = np.where(counts > 0, running, running[-1])
        scale = float(sum(map(abs, scales))) / len(calls) if calls else 1.0
        norm, length = (math.hypot(*np.ravel(lengths[k]).tolist()) for k in (0, -1))
        finite = {p: own for p, own in zip(tables, found, strict=True) if np.isfinite(own).all()}
        self._reading = Reading(
            float(sum(losses)) / self.count if calls else math.nan,
            *(running, counts[-1] > 0, self._observations, finite, len(finite) < len(found), scale),
            length / (scale * self.count or math.nan),
            norm if math.isfinite(norm) else space.norm(grads),  # its squares may have overflowed
            measured,
            min(norm / length * (scale * self.count if scale > 1 else 1), 1) if length else 1,
        )
        return self._reading

    def fault(self, reading: Reading, with_the_loss: bool) -> NonFiniteError | None:
        """The first value that is NaN or infinite."""
        total = sum((part.values.sum() for part in reading.samples), reading.running[-1].sum())
        if math.isfinite(total + (reading.loss if with_the_loss else 0)):
            return None
        return next(filter(None, (c.evaluation.fault(with_the_loss) for c in self.calls)), None)

    def observation(
        self, s: State, r: Reading, gain: float, load: float, memory: float
    ) -> Observation:
        gains: Any = gain
        given = np.zeros(len(s.cohorts.age), bool)
        for name in self.names:
            given[s.slots[name].cohorts] = True
        for call in (call for call in self.calls if call.evaluation.has_gains):
            gains, own = np.full(len(s.cohort), gains), call.evaluation.gains
            gains[call.places] = np.where(np.isnan(own), gains[call.places], own)
        samples = [o._replace(gains=np.where(np.isnan(o.gains), gain, o.gains)) for o in r.samples]
        rest = samples, load, memory, self.is_soft(s)
        return Observation(r.loss, r.running, r.seen, given, gains, *rest)

    def is_soft(self, s: State) -> Mask | None:
        if not self.soft:
            return None
        is_soft = np.zeros(len(s.cohort), bool)
        for name in self.soft:
            is_soft[s.slots[name].entries] = True
        return is_soft

    def for_the_next_step(self, last: dict[str, Any], reading: Reading) -> dict[str, Any]:
        """Its calls' boosts and probe scale. Each occurrence of a sample counts in full."""
        boosts, count = last.get("boosts", {}), self.count
        if boosts or count > 1:
            counts = Counter(name for call in self.calls for name in call.evaluation.layout.names)
            counts.update(part.name for part in reading.samples)
            boosts = boosts | {name: count / min(n, count) for name, n in counts.items()}
            boosts = {name: boost for name, boost in boosts.items() if boost != 1}
        headroom = last.get("headroom", 1.0) / (16 if reading.has_overflowed else 1)
        scale = 2 ** math.floor(math.log2(max(reading.scale, 1))) * headroom
        return {"boosts": boosts, "probe_scale": scale, "headroom": headroom}

    def _are_untouched(self, grads: list[Tensor]) -> bool:
        return len(grads) == len(self._grads) and all(
            grad is old and version(grad) == count
            for grad, (old, count) in zip(grads, self._grads, strict=True)
        )
