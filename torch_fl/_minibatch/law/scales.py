"""The law's scales: from probes' norms, and from the optimizer's moves."""

import math
from typing import Any

import numpy as np

from .state import TINY, Array, Cohorts, State
from .tuning import Tuning


def loaded(s: State, load: float, memory: float, t: Tuning) -> State:
    if not math.isfinite(load):
        return s
    recent = max(s.load + (load - s.load) / t.load_memory, t.load_jump * load)
    square = s.load_square + (load**2 - s.load_square) / min(s.time, memory)
    return s._replace(load=recent, load_square=square)


def with_objective(s: State, norms: Array, sizes: Array, load: float, t: Tuning) -> State:
    """`norms` are Σ |x| and Σ x² of a probe's gradient, in each tensor."""
    sums, size, c = norms[0], sizes.sum(), s.cohorts
    norm = math.sqrt(norms[1].sum() + 1e-16 * size)
    slopes = (sums / sizes.clip(1) + t.least_slope * sums.sum() / size + 1e-8) / norm
    is_unseen = s.time <= t.opening and not s.force and load > t.unseen_loss * norm
    unseen = load if is_unseen else s.unseen_pull
    excess = np.where(s.equality, np.abs(s.entries.last), s.entries.last)
    is_far = s.samplers or (excess > t.far * s.peak_lr * s.stride * c.reach[s.cohort]).any()
    # From its own minimum, ∇f grows as the constraints draw the model away. Then the mean jumps.
    is_rising = bool(is_far) and max(norm, unseen) > 2 * s.peak_pull
    weight = 1 if is_rising else float(_weight(s.time, s.pull_at, t))
    pull = s.pull + weight * (max(norm, unseen) - s.pull)
    s = s._replace(pull=pull, peak_pull=max(s.peak_pull, pull), unseen_pull=unseen)
    return s._replace(slopes=slopes, pull_at=s.time, is_pull_rising=is_rising)


def with_coupling(s: State, measured: float | None, t: Tuning) -> State:
    change = 0 if measured is None else measured - s.coupling
    coupling = s.coupling + change * (t.coupling_rate if s.coupling else 1)
    return s._replace(coupling=coupling, coupling_at=s.time)


def with_row(s: State, name: str, cohort: int | None, lengths: Array, t: Tuning) -> State:
    """`lengths` are a reach, an energy and a pull, of a cohort, a name, or all new names."""
    c = Cohorts(*np.array(s.cohorts))
    own = np.arange(len(c.age))[s.slots[name].cohorts if name else c.probes == 0]
    at = own[c.measured_at[own] == 0] if cohort is None else own[cohort]
    weight = np.where((c.energy[at] > 0) & (c.probes[at] > 0 if name else True), 0.5, 1)
    c.tried_at[at] = c.age[at]
    c.probes[own] += bool(name) and not cohort
    if lengths[1] > 0:
        c.found[at] += 1
        if cohort is not None:
            weight, c.measured_at[at] = _weight(c.age[at], c.measured_at[at], t), c.age[at]
        for field, length in zip((c.reach, c.energy, c.pull), lengths, strict=True):
            field[at] += weight * (length - field[at])
        known = np.where((c.found[own] >= t.sightings) & (c.energy[own] > 0), c.energy[own], np.inf)
        c.unit[own], c.inverse[own] = c.pull[own] / known, known**-0.5
    return s._replace(cohorts=c)


def with_strides(
    s: State, seen: Array | None, sizes: Array, load: float, momentum: float, t: Tuning
) -> State:
    """A step shows the least that a stride can be, and the most that momentum can have hidden."""
    if s.is_probing and seen is not None and (moved := np.isfinite(seen) & (seen > 0)).any():
        each, most = (s.strides, s.most_strides) if len(s.strides) else np.zeros((2, len(seen)))
        most = np.where(moved, np.maximum(t.stride_fade * most, seen * s.hidden_stride), most)
        is_low = moved & (seen > t.stride_rise * each)
        is_off = is_low | moved & (each > t.stride_fall * most)
        wanted = np.where(is_low, seen, most).clip(TINY)
        each = np.where(is_off, 2 ** np.ceil(np.log2(wanted / 1.3)), each)
        stride = float(np.average(each, weights=(each > 0) * sizes))
        if not s.strides.any() and np.any(each[moved] != stride):  # probes took them for equal
            zeros = 0 * s.cohorts.age
            s = s._replace(cohorts=s.cohorts._replace(measured_at=zeros, energy=zeros))
        first = s.first_stride or stride
        s = s._replace(stride=stride, strides=each, most_strides=most, first_stride=first)
        s = s._replace(has_grown=s.has_grown or stride > 1.9 * first)
    # A small gradient moves less. Gains are sized for ∇f, which stays when ∇L vanishes.
    calm = max(math.sqrt(s.load_square), s.pull) / (load + TINY)
    hidden = (1 + momentum) / (1 - momentum) * (calm if calm > 1 else 1)
    return s._replace(steps=s.steps + 1, hidden_stride=hidden)


def _weight(now: Any, before: Any, t: Tuning) -> Any:
    """Of a measurement, in a mean over the time so far or over the memory."""
    return np.minimum((now - before) / np.minimum(now, t.scale_memory), 1)
