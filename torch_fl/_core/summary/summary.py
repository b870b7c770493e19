"""What `summary()` returns."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from .conflict import attained, parties
from .finding import Finding, hard_ones
from .ranking import ranked
from .statuses import BROKEN, STATUSES, UNSURE, counted, tally
from .table import aligned, listed_names
from .trace import Trace, drawn

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_ROWS = 3  # of each constraint, in the table
_MOST_ROWS = 40


@dataclass(frozen=True)
class Standing:
    """One constraint, as tensors in its shape. Entries that were never observed have NaN.

    Attributes:
        mean: an estimate of its value at today's parameters, from the recent batches.
        error: the standard error of that, from the batches' noise and the weights' movement.
        multiplier: what one more unit of slack would save of the objective.
        violated: whether it is "broken": outside its bound by more than noise or rounding
            explains. That means three errors. Past 7 entries the factor grows a little, as the
            largest of many lies further out by chance.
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
        self._findings = findings
        self._traces = traces
        self._like = like
        self.objective = objective
        hard = hard_ones(findings).values()
        self.violation = max((finding.violation() for finding in hard), default=0.0)

    @property
    def met(self) -> bool:
        """Whether each entry is inside its bound by its error, but for those that may miss.

        An entry at its bound is "unsure", so this is False for a healthy run whose bounds bind.
        `check` tells the side. It is False too before any step has had constraints.
        """
        return bool(self._findings) and all(finding.met for finding in self._findings.values())

    def score(self, loss: Tensor | float | None = None) -> float:
        """The number to monitor: `loss` if `met`, and 1e20 times the violation if there is one.

        Between the two it lies from 1e10 to 2e10. Runs that have settled at their bounds come first
        there, by their loss, and then the others, by how far outside an entry may be. A soft bound
        that has given way counts among those.

        Args:
            loss: such as a validation loss. The default is `objective`.
        """
        loss = loss.item() if isinstance(loss, Tensor) else loss
        loss = self.objective if loss is None else loss
        doubt = max((finding.doubt() for finding in self._findings.values()), default=0)
        return ranked(loss, self.violation, self.met, doubt)

    def scalars(self) -> dict[str, float]:
        """A flat dict for a logger.

        It has `objective`, `violation` and `score`. For each constraint, `<name>/mean` and
        `<name>/error` are its worst entry's, `<name>/multiplier` is its largest, and
        `<name>/violated` counts entries.
        """
        flat = {"objective": self.objective, "violation": self.violation, "score": self.score()}
        for name, finding in self._findings.items():
            for at in finding.worst(1):
                flat[f"{name}/mean"] = finding.mean[at]
                flat[f"{name}/error"] = finding.error[at]
                flat[f"{name}/multiplier"] = finding.multiplier[np.abs(finding.multiplier).argmax()]
                flat[f"{name}/violated"] = finding.violated.sum()
        return {key: float(value) for key, value in flat.items()}

    def plot(self, path: str | os.PathLike[str] | None = None) -> Figure:
        """Draw each constraint's value, bound and multiplier over the run, and save it if asked."""
        sizes = {
            name: len(finding.mean) for name, finding in self._findings.items() if len(finding.mean)
        }
        figure = drawn({name: self._traces[name] for name in sizes if name in self._traces}, sizes)
        if path is not None:
            figure.savefig(path, dpi=100)
        return figure

    def __getitem__(self, name: str) -> Standing:
        finding = self._findings[name]
        like = self._like
        numbers = (
            like.new_tensor(each) for each in (finding.mean, finding.error, finding.multiplier)
        )
        violated = like.new_tensor(finding.violated, dtype=torch.bool)
        return Standing(*(each.view(finding.shape) for each in (*numbers, violated)))

    def __iter__(self) -> Iterator[str]:
        return iter(self._findings)

    def __len__(self) -> int:
        return len(self._findings)

    def __repr__(self) -> str:
        if not self:
            return "No step has had constraints yet."
        rows = []
        counts = np.zeros(len(STATUSES), int)
        for name, finding in self._findings.items():
            statuses = finding.statuses
            counts += counted(statuses)
            for at in finding.worst(_ROWS):
                rows.append([*_cells(name, finding, at), STATUSES[statuses[at]]])
        if len(rows) > _MOST_ROWS:
            rows = sorted(rows, key=lambda row: STATUSES.index(row[-1]))[:_MOST_ROWS]
        rows.insert(0, ["constraint", "mean", "error", "multiplier", "status"])
        conclusion = f"On the recent training batches: {tally(counts)}."
        return "\n".join([*aligned(rows), conclusion, *self._remarks(counts)])

    def _remarks(self, counts: np.ndarray) -> Iterator[str]:
        findings = self._findings
        gave_way = [
            name for name, finding in findings.items() if finding.soft and finding.violation()
        ]
        if gave_way:
            yield f"Soft bounds that gave way: {listed_names(gave_way)}."
        if len(parties(findings)) > 1:
            yield f"These may conflict: {attained(findings)}."
        undeclared = [name for name, finding in findings.items() if finding.is_inside_on_average]
        if undeclared:
            yield (
                f"Inside on average, but outside in some batches: {listed_names(undeclared)}. For "
                "a mean, use mean_bound or samples=. For a value of each sample, pass index=."
            )
        if not counts[UNSURE]:
            return
        if not counts[BROKEN] and all(map(_has_settled, findings.values())):
            yield "Training has settled at the bounds, as a healthy run does."
        elif not counts[BROKEN]:
            yield "None is broken. A healthy run moves about its bounds until lr decays."
        yield "To see the side, call torch_fl.check. To end inside, call torch_fl.enforce."


def _has_settled(finding: Finding) -> bool:
    return bool(
        np.sum(~(finding.is_inside | finding.is_settled)) <= finding.may_miss * len(finding.mean)
    )


def _cells(name: str, finding: Finding, at: int) -> list[str]:
    label = finding.label(name, at)
    if not finding.names:
        label += " = 0" if finding.equality else " <= 0"
    mean = f"{finding.mean[at]:+.3g}"
    return [label, mean, f"{finding.error[at]:.1g}", f"{finding.multiplier[at]:.3g}"]
