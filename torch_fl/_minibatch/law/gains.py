"""From a state to the weights of one step's backward pass: w = λ + kp (h − setpoint)."""

import math
from typing import Any, NamedTuple

import numpy as np

from .state import EMPTY, TINY, Array, Entries, Indices, Mask, State
from .tuning import Tuning


class Conditions(NamedTuple):
    """What all constraints share in one step."""

    lr: float
    move: float  # of a parameter, in a step at the peak lr
    decay: float  # of lr, from that peak
    pace: float  # higher in a short run
    coupling: float
    active: int
    momentum: float
    restraint: float  # with little momentum, kp is this many times lower, and ki as much higher
    pull: float  # the objective's
    ceiling: float  # of any entry's force
    strain: float  # an unusual force
    soft: float  # the ceiling of those that give way
    leak: float
    margin: float
    heavy: float  # a ‖∇L‖ that f alone does not explain
    allowed: float  # the largest ‖∇L‖ that the optimizer gets to see for long
    stiffest: float  # kp ‖J‖², where the metric is known to be lr


class Gains(NamedTuple):
    multiplier: Any
    kp: Any
    limit: Any  # of the proportional term
    windup: Any  # and of what the integral takes in
    band: Any  # the part of it that noise explains
    setpoint: Any
    floor: Any  # of the weight: 0 for an inequality
    ceiling: Any = np.inf

    def weights(self, values: Any, xp: Any = np) -> Any:
        """`xp` is the module of these arrays. Noise can take at most λ, so it may add no more."""
        push = self.kp * (values - self.setpoint)
        push = xp.minimum(xp.maximum(self.multiplier, push - self.band), push)
        push = xp.minimum(xp.maximum(push, -self.limit), self.limit)
        return xp.maximum(xp.minimum(self.multiplier + push, self.ceiling), self.floor)


def conditions(s: State, lr: float, momentum: float, t: Tuning, edge: float = 0) -> Conditions:
    """SGD is stable while lr times the curvature is under `edge`. For others it is not known."""
    time, peak, active = s.time + 1, max(s.peak_lr, lr, 1e-30), max(s.active, 1)
    decay = lr / peak if lr < (1 - 1e-6) * peak else 1.0  # less than that may be rounding
    # A decaying rate tells roughly how long the run will be. Otherwise its age is all we know.
    length = time / math.sqrt(1 - decay or 1)
    fastest = t.fastest[2 if decay < 1 else 0 if lr > (1 + 1e-6) * s.peak_lr else 1]
    pace, move = min(max(t.short_run / length, t.slowest), fastest), peak * s.stride
    scale, rms = _scale(s, t), math.sqrt(s.load_square)
    overload = max(s.load / max(t.heavy_load * scale, t.sudden_load * rms), 1)
    longest = min(max(t.long_move / move, 1), t.longest_step) / (decay + TINY) ** t.easing
    allowed = scale * (longest if s.has_grown else t.longest_step)
    coupling = min(max(s.coupling, 1), max(active, t.stale_coupling)) if s.coupling else active
    metric = lr * coupling / max(s.load / allowed, 1) if edge and s.is_probing else 0
    return Conditions(
        *(lr, move, decay, pace, coupling**t.coupled, active, momentum),
        restraint=max(t.low_momentum * pace / t.steps * (1 - momentum) / (1 + momentum), 1),
        pull=s.pull if s.has_grown else max(s.pull, t.follow * rms),
        ceiling=(t.ceiling if s.is_probing else t.value_ceiling) * scale,
        strain=strain(s, t),
        soft=(t.strain if s.is_probing else t.value_soft) * scale,
        leak=min(t.leak * decay**2 * math.log(overload), 0.5),
        margin=t.margin * (1 - decay) * (1 + t.margin_growth * math.log(active)) / math.sqrt(time),
        heavy=t.heavy_load * scale,
        allowed=allowed,
        stiffest=t.stiffest * edge / metric if metric else math.inf,
    )


def _scale(s: State, t: Tuning) -> float:
    return s.peak_pull if s.peak_pull > t.flat else 1.0


def strain(s: State, t: Tuning) -> float:
    return t.strain * (1 if s.is_probing else t.value_ceiling / t.ceiling) * _scale(s, t)


def is_active(s: State) -> Mask:
    return (np.maximum(s.entries.multiplier, s.entries.last) > 0) | s.equality


def shrinkage(s: State, used: Gains, load: float, now: Conditions, t: Tuning) -> float:
    """What the gradient is divided by, once this step's ‖∇L‖ is in the state."""
    is_light = max(s.load, load) <= now.allowed and now.stiffest == math.inf
    if is_light or not (s.is_probing and s.active and s.peak_pull):
        return 1.0
    allowed, energy = now.allowed, s.cohorts.energy[s.cohort]
    if not s.has_grown and (s.entries.multiplier**2 * energy) @ (s.equality - 0.5) > 0:
        allowed = max(allowed, s.load)  # equalities need their swings, to leave a saddle
    sudden = t.load_jump * load / max(allowed, now.heavy)
    divisor = max(s.load / allowed, sudden, 1)
    if now.stiffest == math.inf:
        return divisor
    # The proportional term adds to the curvature, which f alone may have taken to the edge.
    added = (used.kp * energy * is_active(s)).max(initial=0) / now.stiffest
    return divisor * (1 + 2 * t.stiffest * min(float(added), 1))


