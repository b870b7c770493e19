"""The calls that make up one step. Their numbers stay on the device, and are read together."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._constraints.evaluation import Evaluation
from .._constraints.layout import Layout, gradient_fault, layout_of
from .._constraints.samples import Observations, joined
from .._parameters.space import Space
from .._torch_internals import never_compiled, version
from .._types import Array, Mask, NonFiniteError, to_host_together
from .law import Gains
from .schedule import Probe


@dataclass
class Call:
    evaluation: Evaluation
    space: Space
    is_averaged: bool  # with the step's other calls, or else added to them
    probes: dict[tuple[Probe, ...], Tensor]  # a row for each
    cotangents: list[Tensor] | None = None  # its weights, once it has been backpropagated
    scale: Tensor | None = None  # what the caller multiplied its scalar by


class Seen(NamedTuple):
    """One constraint, over a step's calls."""

    running: list[Array]  # the value after each call that gave it
    observed: Mask
    gains: Array  # NaN where the optimizer's applies


class Reading(NamedTuple):
    layout: Layout
    objective: float
    seen: dict[str, Seen]
    samples: list[Observations]
    probes: dict[Probe, Array]  # their norms
    scale: float  # the caller's
    load: float  # ‖∇L‖ as the backward passes left it, without that scale
    gradient_norm: float  # of `.grad` as it is now
    strides: Array | None

    @property
    def values(self) -> Array:
        return _joined([own.running[-1] for own in self.seen.values()], float)

    @property
    def observed(self) -> Mask:
        return _joined([own.observed for own in self.seen.values()], bool)

    def finite_probes(self) -> dict[Probe, Array]:
        return {probe: own for probe, own in self.probes.items() if np.isfinite(own).all()}

    def gradient_fault(self) -> NonFiniteError:
        return gradient_fault(self.layout.names + [seen.name for seen in self.samples])


