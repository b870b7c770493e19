"""An audit inside a trainer's own evaluation loop, where training fills in what it cannot see."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from .._constraints.constraint import Constraint, Constraints
from .._constraints.evaluation import flat_numbers, listed, whole
from .._fairness.bound import Bound
from .._summary.finding import Finding
from .._summary.ranking import ranked
from .._warnings import warn
from .audit import Audit
from .pool import Pool

_THREE_ERRORS = ndtr(-3)
_NEARLY = 1e-2  # of an equality's largest value in training: nothing meets one exactly on new data


class Outcome(NamedTuple):
    worst: dict[str, float]  # each constraint's worst entry, less its limit
    violation: float
    rank: float  # as a score, and 0 if all is met


def started() -> Audit:
    return Audit(1 - _THREE_ERRORS)


def note(audit: Audit, size: int, ineq: Constraints = None, eq: Constraints = None) -> None:
    """Indexed constraints concern the training samples, so it leaves them out."""
    given = [(name, own, kind) for name, own, kind in listed(ineq, eq) if own.index is None]
    if size:
        audit.note([(name, _masked(name, own), kind) for name, own, kind in given], size)


def outcome(parts: Iterable[Audit], training: Mapping[str, Finding]) -> Outcome:
    audit = started()
    for part in parts:
        audit.merge(part)
    seen = {
        name: found
        for name, pool in audit.pools.items()
        if (found := _judged(name, pool, training[name].peak if name in training else 0))
    }
    rest = {name: own for name, own in training.items() if name not in seen}
    judged = seen | {
        name: (float(own.mean[at]), own.violation())
        for name, own in rest.items()
        for at in own.worst(1)
    }
    soft = audit.soft | {name for name, own in rest.items() if own.soft}
    violation = max((own[1] for name, own in judged.items() if name not in soft), default=0.0)
    doubts = [own.doubt() for own in rest.values()] + [judged[n][1] for n in soft & set(judged)]
    doubt = max(doubts, default=0.0)
    rank = ranked(0, violation, not doubt, doubt)
    return Outcome({name: worst for name, (worst, _) in judged.items()}, violation, rank)


def _masked(name: str, constraint: Constraint) -> Constraint:
    """Training skips a batch whose value is NaN, as the mean of an empty group is."""
    if isinstance(constraint, Bound):
        return constraint
    value = whole(constraint.value)
    numbers, observed = flat_numbers(name, constraint, value, value.device)
    is_finite = numbers.isfinite()
    observed = is_finite if observed is None else is_finite & observed
    return Constraint(numbers, observed=observed, soft=constraint.soft)


def _judged(name: str, pool: Pool, peak: np.ndarray | float) -> tuple[float, float] | None:
    """The worst entry and the violation, or None if no entry was observed."""
    with np.errstate(all="ignore"):
        own = pool.readings(0, _NEARLY * float(np.max(peak, initial=0)) or None)
        is_outside = (own.count > 0) & ~own.is_met
        if pool.equality:
            noise = pool.readings(_THREE_ERRORS, None)
            reach = np.nan_to_num((noise.high - noise.low) / 2, posinf=0)
            is_outside &= ~(own.excess <= own.slack + reach)
    if not own.count.any():
        return None
    if not own.count.all():
        warn(
            f"No evaluation sample bears on entry {own.names[int(own.count.argmin())]!r} of "
            f"constraint {name!r}, so it is not judged. Add such samples to the evaluation set."
        )
    excess = np.where(own.count > 0, np.fmin(own.excess, np.inf), -np.inf)
    at = int(excess.argmax())
    return float((own.sign * (own.value - own.limit))[at]), float(excess[is_outside].max(initial=0))
