"""Which probes a step takes. It depends on earlier steps alone, so calls and processes agree."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from .._types import Array, Mask
from .gauge import Gauge

OBJECTIVE, COUPLING, WHOLE = range(-3, 0)  # a probe of one cohort has that cohort's number

_GAP = 8  # steps between passes, once training is under way
_SHARED_WAIT, _ACTIVE_WAIT, _IDLE_WAIT = 32, 64, 256


class Probe(NamedTuple):
    """The gradient of some combination of the loss and the constraints."""

    what: int
    name: str = ""


class Candidate(NamedTuple):
    name: str
    age: int  # of the constraint, counting the coming step
    gauge: Gauge
    active: Mask  # for each cohort


_SHARED = [Probe(OBJECTIVE), Probe(COUPLING)]


def is_routine(time: int) -> bool:
    """Whether a step may take a pass: every one at first, and then ever fewer."""
    return time % min(1 << (time // _GAP).bit_length(), _GAP) == 0


def all_of_them(candidates: Sequence[Candidate], every: int) -> list[Probe]:
    own = [
        Probe(int(cohort), name)
        for name, age, gauge, _ in candidates
        for cohort in np.flatnonzero((gauge.found < 2) | (age - gauge.tried_at >= every))
    ]
    return own and _SHARED + own


def one_pass(
    candidates: Sequence[Candidate], time: int, shared_at: Array, room: int
) -> list[Probe]:
    """The `room` latest. `shared_at` has the last steps that probed objective and coupling."""
    if first := list(_introductions(candidates, room)):
        return _SHARED[:1] + first if shared_at[0] < 2 or room > 1 else first
    if not (candidates and is_routine(time)):
        return []
    active = sum(int(candidate.active.sum()) for candidate in candidates)
    shared = (time - shared_at) / np.clip(shared_at, 1, _SHARED_WAIT if active else _IDLE_WAIT)
    own = np.concatenate([_lateness(c, max(_ACTIVE_WAIT, 4 * active)) for c in candidates])
    lateness = np.concatenate([shared, own])
    if lateness.max() < 1:
        return []
    # However late the cohorts are, they must not crowd out the two probes that serve them all.
    order = np.argsort(-np.concatenate([shared, 2 * own / (1 + own)]), kind="stable")
    probes = _SHARED + [Probe(k, c.name) for c in candidates for k in range(len(c.active))]
    return [probes[k] for k in sorted(order[:room]) if lateness[k] >= 0.5]


def _lateness(candidate: Candidate, wait: int) -> Array:
    """Waits double from the start, when gradients change fastest."""
    _, age, gauge, active = candidate
    longest = np.where(active, np.where(gauge.found > 1, wait, 1), 4 * wait)
    return (age - gauge.tried_at) / gauge.tried_at.clip(1, longest)


def _introductions(candidates: Sequence[Candidate], room: int) -> Iterator[Probe]:
    """A new constraint is probed on two steps: by cohort if they fit, or else as a whole."""
    for name, _, gauge, active in candidates:
        if room > 0 and gauge.is_new:
            whats = range(len(active)) if len(active) <= room else [WHOLE]
            room -= len(whats)
            yield from (Probe(what, name) for what in whats)