@dataclass
class Calls:
    space: Space
    calls: list[Call] = field(default_factory=list)
    layout: Layout = layout_of(())
    gains: dict[str, Gains] = field(default_factory=dict)  # the same for every call
    totals: dict[str, tuple[Tensor, Tensor | int, int]] = field(default_factory=dict)
    probes: dict[tuple[Probe, ...], Tensor] = field(default_factory=dict)
    shrinkage: float = 1.0  # what their gradients are divided by
    is_spoilt: bool = False
    _grads: list[tuple[Tensor, int]] = field(default_factory=list)  # with their versions
    _norms: Tensor | None = None
    _reading: Reading | None = None

    @property
    def is_averaged(self) -> bool:
        return bool(self.calls) and self.calls[-1].is_averaged

    @property
    def has_constraints(self) -> bool:
        return any(call.evaluation.names for call in self.calls)

    def add(self, call: Call) -> None:
        evaluation = call.evaluation
        if self.calls:  # this and `union` refuse what cannot be added up
            joined(self._observations() + evaluation.observations)
        self.layout = self.layout.union(evaluation.layout) if self.calls else evaluation.layout
        self.calls.append(call)
        for due, rows in call.probes.items():
            self._add_probes(due, rows)
        call.probes, self._reading = {}, None

    def running(self, call: Call, name: str, at: slice) -> tuple[Tensor, int]:
        """Add a call's part of one constraint. Return its value so far, and from how many calls."""
        values, seen = call.evaluation.shown[at], call.evaluation.seen
        total, observations, count = values, 1 if seen is None else seen[at], 1
        if name in self.totals:
            before, observed_before, earlier = self.totals[name]
            total, count = before + total, earlier + 1
            observations = 1 * observed_before + observations  # as numbers, not as masks
        self.totals[name] = total, observations, count
        if count > 1 and call.is_averaged:
            return total / torch.as_tensor(observations).clamp(min=1), count
        return total, count

    @never_compiled
    def note_gradients(self) -> None:
        """At the end of a backward pass, before anything unscales or clips them."""
        grads = self.space.gradients()
        self._grads, self._reading = [(grad, version(grad)) for grad in grads], None
        self._norms = self.space.norms(grads)

    def are_cleared(self) -> bool:
        """`zero_grad`, and a step that a scaler skips, tell nobody. So this looks at `.grad`."""
        if not self._grads or self._are_untouched(grads := self.space.gradients()):
            return False
        return not grads or self.space.norm(grads) == 0

    def read(self, strides: Tensor | None) -> Reading:
        """One transfer from the device, or none if nothing has changed since the last."""
        space, grads = self.space, self.space.gradients()
        is_untouched = self._norms is not None and self._are_untouched(grads)
        if self._reading is not None and is_untouched:
            return self._reading
        now = self._norms if is_untouched and self._norms is not None else space.norms(grads)
        norms = [now] if is_untouched or self._norms is None else [now, self._norms]
        if space.sharded:
            norms = [space.summed(own.square().sum()).sqrt() for own in norms]
        probes = [_norms(rows, space) for rows in self.probes.values()]
        unread = [call.evaluation for call in self.calls if not call.evaluation.is_read]
        scales = [call.scale for call in self.calls if call.scale is not None]
        extra = [] if strides is None else [strides]
        lengths, of_probes, factors, of_strides, *numbers = to_host_together(
            norms, probes, scales, extra, *(evaluation.numbers() for evaluation in unread)
        )
        for evaluation, own in zip(unread, numbers, strict=True):
            evaluation.take(*own)

        count = len(self.calls) if self.is_averaged else 1
        scale = sum(abs(own.item()) for own in factors) / len(factors) if factors else 1.0
        norm = math.hypot(*lengths[0].flat)
        losses = [call.evaluation.objective for call in self.calls]
        self._reading = Reading(
            self.layout,
            sum(losses) / count if losses else math.nan,
            self._seen(),
            joined(self._observations()),
            {
                probe: own / [[count], [count**2]]
                for due, table in zip(self.probes, of_probes, strict=True)
                for probe, own in zip(due, table, strict=True)
            },
            scale,
            math.hypot(*lengths[-1].flat) * self.shrinkage / (scale * count or math.nan),
            norm if math.isfinite(norm) else space.norm(grads),  # its squares may have overflowed
            of_strides[0] if of_strides else None,
        )
        return self._reading

    def fault(self, with_the_loss: bool) -> NonFiniteError | None:
        """The first value that is NaN or infinite, once they are read."""
        faults = (call.evaluation.fault(with_the_loss) for call in self.calls)
        return next(filter(None, faults), None)

    def _add_probes(self, due: tuple[Probe, ...], rows: Tensor) -> None:
        """Calls with different constraints share some of their probes."""
        known = {p: own[at] for key, own in self.probes.items() for at, p in enumerate(key)}
        new = [at for at, probe in enumerate(due) if probe not in known]
        for at, probe in enumerate(due):
            if probe in known:
                known[probe].add_(rows[at])
        if new:
            self.probes[tuple(due[at] for at in new)] = rows if len(new) == len(due) else rows[new]

    def _are_untouched(self, grads: list[Tensor]) -> bool:
        return len(grads) == len(self._grads) and all(
            grad is old and version(grad) == count
            for grad, (old, count) in zip(grads, self._grads, strict=True)
        )

    def _observations(self) -> list[Observations]:
        return [seen for call in self.calls for seen in call.evaluation.observations]

    def _seen(self) -> dict[str, Seen]:
        parts: dict[str, list[tuple[Array, Mask, Array]]] = {}
        for own in (call.evaluation for call in self.calls):
            for name, at in zip(own.layout.names, own.layout.entries, strict=True):
                parts.setdefault(name, []).append((own.values[at], own.observed[at], own.gains[at]))
        return {name: self._merged(own) for name, own in parts.items()}

    def _merged(self, parts: list[tuple[Array, Mask, Array]]) -> Seen:
        if len(parts) == 1:
            return Seen([parts[0][0]], *parts[0][1:])
        values, observed, gains = zip(*parts, strict=True)
        counts = np.cumsum(observed, 0)
        running = np.cumsum(values, 0) / (counts.clip(1) if self.is_averaged else 1)
        latest = reduce(lambda old, new: np.where(np.isnan(new), old, new), gains)
        return Seen(list(running), counts[-1] > 0, latest)


def _joined(parts: list[Any], dtype: type) -> Any:
    return parts[0] if len(parts) == 1 else np.concatenate([np.zeros(0, dtype), *parts])


def _norms(rows: Tensor, space: Space) -> Tensor:
    """Σ |x| and Σ x² of each row in each parameter tensor, in the shape (rows, 2, tensors)."""
    parts = rows.split(space.sizes, dim=1)
    sums, lengths = (
        torch.stack([torch.linalg.vector_norm(part, order, dim=1) for part in parts], 1)
        for order in (1, 2)
    )
    table = torch.stack([sums, lengths.square()], 1)
    return torch.stack([*map(space.summed, table)]) if space.sharded else table
