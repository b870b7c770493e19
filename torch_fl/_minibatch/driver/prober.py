"""Takes the extra backward passes that are due, or finds that a run must do without them."""

import logging
from functools import partial
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from torch_fl._core.optimizer.recorder import Recorder
from torch_fl._core.parameters.space import Space

from ..law.inference import without_probes
from ..law.state import State
from ..law.tuning import Tuning
from . import schedule, stacks
from .calls import Call, Calls
from .schedule import OBJECTIVE, Probe

_PASS_ELEMENTS = 2**16  # a batch of probes this small costs little more than one


class Prober:
    def __init__(self, recorder: Recorder) -> None:
        self._recorder = recorder
        self.mode: bool | Literal["auto"] = "auto"

    def probe(
        self,
        s: State,
        call: Call,
        calls: Calls | None,
        space: Space,
        t: Tuning,
    ) -> State:
        """Gives `call` its rows. The state changes only if there can be no probes."""
        if self.mode is False:
            return without_probes(s)
        evaluation = call.evaluation
        room = max(_PASS_ELEMENTS // max(space.whole_size, evaluation.layout.size), 1)
        due = schedule.due(s, evaluation.names, room, t)
        if not (due := [probe for probe in due if calls is None or calls.rows.wants(probe)]):
            return s
        if self.mode is True:
            call.rows = self._rows(s, due, call, space)
            return s
        reason = stacks.why_unrepeatable([evaluation.loss, *evaluation.all_sources])
        any_has = partial(self._recorder.replicas.any, device=space.device)
        if not any_has(bool(reason)):
            try:
                rows = self._rows(s, due, call, space)
            except (ValueError, RuntimeError) as error:
                reason = f"an extra backward pass failed with {error!r}"
            if not any_has(bool(reason)):
                call.rows = rows
                return s
        return self.stopped(s, reason or "another process's graph allows one pass only")

    def stopped(self, s: State, reason: str) -> State:
        if self.mode is True:
            raise ValueError(f"probes=True cannot work, as {reason}. Pass probes=False.")
        if self.mode == "auto" and s.is_probing:
            logging.getLogger("torch_fl").warning(
                "torch_fl: %s, so this run takes no extra backward passes, and the multipliers' "
                "scales come from the values alone. Lagrangian(probes=False) says so beforehand.",
                reason,
            )
        return without_probes(s)

    def _rows(
        self, s: State, due: list[Probe], call: Call, space: Space
    ) -> dict[Probe, list[Tensor]]:
        evaluation, share = call.evaluation, call.evaluation.share_on_device
        table = np.array([schedule.seeds(s, probe)[call.places] for probe in due])
        tables = [np.array([[probe.what == OBJECTIVE] for probe in due])]
        tables += [table[:, at] for at in evaluation.layout.entries]
        for part in evaluation.samples:
            tables.append(np.array([schedule.sample_seeds(s, p, part) * part.share for p in due]))
        sources, factors = [evaluation.loss, *evaluation.all_sources], [1, *call.factors]

        def seeds(k: int, span: slice) -> Tensor | None:
            if not (tables[k][span].any() or space.sharded):  # shards take every pass together
                return None
            matrix = torch.from_numpy(tables[k][span] * (factors[k] * call.probe_scale))
            if share is None or not 0 < k <= len(evaluation.sources):
                return matrix
            at = evaluation.layout.entries[k - 1]
            return matrix.to(share.device, sources[k].dtype) * share[at]

        with torch.autocast(space.device.type, enabled=False):
            rows = self._recorder.differentiator.gradients(
                sources, len(due), lambda span: [seeds(k, span) for k in range(len(tables))], space
            )
        return dict(zip(due, rows, strict=True))
