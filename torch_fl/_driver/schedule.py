"""Which probes a step takes, and their seeds. Earlier steps decide, so all calls agree."""

import math
from typing import Any, NamedTuple

import numpy as np

from .._law.gains import is_active
from .._law.state import Array, Indices, State
from .._law.tuning import Tuning

OBJECTIVE, COUPLING, WHOLE = range(-3, 0)  # a probe of one cohort has its number in the constraint


class Probe(NamedTuple):
    """The gradient of some combination of the loss and the constraints."""

    what: int
    name: str = ""  # without one, WHOLE is of all the constraints that have had no probe


_SHARED = [Probe(OBJECTIVE), Probe(COUPLING)]


def is_routine(s: State, time: int, first: int, t: Tuning) -> bool:
    """Each of the `first` steps is, and then ever fewer."""
    longest = t.probe_gap if s.is_like_adam else t.close_gap
    return time % min(1 << (time // first).bit_length(), longest) == 0


def is_stride_due(s: State, t: Tuning) -> bool:
    return s.is_probing and is_routine(s, s.steps, 8, t)


def due(s: State, names: list[str], room: int, every: int | None, t: Tuning) -> list[Probe]:
    """The `room` latest, or with `every` all that are so old."""
    c, time = s.cohorts, s.time + 1
    is_time = is_routine(s, time, 8 if room > 1 else 2, t) or not (
        c.tried_at.all() or all(c.tried_at[s.slots[name].cohorts].all() for name in names)
    )
    if not (every or is_time or c.probes.min(initial=t.sightings) < t.sightings):
        return []
    slots = {name: s.slots[name].cohorts for name in names}
    probes = [Probe(k, name) for name, at in slots.items() for k in range(at.stop - at.start)]
    ids = np.array([slots[name].start + k for k, name in probes], np.intp)
    waited, is_known = c.age[ids] + 1 - c.tried_at[ids], c.found[ids] >= t.sightings
    if every:
        late = [probes[k] for k in np.flatnonzero(~is_known | (waited >= every))]
        return late and _SHARED + late
    first: list[Probe] = []  # a constraint is introduced by cohort if they fit, or else as a whole
    # Many names would wait long for their turns, so they start from one shared measurement.
    new = sum((c.probes[at] < t.sightings).any() for at in slots.values())
    if new > 2 * room and (c.age[ids] < t.sightings).any():
        return [_SHARED[0], Probe(WHOLE)] if s.pull_at < 2 else [Probe(WHOLE)]
    for name, at in slots.items():
        if (c.probes[at] < t.sightings).any() and len(first) < room:
            count = at.stop - at.start
            first += [
                Probe(k, name) for k in (range(count) if len(first) + count <= room else [WHOLE])
            ]
    if first or not (probes and is_time):
        return _SHARED[:1] + first if first and (s.pull_at < 2 or room > 1) else first
    # Waits double from the start, when gradients change fastest.
    sizes, idle = (np.bincount(s.cohort, own, len(c.age))[ids] for own in (None, ~is_active(s)))
    active, (shared_wait, wait, idle_wait) = idle < sizes.clip(1), t.probe_waits
    wait, last = (
        max(wait, 4 * active.sum()),
        np.array([s.pull_at * (not s.is_pull_rising), s.coupling_at]),
    )
    shared = (time - last) / last.clip(1, shared_wait if active.any() else idle_wait)
    own = waited / c.tried_at[ids].clip(1, np.where(active, np.where(is_known, wait, 1), 4 * wait))
    lateness, probes = np.append(shared, own), _SHARED + probes
    # However late the cohorts are, they must not crowd out the two probes that serve them all.
    order = np.argsort(-np.append(shared, 2 * own / (1 + own)), kind="stable")
    return [probes[k] for k in sorted(order[:room]) if lateness[k] >= 0.5 and lateness.max() >= 1]


def seeds(s: State, probe: Probe) -> Array:
    """Of the state's entries. The values' last change is a step of the power method on G."""
    if probe.what == COUPLING:
        energy = s.cohorts.energy[s.cohort]
        return is_active(s) * s.entries.change / np.where(energy > 0, energy, np.inf)
    numbers = np.zeros(len(s.cohort))
    if probe == Probe(WHOLE):
        return (s.cohorts.probes == 0)[s.cohort] * _scatter(np.arange(len(numbers)), s.time)
    if probe.name:
        entries, cohorts = s.slots[probe.name]
        is_chosen = probe.what == WHOLE or s.cohort[entries] == cohorts.start + probe.what
        numbers[entries] = is_chosen * _scatter(np.arange(entries.stop - entries.start), s.time)
    return numbers


def sample_seeds(s: State, probe: Probe, part: Any) -> Array:
    sampler, energy = s.samplers[part.name], s.cohorts.energy[s.slots[part.name].cohorts.start]
    holds = np.abs(sampler.multiplier[part.ids]) <= sampler.threshold
    if probe.what == COUPLING:
        return (
            holds * (part.values if part.equality else part.values.clip(0)) / (energy or math.inf)
        )
    is_new = probe == Probe(WHOLE) and not s.cohorts.probes[s.slots[part.name].cohorts].any()
    return (probe.name == part.name or is_new) * holds * _scatter(part.ids, s.time)


def _scatter(ids: Indices, time: int) -> Array:
    """Signs, and sizes from 0.5 to 1.5 so that opposite rows do not cancel, from a hash."""
    mixed = (ids.astype(np.uint64) + np.uint64(time * 2654435761)) * np.uint64(0x9E3779B97F4A7C15)
    mixed = (mixed ^ mixed >> np.uint64(32)) * np.uint64(0xD6E8FEB86659FD93)
    uniform = mixed / 2.0**63 - 1
    return uniform + np.copysign(0.5, uniform)
