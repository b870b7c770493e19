"""What `check`, `enforce` and `certify` return."""

import math
from typing import Any

import numpy as np
from torch import Tensor

from torch_fl._core.summary.ranking import ranked
from torch_fl._core.summary.statuses import MET, STATUSES, UNSURE, Codes, counted, tally
from torch_fl._core.summary.table import aligned

from .pooling.readings import Readings

_SHOWN = 40  # rows of the table
_NO_INTERVAL = (
    "Some entries have no interval. That takes samples that differ, or booleans for a count, in "
    "mean_bound or a fairness bound."
)


class Verdict:
    """Where a model stands on each entry of each bound. It prints as a table.

    It is true if `met` is, so `assert check(...)` means what it says.

    Attributes:
        loss_before: from `enforce` and `certify`, the mean loss on the samples that were judged,
            before the weights moved.
        loss_after: the same for the weights that it left. Both are None from `check`.
    """

    # Earlier releases saved verdicts without these.
    loss_before: float | None = None
    loss_after: float | None = None
    _is_margin = False
    _is_declined = False  # by `certify`, whose test of other weights has used up the risk
    _is_certificate = False

    def __init__(
        self, readings: dict[str, Readings], confidence: float | None, samples: int, is_margin: bool
    ) -> None:
        self._readings = readings
        self._confidence = confidence
        self._samples = samples
        self._is_margin = is_margin
        self._remark = ""

    @property
    def met(self) -> bool:
        """Whether every entry's status is "met"."""
        if self._is_declined:
            return False
        return all(readings.is_met.all() for readings in self._readings.values())

    def rows(self) -> list[dict[str, Any]]:
        """A plain dict for each entry, for JSON or pandas. A number that is not finite is None.

        The keys are `constraint`, `entry`, `value`, `limit`, `low`, `high`, `count` and `status`.
        Without a confidence, `low` and `high` are the value.
        """
        return [
            {
                "constraint": name,
                "entry": readings.names[entry],
                "value": _finite_or_none(readings.value[entry]),
                "limit": _finite_or_none(readings.limit[entry]),
                "low": _finite_or_none(readings.low[entry]),
                "high": _finite_or_none(readings.high[entry]),
                "count": int(readings.count[entry]),
                "status": STATUSES[status],
            }
            for name, readings in self._readings.items()
            for entry, status in enumerate(self._statuses(readings).tolist())
        ]

    def score(self, loss: Tensor | float) -> float:
        """The number to monitor: `loss` if the bounds are met, and else 1e20 times the violation.

        With a confidence, that is the violation at the worse end of an interval. A model that
        breaks soft bounds alone comes between, by how far it does.
        """
        constraints = self._readings.values()
        hard = max((each.violation for each in constraints if not each.soft), default=0.0)
        soft = max((each.violation for each in constraints if each.soft), default=0.0)
        loss = loss.item() if isinstance(loss, Tensor) else loss
        return ranked(loss, hard, self.met, soft)

    def __bool__(self) -> bool:
        return self.met

    def __repr__(self) -> str:
        statuses = {name: self._statuses(readings) for name, readings in self._readings.items()}
        counts = sum(map(counted, statuses.values()), np.zeros(len(STATUSES), int))
        table = [["constraint", "entry", "value", "limit", "interval", "count", "status"]]
        for name, entry in self._shown(statuses):
            status = STATUSES[statuses[name][entry]]
            table.append([name, *_cells(self._readings[name], entry), status])
        if self._confidence is None:
            table = [row[:4] + row[5:] for row in table]  # without the interval
        lines = aligned(table)
        if counts.sum() > _SHOWN:
            lines.append(f"These are the {_SHOWN} worst entries. rows() has all {counts.sum():,}.")
        if any(readings.lacks_interval.any() for readings in self._readings.values()):
            lines.append(_NO_INTERVAL)
        lines += [self._conclusion(tally(counts)), self._remark]
        return "\n".join(lines).rstrip()

    def _statuses(self, readings: Readings) -> Codes:
        codes = readings.statuses
        if self._is_declined:
            codes[codes == MET] = UNSURE
        return codes

    def _shown(self, statuses: dict[str, Codes]) -> list[tuple[str, int]]:
        """Return the table's entries: all in their order, or else the worst."""
        if sum(map(len, statuses.values())) <= _SHOWN:
            return [
                (name, entry) for name, codes in statuses.items() for entry in range(len(codes))
            ]
        candidates = []
        for name, codes in statuses.items():
            excess = np.nan_to_num(self._readings[name].excess, nan=np.inf)
            worst_first = np.lexsort((-excess, codes))
            for entry in worst_first[:_SHOWN].tolist():
                candidates.append((codes[entry], -excess[entry], name, entry))
        return [(name, entry) for _, _, name, entry in sorted(candidates)[:_SHOWN]]

    def _conclusion(self, counts: str) -> str:
        answer = "Met" if self.met else "NOT MET"
        data = f"these {self._samples:,} samples" if self._samples else "these batches"
        if self._confidence is None:
            return f"{answer} on {data}: {counts}."
        percent = f"{100 * self._confidence:g}%"
        if self._is_margin:
            return (
                f"{answer} on {data}, with a {percent} interval as the margin: {counts}.\n"
                "That says nothing of other samples. For those, use torch_fl.certify."
            )
        claim = f"{answer} with {percent} confidence, for new data like {data}: {counts}."
        if self._is_certificate:
            return claim
        return f"{claim}\nData that trained, steered or chose the model cannot vouch for it."


def loss_change(verdict: Verdict) -> str:
    """Return a text such as "from 0.5 to 0.51 (+2.0%)"."""
    before = verdict.loss_before
    after = verdict.loss_after
    assert before is not None and after is not None
    text = f"from {before:.4g} to {after:.4g}"
    return f"{text} ({(after - before) / abs(before):+.1%})" if before else text


def _finite_or_none(number: float) -> float | None:
    return float(number) if math.isfinite(number) else None


def _cells(readings: Readings, entry: int) -> list[str]:
    """Return one entry's name, value, limit, interval and count, as the table shows them."""
    limit = readings.limit[entry]
    count = readings.count[entry]
    relation = "<=" if readings.sign[entry] > 0 else ">="
    if readings.equality:
        relation = "="
    value = "-"
    interval = "-"
    if count:
        value = _formatted(readings.value[entry], limit)
        low = _formatted(readings.low[entry], limit)
        high = _formatted(readings.high[entry], limit)
        interval = f"{low} to {high}"
    return [readings.names[entry], value, f"{relation} {limit:g}", interval, f"{count:,.0f}"]


def _formatted(number: float, limit: float) -> str:
    """Format a number with enough digits to show on which side of its limit it lies."""
    for digits in range(4, 10):
        text = f"{number:.{digits}g}"
        if np.sign(float(text) - limit) == np.sign(number - limit):
            return text
    return f"{number:.4g}"
