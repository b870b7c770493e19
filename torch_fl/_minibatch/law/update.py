"""From a state and a step's values to the next state. Gains come from earlier steps alone."""

import math
from typing import Any, NamedTuple

import numpy as np

from . import scales, verdict
from .gains import Conditions, Gains, absence, clarity, integral_gain, is_active, sample_gains
from .inference import inferred
from .state import TINY, Array, Entries, Indices, Mask, State
from .tuning import Tuning


class Observation(NamedTuple):
    """Arrays run through the state's entries."""

    loss: float
    running: Array  # a row of values after each call, with 0 where there was none
    seen: Mask
    given: Mask  # for each cohort: whether its constraint was passed at all
    gain: Any
    samples: list[Any]  # of the indexed constraints, each with its own `gains`
    load: float  # ‖∇L‖, or NaN if it cannot be seen
    load_memory: float  # the optimizer's
    is_soft: Mask | None = None  # None if no entry is


def advance(
    s: State, used: Gains, o: Observation, now: Conditions, t: Tuning
) -> tuple[State, dict[str, tuple[Indices, Array]]]:
    """An indexed λ is too long to copy, so its new values come apart, for the caller to write."""
    s = s._replace(cohorts=s.cohorts._replace(age=s.cohorts.age + o.given))
    active, squares, samplers, moves = 0, 0.0, dict(s.samplers), {}
    usual = t.surprise * max(s.load, now.heavy)
    if o.load > usual and s.time > t.opening:  # the scales are stale, so λ waits for their probes
        s = s._replace(cohorts=s.cohorts._replace(tried_at=0 * s.cohorts.age))
        o, used = o._replace(load=usual), used._replace(windup=0)
    if len(s.cohort):
        moved, given = verdict.noted(_integrated(s, used, o, now, t), o, now, t), o.given[s.cohort]
        if not given.all():
            pairs = zip(moved.entries, s.entries, strict=True)
            moved = moved._replace(entries=Entries(*(np.where(given, *pair) for pair in pairs)))
        s, e = _forecasting(moved, o, t), moved.entries
        active = int(np.count_nonzero(is_active(s) & given))
        squares = float((e.multiplier**2 * given) @ s.cohorts.energy[s.cohort])
    for part in (part for part in o.samples if len(part.ids)):
        samplers[part.name], after, count = _sampled(s, part, now, t)
        moves[part.name], active = (part.ids, after), active + count
    force, peak_lr = math.sqrt(squares / max(active, 1)), max(s.peak_lr, now.lr)
    s = s._replace(time=s.time + 1, active=active, force=force, samplers=samplers)
    s = scales.loaded(s._replace(peak_lr=peak_lr), o.load, o.load_memory, t)
    return (s if s.is_probing else inferred(s, o, now, t)), moves


def within(numbers: Array, limit: Any) -> Array:
    return np.minimum(np.maximum(numbers, -limit), limit)


def _integrated(s: State, used: Gains, o: Observation, now: Conditions, t: Tuning) -> State:
    e, c, at, values, seen = s.entries, s.cohorts, s.cohort, o.running[-1], o.seen
    age = c.age[at]
    distance, multiplier = values + (e.setpoint - used.setpoint), used.multiplier
    if (is_first := e.observations == 0).any():
        start = np.where(is_first, np.where(s.equality, values, values.clip(0)), e.reference)
        e = e._replace(last=np.where(is_first, values, e.last), reference=start)
        e = e._replace(setpoint=np.where(is_first, start, e.setpoint))
    error, change = distance, 0.0
    if e.reference.any():
        e = _led_in(s, e, o, now, t)
        error = distance - e.reference
        # λ must not hold back an equality that the proportional term hurries.
        error[s.equality & (error * distance < 0) & (multiplier * distance <= 0)] = 0
        if (is_start := (age == t.opening + 1) & ~s.equality).any():
            steps = is_start * within(e.reference / (c.reach[at] * now.move + TINY), 1)
            change = t.head_start * c.unit[at] * now.pull * steps / math.sqrt(now.active)
    push = within(used.kp * error, used.windup)
    share = absence(s, t)
    if now.decay < 1:  # the gain falls too, to average out the noise, unless h stands clear of it
        share *= np.maximum(clarity(e, t), now.decay)
    change = change + integral_gain(o.gain, share, now, t) * push - now.leak * multiplier
    if s.force > now.strain:
        side = -np.sign(multiplier)  # one value alone may be a spike
        beyond = np.minimum(side * values, side * e.last) - t.sure * np.sqrt(e.variance)
        change -= t.release * multiplier * (beyond > t.overshoot * now.move * c.reach[at])
    multiplier = np.maximum(np.minimum(multiplier + change * seen, used.ceiling), used.floor)

    # Noise is read from second differences, which a steady drift does not enter.
    step = (values - e.last) * seen
    weight = seen / np.minimum(np.maximum(e.observations / 2 + 0.5, 1), t.noise_memory)
    e = e._replace(
        multiplier=multiplier,
        observations=e.observations + seen,
        missed=e.missed + (~seen - e.missed) / np.minimum(age + 1, t.presence_memory),
        last=e.last + step,
        change=np.where(seen, step, e.change),
        variance=e.variance + ((step - e.change) ** 2 / 6 - e.variance) * weight,
        mean=e.mean + (distance - e.mean) * (seen / t.mean_memory),
    )
    return s._replace(entries=e)


