"""An audit of `ineq` and `eq` inside a trainer's own evaluation loop."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from torch_fl._bounds.bound import Bound
from torch_fl._core.constraints.constraint import Constraints
from torch_fl._core.constraints.evaluation import listed
from torch_fl._verify.pooling.audit import Audit
from torch_fl._verify.pooling.indexed_pool import IndexedPool
from torch_fl._verify.pooling.readings import Readings
from torch_fl._verify.pooling.tensor_pool import Meaning, meaning_of, unstated

from .standing import Coverage, EvaluationStanding

_ADD_SAMPLES = "Add such samples to the evaluation set."
_NUMBER_SAMPLES = (
    "For a bound on each evaluation sample, number those from 0, and pass their count as size= "
    "unless model.training."
)
_RETURN_IT = "Return it for the evaluation's batches too."


class EvaluationResult(NamedTuple):
    worst: dict[str, float]  # each constraint's worst entry less its limit, or NaN if it has none
    standing: EvaluationStanding

    def metrics(self, prefix: str, loss: float | None) -> dict[str, float]:
        violation = self.standing.violation
        if not violation and any(map(math.isnan, self.worst.values())):
            violation = math.nan  # a 0 would read as inside
        metrics = {f"{prefix}_violation": violation}
        for name, value in self.worst.items():
            metrics[f"{prefix}_constraint/{name}"] = value
        if loss is not None:
            metrics[f"{prefix}_constrained_loss"] = self.standing.score(loss)
        return metrics


def refuse_unstated(ineq: Constraints = None, eq: Constraints = None) -> None:
    """Raise the error that an evaluation of several batches would."""
    for name, constraint, _ in listed(ineq, eq):
        is_tensor = not isinstance(constraint, Bound) and constraint.index is None
        if is_tensor and meaning_of(constraint) is Meaning.UNSTATED:
            raise unstated(name)


def outcome(parts: Iterable[Audit], trained: set[str], kinds: Iterable[str]) -> EvaluationResult:
    """Judge the processes' audits.

    Args:
        trained: the names of the constraints that training has had.
        kinds: "ineq", "eq" or both, for the functions that the user gave.
    """
    audit = Audit()
    for part in parts:
        audit.tolerance = part.tolerance
        audit.merge(part)
    audit.refuse_ambiguous_scores()
    worst = {}
    coverages = []
    violation = 0.0
    soft_violation = 0.0
    for name, readings in audit.readings().items():
        is_indexed = isinstance(audit.pools[name], IndexedPool)
        remedy = _NUMBER_SAMPLES if is_indexed else _ADD_SAMPLES
        coverages.append(Coverage(_subject(name), readings.count > 0, readings.names, remedy))
        if len(readings.count):
            worst[name] = _worst(readings)
        if readings.soft:
            soft_violation = max(soft_violation, readings.violation)
        else:
            violation = max(violation, readings.violation)
    for name in _absent(audit, trained, kinds):
        coverages.append(Coverage.of_whole(_subject(name), False, _RETURN_IT))
        worst[name] = math.nan
    return EvaluationResult(worst, EvaluationStanding(violation, soft_violation, coverages))


def _absent(audit: Audit, trained: set[str], kinds: Iterable[str]) -> list[str]:
    """Return the names of the constraints that no batch gave."""
    if trained:
        return sorted(trained - audit.pools.keys())
    # Before training, a function that gave nothing has to stand for its constraints.
    given = {"eq" if pool.equality else "ineq" for pool in audit.pools.values()}
    return [kind for kind in kinds if kind not in given]


def _worst(readings: Readings) -> float:
    is_seen = readings.count > 0
    if not is_seen.any():
        return math.nan
    excess = np.fmin(readings.excess, np.inf)  # NaN counts as infinite
    at = np.where(is_seen, excess, -np.inf).argmax()
    return float(readings.sign[at] * (readings.value[at] - readings.limit[at]))


def _subject(name: str) -> str:
    return f"constraint {name!r}"
