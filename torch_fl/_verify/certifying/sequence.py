"""The tests of a path, in an order that is fixed before any is made.

A false claim needs the first false stop of a sequence to pass its test, so a sequence of any length
has the risk of one test. And it needs some one false entry to pass, so each entry gets all of that.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri
from torch import Tensor

from torch_fl._core.parameters.space import Space
from torch_fl._core.summary.table import one_line
from torch_fl._core.types import Mask

from ..data.passes import Passes
from ..pooling.audit import Audit
from .forecast import SAFE_DEPTH
from .path import Path

_RISING_SHARE = 0.2  # of the risk, for the entries that the path makes worse
_POWER = 0.8  # with which the advised number of rows would pass


class SequenceResult(NamedTuple):
    position: Tensor | None  # the earliest that passed, or None
    audit: Audit  # there, or else at the stop that stood in the way
    is_tested: Mask  # the entries of that test


def run_tests(
    path: Path, test: Passes, space: Space, settings: Audit, risk: float
) -> SequenceResult:
    """Test the entries that the path improves from its far end back, and the others from its start.

    The far end of a gap's path may lie beyond the other side, so that cannot be tested from there.
    """
    stops = path.stops()
    least_depths = np.min([knot.depths for knot in path.knots], axis=0)
    is_rising = ~path.is_targeted & (least_depths < SAFE_DEPTH)
    rising_risk = _RISING_SHARE * risk if is_rising.any() else 0.0

    def audit_at(stop: int, risk: float) -> Audit:
        test.announce(f"certify, test {len(stops) - stop} of at most {len(stops)}")
        space.assign(path.position(stops[stop]))
        return test.audit(settings, with_loss=False).at_risk(risk)

    earliest = len(stops)
    passed = None
    while earliest:
        audit = audit_at(earliest - 1, risk - rising_risk)
        if not _is_met(audit)[~is_rising].all():
            break
        passed = audit
        earliest -= 1
    if passed is None:
        return SequenceResult(None, audit, ~is_rising)
    if rising_risk:
        for stop in range(earliest + 1):
            audit = audit_at(stop, rising_risk)
            if not _is_met(audit)[is_rising].all():
                return SequenceResult(None, audit, is_rising)
    return SequenceResult(path.position(stops[earliest]), passed, ~is_rising)


def obstacle(result: SequenceResult, held_out_samples: int) -> str:
    """Say which entry stood in the way, and about how many held-out rows would do."""
    shortfall, name, index = _worst_failure(result)
    readings = result.audit.readings()[name]
    entry = f"constraint {name!r} ({one_line(readings.names[index])})"
    value = readings.value[index]
    if not readings.count[index]:
        return f"no tested sample bears on {entry}. Hold out rows that do, or merge groups."
    if readings.lacks_interval[index]:
        return f"{entry} has no interval, as its samples are all equal. Count with share_bound."
    reached = f"{entry} reached {value:.4g}, against a limit of {readings.limit[index]:g}"
    if shortfall == np.inf:
        return (
            f"{reached} at best. No number of held-out rows would do for that. Loosen the bound, "
            "or train on more data."
        )
    z_score = max(-ndtri(result.audit.standard.risk), 1)
    # An interval shrinks with the root of the rows, but at a count of none or all with the rows.
    growth = shortfall * (1 + ndtri(_POWER) / z_score)
    rows = held_out_samples * (growth if value in (0, 1) else growth**2)
    return (
        f"{reached}, which {held_out_samples:,} held-out rows cannot show. About "
        f"{_rounded(rows):,} rows would do."
    )


def _worst_failure(result: SequenceResult) -> tuple[float, str, int]:
    """Return the largest shortfall of a failed entry, its constraint, and its index there.

    A shortfall is the interval's half-width over the room that the value leaves to its limit.
    """
    failures = []
    start = 0
    for name, readings in result.audit.readings().items():
        stop = start + len(readings.value)
        has_failed = result.is_tested[start:stop] & ~readings.is_met
        start = stop
        room = readings.sign * (readings.limit - readings.value)
        half_width = readings.excess + room
        with np.errstate(all="ignore"):
            shortfall = np.where(room > 0, half_width / room, np.inf)
        shortfall = np.nan_to_num(shortfall, nan=np.inf, posinf=np.inf)
        shortfall = np.where(has_failed, shortfall, 0)
        if shortfall.any():
            index = int(shortfall.argmax())
            failures.append((shortfall[index], name, index))
    return max(failures)


def _is_met(audit: Audit) -> Mask:
    return np.concatenate([readings.is_met for readings in audit.readings().values()])


def _rounded(count: float) -> int:
    """Round up to two digits."""
    unit = 10 ** max(int(math.log10(count)) - 1, 0)
    return math.ceil(count / unit) * unit