def integral_gain(gain: Any, share: Any, now: Conditions, t: Tuning) -> Any:
    """As a share of kp."""
    most = min(t.most_integral * now.restraint, t.damping * (1 - now.momentum))
    return np.minimum(now.restraint * t.integral * math.sqrt(now.pace) * gain * share, most)


def absence(s: State, t: Tuning) -> Array:
    """Steps for each observation. An entry makes up for those that missed it."""
    return 1 / np.maximum(1 - s.entries.missed, 1 / t.presence_memory)


def clarity(e: Entries, t: Tuning) -> Array:
    """From 0 to 1: how far each entry's recent mean stands clear of its noise."""
    signal = e.mean**2
    return signal / (signal + e.variance * t.significance + TINY)


def gains(s: State, now: Conditions, t: Tuning, is_soft: Mask | None = None) -> Gains:
    if not len(s.cohort):
        return Gains(*[EMPTY] * len(Gains._fields))
    e, c, at, gap = s.entries, s.cohorts, s.cohort, absence(s, t)
    noise, inverse, is_inequality = np.sqrt(e.variance), c.inverse[at], ~s.equality
    own = np.maximum(np.abs(e.multiplier), s.force * inverse) * (t.own * (inverse > 0))
    # Weights that follow a batch's noise penalize its variance. Equalities need their stiffness.
    calming = (1 - t.calm) * min(s.time / t.short_run, 1) * (1 - (1 - now.decay) ** t.rousing)
    blur = noise / (1 - calming * is_inequality * (1 - clarity(e, t)))
    kp, limit = _proportional(c.reach[at], c.unit[at] * (now.pull * gap), own, blur, now, t)
    if now.stiffest < math.inf:
        kp = np.minimum(kp, now.stiffest * inverse**2)
    band = s.band * noise * kp
    noise *= is_inequality
    setpoint = e.setpoint - now.margin * noise * np.sqrt(gap) if now.margin else e.setpoint
    ceiling = np.where(inverse > 0, now.ceiling * inverse, np.abs(e.multiplier))
    if is_soft is not None:
        ceiling = np.where(is_soft & (inverse > 0), _soft_ceiling(e, now.soft * inverse), ceiling)
    limits = limit * t.proportional, limit + t.spike * band, t.noise_band * band * is_inequality
    return Gains(e.multiplier, kp, *limits, setpoint, np.where(s.equality, -ceiling, 0), ceiling)


def _soft_ceiling(e: Entries, low: Array) -> Array:
    """A lower ceiling, which no longer rises once force has stopped helping."""
    return np.where(e.strikes > 0, np.minimum(low, np.abs(e.multiplier)), low)


def sample_gains(
    s: State, name: str, ids: Indices, equality: bool, now: Conditions, t: Tuning
) -> tuple[Gains, Any]:
    """Also which entries have not given way. Values differ by sample, so there is no noise band."""
    sampler, at = s.samplers[name], s.slots[name].cohorts.start
    size = np.abs(multiplier := sampler.multiplier[ids])
    holds, unit = size <= sampler.threshold, t.sample_force * float(s.cohorts.unit[at]) * now.pull
    own = size * holds * (t.sample_own if unit else 0)
    kp, limit = _proportional(float(s.cohorts.reach[at]), unit, own, sampler.spread, now, t)
    return Gains(multiplier, kp, limit, limit, 0, 0, -np.inf if equality else 0), holds


def _proportional(
    reach: Any, unit: Any, own: Any, noise: Any, now: Conditions, t: Tuning
) -> tuple[Any, Any]:
    """kp and its limit, from the two units of force: the objective's, and the multipliers' own."""
    step = now.move * now.coupling / now.pace * now.restraint
    blur = noise * (math.sqrt(now.coupling) * now.restraint) + TINY
    kp = unit / (reach * (t.steps * step * (now.decay + t.least_decay)) + t.deviations * blur)
    own_step = t.own_steps * step * (now.decay + t.own_least_decay)
    kp += own / (reach * own_step + t.own_deviations * blur)
    return kp, t.saturation * (unit / (now.active * now.coupling) ** t.crowding + own)


def forecast(s: State, call: int, is_averaged: bool, t: Tuning) -> Array | None:
    """Under accumulation, the step's whole value is about a + b (the value so far − c)."""
    values, products, squares = s.forecast
    if call + 1 >= len(values) or values.shape[1] != len(s.cohort) or not t.foresight:
        return None
    slope = products[call] / np.where(squares[call] > 0, squares[call], np.inf)
    most = 1 if is_averaged else len(values) / (call + 1)
    return np.array([values[-1], slope.clip(0, most), values[call]])
