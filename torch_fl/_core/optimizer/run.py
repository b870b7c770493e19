"""All that changes as training goes on, beside torch's own state."""

import contextvars
import copy
import logging
import math
import weakref
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..constraints.layout import Layout, describe
from ..constraints.samples import Observations
from ..parameters.replicas import ProcessGroup, Replicas
from ..parameters.space import Groups, Space, first_parameter
from ..summary.conflict import attained, parties
from ..summary.finding import Finding, hard_ones
from ..summary.summary import Summary
from ..torch_internals import allow_repeated_compiled_backward
from ..types import Array, Mask
from ..warnings import warn
from .history import History
from .point import Outcome
from .recorder import Recorder
from .report import Record, Report, Status

_A_RUN = 20  # steps; fewer are a trial, whose end needs no comment
_ENDING = 0.02  # a run is ending once lr is this share of its peak
_SETTLED = 100  # steps, before which it is not


class Scales(NamedTuple):
    """Of a constraint's entries, where its values are samples."""

    step: Any = 0.0  # what one at the peak rate can do to each
    length: Any = 0.0  # ‖J‖, or 0 if that is not known
    force: Any = 0.0  # |λ| ‖J‖, where more than 1 is unusual


class Run:
    """One attribute of its owner, as Lightning's wrapper keeps assignments to itself."""

    is_noisy = False  # whether its values are taken for samples
    _remedy = "loosen each by as much as it is outside."

    def __init__(self, process_group: ProcessGroup) -> None:
        self.recorder = Recorder(Replicas(process_group))
        self.history = History()
        self.last: Record | Report = Report(Status.NOT_STARTED)
        self._eps = 0.0
        self._untold = 0  # steps since the user last learnt how things stand
        self._is_outside = False
        allow_repeated_compiled_backward()

    def ends_with(self, owner: object) -> None:
        """Nothing tells of a run's end, until its owner goes or Python exits."""
        # The collector may call this while a context variable is being set. Python 3.11 crashes if
        # another is then set in the same context, as NumPy's `errstate` does.
        weakref.finalize(owner, lambda: contextvars.copy_context().run(self._take_leave))

    def forget(self) -> None:
        """Drop what was gathered for the coming step."""
        raise NotImplementedError

    def saved(self) -> dict[str, Any]:
        """The history as dicts, lists, arrays, tensors and numbers."""
        return self.history.as_dict()

    def revived(self, saved: dict[str, Any]) -> History:
        """The inverse of `saved`, for every format version."""
        return History.from_dict(saved)

    def resume(self, history: History) -> None:
        self.forget()
        self.history = history
        self.last = Report(Status.NOT_STARTED)
        self._untold = 0

    def method_state(self, space: Space) -> dict[str, Any]:
        """A method's vectors mean nothing once parameters are added, frozen or thawed."""
        return self.history.method if self.history.trainable == space.trainable else {}

    def report(self) -> Report:
        return self.last if isinstance(self.last, Report) else self.last.report()

    def multipliers(self, groups: Groups) -> dict[str, Tensor]:
        like = _like(groups)
        kept = {name: self.history.constraints[name] for name in self.history.present}
        return {name: like.new_tensor(c["multiplier"]).view(c["shape"]) for name, c in kept.items()}

    def summary(self, groups: Groups) -> Summary:
        like = _like(groups)
        watch = self.history.watch
        self._eps = torch.finfo(like.dtype).eps
        self._untold = 0
        objective = math.nan if watch.objective is None else watch.objective
        return Summary(self.findings(), copy.deepcopy(watch.traces), objective, like)

    def findings(self) -> dict[str, Finding]:
        """Of the constraints that are still in use."""
        history = self.history
        watch = self.history.watch
        findings = {}
        is_stuck = self.last.status == Status.INFEASIBLE
        has_skipped = self.last.status == Status.SKIPPED
        for name, record in history.constraints.items():
            if name in history.present or watch.is_current(name):
                scales = self._scales(name)
                negligible = 0.0 if is_stuck else self._negligible(name, scales)
                step = scales.step if self.is_noisy else None
                finding = watch.finding(name, record, negligible, step)
                # Its rates may be misread, or its last value may have been NaN.
                if name in self.recorder.scores.doubtful_calls or has_skipped:
                    nothing = np.zeros_like(finding.is_inside)
                    finding = finding._replace(is_inside=nothing, is_settled=nothing)
                findings[name] = finding._replace(force=scales.force)
        return findings

    def complaint(self, far: float = 0.01) -> str | None:
        """Of the constraints that are outside their bounds by `far` times their largest value."""
        hard = hard_ones(self.findings())
        if not any(each.violation(each.allowed + far * each.peak) for each in hard.values()):
            return None
        names = [name for name in hard if hard[name].violation()]
        return (
            f"{describe(names)} outside {'their bounds' if names[1:] else 'its bound'}: "
            f"{attained(hard)}. Train for longer or at a higher lr, or {self._remedy}"
        )

    def commit(
        self,
        eps: float,
        layout: Layout,
        objective: float,
        values: Array,
        observed: Mask,
        outcome: Outcome,
        samples: Sequence[Observations] = (),
    ) -> None:
        """Remember a step's multipliers, and what its report needs."""
        history = self.history
        history.store(layout, observed, multiplier=outcome.multipliers, **(outcome.kept or {}))
        history.present = layout.names + [seen.name for seen in samples]
        history.watch.note(layout, objective, values, observed, history.constraints, self.is_noisy)
        history.watch.labels |= self.recorder.labels
        self._eps = eps
        self._untold += 1
        status = Status.STALLED if outcome.stalled else Status.OK
        unmet = outcome.unmet if outcome.unmet is not None and outcome.unmet.any() else None
        if unmet is not None:
            status = Status.INFEASIBLE
        entries = [(values, layout.equality, outcome.multipliers)]
        for seen in samples:
            every = history.kept(seen.name, (seen.size,), seen.equality)["multiplier"]
            entries.append((seen.values, np.full(len(seen.ids), seen.equality), every[seen.ids]))
        history.watch.note_samples(samples, history.constraints)
        numbers = map(np.concatenate, zip(*entries, strict=True)) if samples else entries[0]
        self.last = Record(status, objective, outcome.stationarity, *numbers)
        if unmet is not None and not history.warned:
            history.warned = True
            warn(self._infeasibility(layout, unmet))

    def _infeasibility(self, layout: Layout, unmet: Mask) -> str:
        findings = self.findings() if self.is_noisy else {}
        what = f"{layout.describe(unmet)} cannot be met from here"
        remedy = "loosen a bound."
        names = list(parties(findings))
        if names:
            what = f"{describe(names)} cannot be met: {attained(findings)}"
            remedy = self._remedy
        return (
            f"Infeasible: {what}. The steps only keep the violation small, whatever that does to "
            f"the loss. Check the signs and that no gradient is zero, or {remedy} This warning "
            "appears once; report().status tells of each step."
        )

    def judge_the_end(self, time: int, decay: float) -> None:
        """`decay` is the learning rate's share of its peak."""
        if decay >= _ENDING or time < _SETTLED:
            return
        if time % 8 == 0:
            complaint = self.complaint(0.01 + 10 * decay)  # the last steps may still do that much
            self._is_outside = bool(complaint)
            if complaint and not self.history.warned:
                self.history.warned = True
                warn(f"lr is nearly 0, with {complaint}")
        if self._is_outside and isinstance(self.last, Record) and self.last.status == Status.OK:
            self.last = self.last._replace(status=Status.VIOLATED)

    def _scales(self, name: str) -> Scales:
        return Scales()

    def _negligible(self, name: str, scales: Scales) -> Array | float:
        """What rounding explains, given the largest value so far, and a hundredth of a step.

        A start far outside says nothing of today's rounding. The last value's digits do.
        """
        step, length, _ = scales
        peak = self.history.watch.peak(name)
        if np.any(step):
            return 0.01 * np.minimum(step, peak) + 10 * self._eps * (peak + length)
        digits = 16 * self.history.watch.last_digit(name)
        small = max(math.sqrt(self._eps), 1e-6) * np.minimum(peak, 1) + 10 * self._eps
        return small + np.minimum(10 * self._eps * peak, digits)

    def _take_leave(self) -> None:
        if self._untold < _A_RUN or self.history.warned:
            return
        complaint = self.complaint()
        if complaint:
            logging.getLogger("torch_fl").warning("torch_fl: a run has ended with %s", complaint)


def _like(groups: Groups) -> Tensor:
    first = first_parameter(groups)
    dtype = torch.promote_types(first.dtype.to_real(), torch.float32)
    return torch.empty(0, dtype=dtype, device=first.device)
