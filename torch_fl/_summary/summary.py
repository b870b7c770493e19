"""What `summary()` returns."""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from .conflict import attained, parties
from .finding import Finding, hard_ones
from .ranking import ranked
from .table import aligned
from .trace import Trace, drawn

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_ROWS = 3  # of each constraint, in the table
_OPEN = ("gave way", "cannot tell", "at the bound", "never observed")


@dataclass(frozen=True)
class Standing:
    """One constraint, as tensors in its shape. Entries that were never observed have NaN.

    Attributes:
        mean: an estimate of its value at today's parameters, from the recent batches.
        error: the standard error of that, from the batches' noise and the weights' movement.
        multiplier: what one more unit of slack would save of the objective.
        violated: whether it is outside its bound by more than noise or rounding explains. That
            means three errors. Past 7 entries the factor grows a little, as the largest of many
            lies further out by chance.
    """

    mean: Tensor
    error: Tensor
    multiplier: Tensor
    violated: Tensor


class Summary(Mapping[str, Standing]):
    """Where each constraint stands, by name. It prints as a table of the worst entries.

    It is an estimate from the recent training batches, in training mode. `check` measures a model.

    Attributes:
        objective: a mean of the recent losses.
        violation: the largest among the violated entries, or 0. Soft bounds do not count.
    """

    def __init__(
        self, findings: dict[str, Finding], traces: dict[str, Trace], objective: float, like: Tensor
    ) -> None:
        self._findings, self._traces, self._like = findings, traces, like
        self.objective = objective
        hard = hard_ones(findings).values()
        self.violation = max((own.violation() for own in hard), default=0.0)

    @property
    def met(self) -> bool:
        """Whether each entry is inside or has settled at its bound, but for those that may miss.

        It is False where training cannot tell, as for most active bounds at a constant rate.
        """
        return all(own.met for own in self._findings.values())

    def score(self, loss: Tensor | float | None = None) -> float:
        """The number to monitor: `loss` if `met`, and 1e20 times the violation if there is one.

        Between the two it lies from 1e10 to 2e10, and grows with how far outside an entry may be.
        A soft bound that has given way counts there.

        Args:
            loss: such as a validation loss. The default is `objective`.
        """
        loss = loss.item() if isinstance(loss, Tensor) else loss
        loss = self.objective if loss is None else loss
        doubt = max((own.doubt() for own in self._findings.values()), default=0)
        return ranked(loss, self.violation, self.met, doubt)

    def scalars(self) -> dict[str, float]:
        """A flat dict for a logger.

        It has `objective`, `violation` and `score`. For each constraint, `<name>/mean` and
        `<name>/error` are its worst entry's, `<name>/multiplier` is its largest, and
        `<name>/violated` counts entries.
        """
        flat = {"objective": self.objective, "violation": self.violation, "score": self.score()}
        for name, own in self._findings.items():
            for at in own.worst(1):
                flat[f"{name}/mean"], flat[f"{name}/error"] = own.mean[at], own.error[at]
                flat[f"{name}/multiplier"] = own.multiplier[np.abs(own.multiplier).argmax()]
                flat[f"{name}/violated"] = own.violated.sum()
        return {key: float(value) for key, value in flat.items()}

    def plot(self, path: str | os.PathLike[str] | None = None) -> Figure:
        """Draw each constraint's value, bound and multiplier over the run, and save it if asked."""
        sizes = {name: len(own.mean) for name, own in self._findings.items() if len(own.mean)}
        figure = drawn({name: self._traces[name] for name in sizes if name in self._traces}, sizes)
        if path is not None:
            figure.savefig(path, dpi=100)
        return figure

    def __getitem__(self, name: str) -> Standing:
        own, like = self._findings[name], self._like
        numbers = (like.new_tensor(each) for each in (own.mean, own.error, own.multiplier))
        violated = like.new_tensor(own.violated, dtype=torch.bool)
        return Standing(*(each.view(own.shape) for each in (*numbers, violated)))

    def __iter__(self) -> Iterator[str]:
        return iter(self._findings)

    def __len__(self) -> int:
        return len(self._findings)

    def __repr__(self) -> str:
        if not self:
            return "No step has had constraints yet."
        rows = [["constraint", "mean", "error", "multiplier", "verdict"]]
        counts: Counter[str] = Counter()
        for name, own in self._findings.items():
            counts.update(verdicts := own.verdicts)
            rows += [[*_cells(name, own, at), verdicts[at]] for at in own.worst(_ROWS)]
        others = (f" {key.capitalize()}: {counts[key]}." for key in _OPEN if counts[key])
        lines = [*aligned(rows), f"Violated: {counts['VIOLATED']} of {counts.total()}."]
        lines[-1] += "".join(others)
        if len(parties(self._findings)) > 1:
            lines.append(f"These may conflict: {attained(self._findings)}.")
        if counts["cannot tell"] or counts["at the bound"]:
            lines.append("Training batches do not show the side of these. torch_fl.check does.")
        return "\n".join(lines)


def _cells(name: str, own: Finding, at: int) -> list[str]:
    label = own.label(name, at) + ("" if own.names else f" {'=' if own.equality else '<='} 0")
    return [label, f"{own.mean[at]:+.3g}", f"{own.error[at]:.1g}", f"{own.multiplier[at]:.3g}"]
