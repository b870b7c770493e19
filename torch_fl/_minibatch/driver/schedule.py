"""Which probes a step takes, and their seeds. Earlier steps decide, so all calls agree."""

import math
from typing import Any, NamedTuple

import numpy as np

from ..law.gains import is_active
from ..law.state import Array, Indices, State
from ..law.tuning import Tuning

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


def due(s: State, names: list[str], room: int, t: Tuning) -> list[Probe]:
    """Return the probes for this step, of which about `room` fit into one backward pass."""
    c = s.cohorts
    is_tried = c.tried_at.all() or all(c.tried_at[s.slots[name].cohorts].all() for name in names)
    is_time = is_routine(s, s.time + 1, 8 if room > 1 else 2, t) or not is_tried
    if not (is_time or c.probes.min(initial=t.sightings) < t.sightings):
        return []
    slots = {name: s.slots[name].cohorts for name in names}
    probes = [Probe(k, name) for name, at in slots.items() for k in range(at.stop - at.start)]
    ids = np.array([slots[name].start + k for k, name in probes], np.intp)
    new = {name: at for name, at in slots.items() if (c.probes[at] < t.sightings).any()}
    # Many names would wait long for their turns, so they start from one shared measurement.
    if len(new) > 2 * room and (c.age[ids] < t.sightings).any():
        return [Probe(OBJECTIVE)] * (s.pull_at < 2) + [Probe(WHOLE)]
    if new:
        return [Probe(OBJECTIVE)] * (s.pull_at < 2 or room > 1) + _introductions(new, room)
    return [(_SHARED + probes)[k] for k in _latest(s, ids, room, t)] if probes and is_time else []


def _introductions(new: dict[str, slice], room: int) -> list[Probe]:
    """A constraint is introduced by cohort if they fit, or else as a whole."""
    probes: list[Probe] = []
    for name, at in new.items():
        count, left = at.stop - at.start, room - len(probes)
        probes += [Probe(k, name) for k in (range(count) if count <= left else [WHOLE][:left])]
    return probes


def _latest(s: State, ids: Indices, room: int, t: Tuning) -> list[int]:
    """Places among the shared probes and these cohorts. Waits double, up to their limits."""
    c, (shared_wait, wait, idle_wait) = s.cohorts, t.probe_waits
    sizes, idle = (np.bincount(s.cohort, own, len(c.age))[ids] for own in (None, ~is_active(s)))
    active = idle < sizes.clip(1)
    last = np.array([s.pull_at * (not s.is_pull_rising), s.coupling_at])
    shared = (s.time + 1 - last) / last.clip(1, shared_wait if active.any() else idle_wait)
    wait = max(wait, 4 * active.sum())
    waits = np.where(active, np.where(c.found[ids] >= t.sightings, wait, 1), 4 * wait)
    own = (c.age[ids] + 1 - c.tried_at[ids]) / c.tried_at[ids].clip(1, waits)
    lateness = np.append(shared, own)
    # However late the cohorts are, they must not crowd out the two probes that serve them all.
    order = np.argsort(-np.append(shared, 2 * own / (1 + own)), kind="stable")
    return [k for k in sorted(order[:room]) if lateness[k] >= 0.5 and lateness.max() >= 1]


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
    sampler, at = s.samplers[part.name], s.slots[part.name].cohorts.start
    holds = np.abs(sampler.multiplier[part.ids]) <= sampler.threshold
    if probe.what == COUPLING:
        excess = part.values if part.equality else part.values.clip(0)
        return holds * excess / (s.cohorts.energy[at] or math.inf)
    is_new = probe == Probe(WHOLE) and not s.cohorts.probes[at]
    return (probe.name == part.name or is_new) * holds * _scatter(part.ids, s.time)


def _scatter(ids: Indices, time: int) -> Array:
    """Signs, and sizes from 0.5 to 1.5 so that opposite rows do not cancel, from a hash."""
    mixed = (ids.astype(np.uint64) + np.uint64(time * 2654435761)) * np.uint64(0x9E3779B97F4A7C15)
    mixed = (mixed ^ mixed >> np.uint64(32)) * np.uint64(0xD6E8FEB86659FD93)
    uniform = mixed / 2.0**63 - 1
    return uniform + np.copysign(0.5, uniform)
