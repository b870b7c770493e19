"""An audit inside a trainer's own evaluation loop."""

import copy
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from .._constraints.constraint import Constraints
from .._constraints.evaluation import listed
from .._fairness.bound import Bound
from .._summary.finding import Finding
from .._summary.ranking import ranked
from .._warnings import warn
from .audit import Audit
from .readings import Readings
from .tensor_pool import Meaning, meaning_of, unstated


class Outcome(NamedTuple):
    worst: dict[str, float]  # each constraint's worst entry, less its limit
    violation: float
    rank: float  # as a score, and 0 if all is met


def note(audit: Audit, ineq: Constraints = None, eq: Constraints = None) -> None:
    """Take one batch. Indexed constraints concern the training samples, so it leaves them out."""
    audit.note([each for each in listed(ineq, eq) if each[1].index is None])


def refuse_unstated(ineq: Constraints = None, eq: Constraints = None) -> None:
    """Raise the error that an evaluation of several batches would."""
    for name, constraint, _ in listed(ineq, eq):
        is_tensor = not isinstance(constraint, Bound) and constraint.index is None
        if is_tensor and meaning_of(constraint) is Meaning.UNSTATED:
            raise unstated(name)


def outcome(parts: Iterable[Audit], training: Mapping[str, Finding], loss: float) -> Outcome:
    """Judge the processes' audits, and by `training` the constraints that they do not have."""
    audit = Audit()
    for part in parts:
        audit.tolerance = part.tolerance
        audit.merge(part)
    audit.refuse_ambiguous_scores()
    worst = {}
    violation = 0.0
    doubt = 0.0
    is_met = True
    for name, readings in audit.readings().items():
        _warn_of_unobserved(name, readings)
        is_met &= bool(readings.is_met.all())
        if readings.count.any():
            excess = np.where(readings.count > 0, np.fmin(readings.excess, np.inf), -np.inf)
            worst[name] = float(
                (readings.sign * (readings.value - readings.limit))[excess.argmax()]
            )
        if readings.soft:
            doubt = max(doubt, readings.violation)
        else:
            violation = max(violation, readings.violation)
    for name, finding in training.items():
        if name in audit.pools or not len(finding.mean):
            continue
        is_met &= finding.met
        worst[name] = float(finding.mean[finding.worst(1)[0]])
        doubt = max(doubt, finding.doubt())
        if not finding.soft:
            violation = max(violation, finding.violation())
    rank = 0.0 if is_met else ranked(loss, violation, False, doubt)
    return Outcome(worst, violation, rank)


def first_rows(batch: Any, count: int, size: int) -> Any:
    """Return the first `count` of `size` samples. A trainer's batches have their samples first."""
    if isinstance(batch, Mapping):
        shorter: Any = copy.copy(batch)
        for key, part in batch.items():
            shorter[key] = first_rows(part, count, size)
        return shorter
    is_sequence = isinstance(batch, (list, tuple))
    if is_sequence and not all(map(np.isscalar, batch)):
        parts = (first_rows(part, count, size) for part in batch)
        return getattr(batch, "_make", type(batch))(parts)
    is_column = is_sequence or getattr(batch, "ndim", 0) > 0
    return batch[:count] if is_column and len(batch) == size else batch


def _warn_of_unobserved(name: str, readings: Readings) -> None:
    if not readings.count.all():
        entry = readings.names[int(readings.count.argmin())]
        warn(
            f"No evaluation sample bears on entry {entry!r} of constraint {name!r}, so no "
            "checkpoint can be seen to meet it. Add such samples to the evaluation set."
        )