def _led_in(s: State, e: Entries, o: Observation, now: Conditions, t: Tuning) -> Entries:
    """The reference falls at the integral's rate, within the optimizer's speed, and with h."""
    side, size = np.sign(e.reference), np.abs(e.reference)
    moves = o.seen & (s.cohorts.age[s.cohort] != 2)  # then the reach is known, but not the stride
    # λ grows where a bound is met before the model can afford it, so a run of known length waits.
    pace = now.pace * np.where(s.equality | (now.decay == 1), 1, min(now.pace, 1))
    speed = s.cohorts.reach[s.cohort] * (t.speed * now.move * pace)
    fall = t.integral * math.sqrt(now.pace) * o.gain * size
    if s.is_like_adam:
        fall = np.minimum(fall, speed)
    fall = np.maximum(fall, size * min(t.deadline * (1 / now.decay - 1) / (s.time + 1), 1))
    lowered = np.minimum(size - fall, side * e.last + t.lead * np.sqrt(e.variance))
    reference = np.where(moves, side * lowered * (lowered > 1e-5 * speed), e.reference)
    setpoint = within(e.setpoint * (1 - o.gain * moves), np.abs(reference))
    return e._replace(reference=reference, setpoint=setpoint)


def _forecasting(s: State, o: Observation, t: Tuning) -> State:
    """Regresses the change in the whole value on the change in the value after each call."""
    values, products, squares = s.forecast
    if len(o.running) == 1 or values.shape != o.running.shape:
        table = o.running[: len(o.running) * (len(o.running) > 1)]  # one call needs no forecast
        is_same = values.shape == table.shape
        return s if is_same else s._replace(forecast=np.array([table, 0 * table, 0 * table]))
    changes, fade = (o.running - values) * o.seen, np.where(o.given[s.cohort], t.forecast_fade, 1)
    sums = fade * products + changes * changes[-1], fade * squares + changes**2
    return s._replace(forecast=np.array([values + changes, *sums]))


def _sampled(s: State, part: Any, now: Conditions, t: Tuning) -> tuple[Any, Array, int]:
    """The sampler, the observed entries' next λ, and how many of them are active."""
    used, holds = sample_gains(s, part.name, part.ids, part.equality, now, t)
    own, at, values = s.samplers[part.name], s.slots[part.name].cohorts.start, part.values
    visits = max(part.size / len(values), 1)  # an entry is seen once in this many steps
    rate = integral_gain(part.gains, math.sqrt(now.pace), now, t) * visits
    # Those that gave way exert no force, so their λ is free to rank them by their violation.
    limit = np.where(holds, used.limit, np.inf)
    push = np.minimum(rate, t.sample_integral) * within(used.kp * values, limit)
    places = np.searchsorted(np.sort(part.ids), part.ids)  # an entry may occur twice
    after = np.maximum(used.multiplier + np.bincount(places, push)[places], used.floor)
    ceiling, threshold = now.ceiling * float(s.cohorts.inverse[at]) or math.inf, math.inf
    ceiling *= now.soft / now.ceiling if part.soft else 1
    if not part.may_miss:
        after = within(after, ceiling)
    elif own.threshold == math.inf:
        threshold = float(np.abs(after).max()) or math.inf
    else:
        excess = min(float((np.abs(after) > own.threshold).mean()) / part.may_miss - 1, 10)
        least = t.sample_force * float(s.cohorts.unit[at]) * now.pull
        threshold = min(max(own.threshold * math.exp(t.threshold_rate * excess), least), ceiling)
    counts = holds & ((np.maximum(used.multiplier, values) > 0) | part.equality)
    sizes = np.sort(np.abs(values[counts]))
    gap = float(sizes[len(sizes) // 2]) - own.spread if len(sizes) else 0
    spread = own.spread + gap / min(s.cohorts.age[at], t.noise_memory)
    return own._replace(spread=spread, threshold=threshold), after, len(sizes)
