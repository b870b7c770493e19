"""What `check` and `enforce` return."""

import math
from collections import Counter
from typing import Any

import numpy as np
from torch import Tensor

from .._summary.ranking import ranked
from .._summary.table import aligned
from .readings import Readings

_SHOWN = 40  # rows of the table
_STATUSES = ("broken", "unsure", "unobserved", "met")


class Verdict:
    """Where a model stands on each entry of each bound. It prints as a table.

    It is true if `met` is, so `assert check(...)` means what it says.
    """

    def __init__(
        self, readings: dict[str, Readings], confidence: float | None, samples: int
    ) -> None:
        self._readings, self._confidence, self._samples = readings, confidence, samples
        self._remark = ""

    @property
    def met(self) -> bool:
        """Whether every entry's status is "met"."""
        return all(own.is_met.all() for own in self._readings.values())

    def rows(self) -> list[dict[str, Any]]:
        """A plain dict for each entry, for JSON or pandas. A number that is not finite is None.

        The keys are `constraint`, `entry`, `value`, `limit`, `low`, `high`, `count` and `status`.
        Without a confidence, `low` and `high` are the value.
        """
        return [
            {
                "constraint": name,
                "entry": own.names[at],
                **{key: _plain(getattr(own, key)[at]) for key in ("value", "limit", "low", "high")},
                "count": int(own.count[at]),
                "status": status,
            }
            for name, own in self._readings.items()
            for at, status in enumerate(own.statuses.tolist())
        ]

    def score(self, loss: Tensor | float) -> float:
        """The number to monitor: `loss` if the bounds are met, and else 1e20 times the violation.

        With a confidence, that is the violation at the worse end of an interval. A model that
        breaks soft bounds alone comes between, by how far it does.
        """
        worst = {False: 0.0, True: 0.0}  # among the hard bounds and the soft
        for own in self._readings.values():
            misses = np.fmin(own.excess[~own.is_met & (own.count > 0)], np.inf)
            worst[own.soft] = float(misses.max(initial=worst[own.soft]))
        loss = loss.item() if isinstance(loss, Tensor) else loss
        return ranked(loss, worst[False], self.met, worst[True])

    def __bool__(self) -> bool:
        return self.met

    def __repr__(self) -> str:
        entries = [
            (name, at, status, excess)
            for name, own in self._readings.items()
            for at, (status, excess) in enumerate(zip(own.statuses, own.excess, strict=True))
        ]
        worst = sorted(entries, key=lambda entry: (_STATUSES.index(entry[2]), -entry[3]))[:_SHOWN]
        shown = entries if len(entries) <= _SHOWN else worst
        table = [["constraint", "entry", "value", "limit", "interval", "count", "status"]]
        table += [[name, *_cells(self._readings[name], at), state] for name, at, state, _ in shown]
        lines = aligned(row[:4] + row[5:] if self._confidence is None else row for row in table)
        if len(shown) < len(entries):
            lines.append(f"These are the {_SHOWN} worst entries. rows() has all {len(entries):,}.")
        lines.append(self._conclusion(Counter(entry[2] for entry in entries)))
        return "\n".join([*lines, self._remark]).rstrip()

    def _conclusion(self, counts: Counter[str]) -> str:
        tally = ", ".join(f"{counts[status]:,} {status}" for status in _STATUSES if counts[status])
        answer, data = "Met" if self.met else "NOT MET", f"these {self._samples:,} samples"
        if self._confidence is None:
            return f"{answer} on {data}: {tally}."
        return (
            f"{answer} with {100 * self._confidence:g}% confidence, for new data like {data}: "
            f"{tally}.\nData that trained, steered or chose the model cannot vouch for it."
        )


def _plain(number: float) -> float | None:
    return float(number) if math.isfinite(number) else None


def _cells(own: Readings, at: int) -> list[str]:
    value, limit, low, high = (each[at] for each in (own.value, own.limit, own.low, own.high))
    relation = "=" if own.equality else "<=" if own.sign[at] > 0 else ">="
    numbers = [_beside(limit, each) if own.count[at] else "-" for each in (value, low, high)]
    interval = f"{numbers[1]} to {numbers[2]}" if own.count[at] else "-"
    return [own.names[at], numbers[0], f"{relation} {limit:g}", interval, f"{own.count[at]:,.0f}"]


def _beside(limit: float, number: float) -> str:
    """With enough digits to show on which side of its limit it lies."""
    texts = (f"{number:.{digits}g}" for digits in range(4, 10))
    sides = (text for text in texts if np.sign(float(text) - limit) == np.sign(number - limit))
    return next(sides, f"{number:.4g}")
