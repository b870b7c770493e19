"""What `summary()` returns."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._types import Array, Mask
from .ranking import ranked
from .table import aligned
from .trace import Trace, drawn

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_ROWS = 3  # of each constraint, in the table


@dataclass(frozen=True)
class Standing:
    """One constraint, as tensors in its shape. Entries that were never observed have NaN.

    Attributes:
        mean: an estimate of its value at today's parameters, from the recent batches.
        error: the standard error of that.
        multiplier: what one more unit of slack would save of the objective.
        violated: whether it is outside its bound by more than noise or rounding explains. That
            means three errors. Past 7 entries the factor grows a little, as the largest of many
            lies further out by chance.
    """

    mean: Tensor
    error: Tensor
    multiplier: Tensor
    violated: Tensor


class Finding(NamedTuple):
    """The same as flat arrays, with what it takes to judge them."""

    shape: tuple[int, ...]
    equality: bool
    mean: Array
    error: Array
    multiplier: Array
    allowed: Array  # the excess that noise and rounding explain
    peak: Array | float  # the largest size in training
    may_miss: float = 0.0

    @property
    def excess(self) -> Array:
        return np.fmax(np.abs(self.mean) if self.equality else self.mean, -np.inf)  # for NaN

    @property
    def violated(self) -> Mask:
        return self.excess > self.allowed

    def violation(self, tolerance: Array | float = 0.0) -> float:
        """The largest excess of those that are violated, and over `tolerance`, or else 0."""
        excess = self.excess
        over = excess[excess > self.allowed + tolerance]
        return float(over.max()) if len(over) > self.may_miss * len(self.mean) else 0.0

    def worst(self) -> list[int]:
        order = np.lexsort((-self.excess, ~self.violated))
        return order[:_ROWS].tolist()


def largest_violation(findings: dict[str, Finding]) -> float:
    return max((own.violation() for own in findings.values()), default=0.0)


class Summary(Mapping[str, Standing]):
    """Where each constraint stands, by name. It prints as a table of the worst entries.

    Attributes:
        objective: a mean of the recent losses.
        violation: the largest among the violated entries, or 0 if there are none.
    """

    def __init__(
        self, findings: dict[str, Finding], traces: dict[str, Trace], objective: float, like: Tensor
    ) -> None:
        self._findings, self._traces, self._like = findings, traces, like
        self.objective = objective
        self.violation = largest_violation(findings)

    @property
    def met(self) -> bool:
        """Whether no entry is violated, beyond the share that `may_miss` allows."""
        return not self.violation

    def score(self, loss: Tensor | float | None = None) -> float:
        """The number to monitor: `loss` if the bounds are met, and else 1e20 times the violation.

        Args:
            loss: such as a validation loss. The default is `objective`.
        """
        loss = loss.item() if isinstance(loss, Tensor) else loss
        return ranked(self.objective if loss is None else loss, self.violation)

    def scalars(self) -> dict[str, float]:
        """A flat dict for a logger.

        It has `objective`, `violation` and `score`. For each constraint, `<name>/mean` and
        `<name>/error` are its worst entry's, `<name>/multiplier` is its largest, and
        `<name>/violated` counts entries.
        """
        flat = {"objective": self.objective, "violation": self.violation, "score": self.score()}
        for name, own in self._findings.items():
            for at in own.worst()[:1]:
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
        rows += [_row(name, own, at) for name, own in self._findings.items() for at in own.worst()]
        lines = aligned(rows)
        marks = np.concatenate([own.violated for own in self._findings.values()])
        return "\n".join([*lines, f"Violated: {marks.sum()} of {len(marks)}."])


def _row(name: str, own: Finding, at: int) -> list[str]:
    place = str(list(map(int, np.unravel_index(at, own.shape)))) * (len(own.mean) > 1)
    verdict = "VIOLATED" if own.violated[at] else "met"
    numbers = f"{own.mean[at]:+.3g}", f"{own.error[at]:.1g}", f"{own.multiplier[at]:.3g}"
    label = f"{name}{place} {'=' if own.equality else '<='} 0"
    return [label, *numbers, "never observed" if np.isnan(own.mean[at]) else verdict]
