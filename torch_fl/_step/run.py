"""All that changes as training goes on, beside torch's own state."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._constraints.layout import Layout
from .._constraints.samples import Observations
from .._parameters.replicas import ProcessGroup, Replicas
from .._parameters.space import Groups, Space, first_parameter
from .._torch_internals import allow_repeated_compiled_backward
from .._types import Array, Mask
from .history import History
from .point import Outcome
from .recorder import Recorder
from .report import Record, Report, Status


class Run:
    """One attribute of its owner, as Lightning's wrapper keeps assignments to itself."""

    def __init__(self, process_group: ProcessGroup) -> None:
        self.recorder, self.history = Recorder(Replicas(process_group)), History()
        self.last: Record | Report = Report(Status.NOT_STARTED)
        allow_repeated_compiled_backward()

    def forget(self) -> None:
        """Drop what was gathered for the coming step."""
        raise NotImplementedError

    def saved(self) -> dict[str, Any]:
        """The history as dicts, lists, arrays, tensors and numbers."""
        return vars(self.history)

    def revived(self, saved: dict[str, Any]) -> History:
        """The inverse of `saved`, for every format version."""
        return History(**saved)

    def resume(self, history: History) -> None:
        self.forget()
        self.history, self.last = history, Report(Status.NOT_STARTED)

    def method_state(self, space: Space) -> dict[str, Any]:
        """A method's vectors mean nothing once parameters are added, frozen or thawed."""
        return self.history.method if self.history.trainable == space.trainable else {}

    def report(self) -> Report:
        return self.last if isinstance(self.last, Report) else self.last.report()

    def multipliers(self, groups: Groups) -> dict[str, Tensor]:
        like = first_parameter(groups)
        dtype = torch.promote_types(like.dtype.to_real(), torch.float32)
        kept = {name: self.history.constraints[name] for name in self.history.present}
        return {
            name: torch.tensor(c["multiplier"], dtype=dtype, device=like.device).view(c["shape"])
            for name, c in kept.items()
        }

    def commit(
        self,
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
        status = Status.STALLED if outcome.stalled else Status.OK
        unmet = outcome.unmet if outcome.unmet is not None and outcome.unmet.any() else None
        if unmet is not None:
            status = Status.INFEASIBLE
        entries = [(values, layout.equality, outcome.multipliers)]
        for seen in samples:
            every = history.kept(seen.name, (seen.size,), seen.equality)["multiplier"]
            entries.append((seen.values, np.full(len(seen.ids), seen.equality), every[seen.ids]))
        numbers = map(np.concatenate, zip(*entries, strict=True)) if samples else entries[0]
        self.last = Record(status, objective, outcome.stationarity, *numbers)
        if unmet is not None and not history.warned:
            history.warned = True
            warnings.warn(
                f"Infeasible: {layout.describe(unmet)} cannot be met from here, so the steps only "
                "keep the violation small. Check the bounds, the signs, and that the gradients are "
                "not zero. This warning appears once; report().status tells of each step.",
                RuntimeWarning,
                stacklevel=5,
            )
