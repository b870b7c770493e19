"""The law for an indexed constraint, which has an entry for each sample of a data set.

A step visits few entries, so they share their scales, and each keeps only its λ. `samples` is one
constraint's part of a step: its `name`, `size` and options, and the visited `ids` and `values`.
"""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from .integral import integral_gain
from .proportional import gain_and_limit
from .signals import Conditions, Gains, clip_size
from .state import Array, Mask, Sampler, State

if TYPE_CHECKING:
    from .tuning import Tuning

_MAX_EXCESS = 10  # caps the threshold's rise in one step, where `may_miss` is tiny


@dataclass(frozen=True)
class IndexedTuning:
    """Where an indexed constraint's gains differ from the others'."""

    objective_units: float = 3.0  # more, as a sample acts on few steps, and beside few others
    multiplier_units: float = 0.45  # less, as no neighbour averages out its swings
    max_integral_gain: float = 0.3  # for one visit, however many steps it makes up for
    threshold_rate: float = 0.02  # slow, as one batch says little about a quantile
    spread_memory: float = 8  # as for the other constraints' noise


def sample_gains(
    state: State, samples: Any, now: Conditions, tuning: "Tuning"
) -> tuple[Gains, Mask]:
    """Return the visited entries' gains, and which of them are enforced and not given up."""
    sampler = state.samplers[samples.name]
    cohort = state.sampler_cohort(samples.name)
    multiplier = sampler.multiplier[samples.ids]
    size = np.abs(multiplier)
    is_enforced = size <= sampler.threshold

    objective_unit = _objective_unit(state, cohort, now, tuning.indexed)
    multiplier_unit = (
        size * is_enforced * (tuning.indexed.multiplier_units if objective_unit else 0)
    )
    sensitivity = float(state.cohorts.sensitivity[cohort])
    kp, limit = gain_and_limit(
        objective_unit, multiplier_unit, sensitivity, sampler.spread, now, tuning.proportional
    )
    gains = Gains(
        multiplier=multiplier,
        kp=kp,
        proportional_limit=limit,
        integral_limit=limit,
        noise_band=0,  # the values differ by sample, which is no noise
        setpoint=0,
        floor=-np.inf if samples.equality else 0,
    )
    return gains, is_enforced


def advance(
    state: State, samples: Any, now: Conditions, tuning: "Tuning"
) -> tuple[Sampler, Array, int]:
    """Return the next sampler, the visited entries' next λ, and how many of them are active."""
    sampler = state.samplers[samples.name]
    cohort = state.sampler_cohort(samples.name)
    used, is_enforced = sample_gains(state, samples, now, tuning)
    multiplier = _integrated(samples, used, is_enforced, now, tuning)

    ceiling = now.max_force * float(state.cohorts.inverse_norm[cohort]) or math.inf
    if samples.soft:
        ceiling *= now.max_soft_force / now.max_force
    if samples.may_miss:
        lowest = _objective_unit(state, cohort, now, tuning.indexed)
        threshold = _next_threshold(
            sampler.threshold, multiplier, samples.may_miss, lowest, ceiling, tuning.indexed
        )
    else:
        multiplier = clip_size(multiplier, ceiling)
        threshold = math.inf

    is_positive = np.maximum(used.multiplier, samples.values) > 0
    is_active = is_enforced & (is_positive | samples.equality)
    sizes = np.sort(np.abs(samples.values[is_active]))
    spread = sampler.spread
    if len(sizes):
        median = float(sizes[len(sizes) // 2])
        spread += (median - spread) / min(state.cohorts.age[cohort], tuning.indexed.spread_memory)
    return sampler._replace(spread=spread, threshold=threshold), multiplier, len(sizes)


def _objective_unit(state: State, cohort: int, now: Conditions, tuning: IndexedTuning) -> float:
    return tuning.objective_units * float(state.cohorts.unit[cohort]) * now.objective_norm


def _integrated(
    samples: Any, used: Gains, is_enforced: Mask, now: Conditions, tuning: "Tuning"
) -> Array:
    """Return the visited entries' λ after the integral term's step."""
    steps_per_visit = max(samples.size / len(samples.values), 1)
    gain_per_step = integral_gain(samples.gains, math.sqrt(now.loop_rate), now, tuning.integral)
    gain = np.minimum(gain_per_step * steps_per_visit, tuning.indexed.max_integral_gain)

    # Entries that were given up exert no force, so their λ is free to rank them by violation.
    limit = np.where(is_enforced, used.integral_limit, np.inf)
    changes = gain * clip_size(used.kp * samples.values, limit)

    # An entry that occurs twice gets the sum of its changes.
    ranks = np.searchsorted(np.sort(samples.ids), samples.ids)
    summed_changes = np.bincount(ranks, changes)[ranks]
    return np.maximum(used.multiplier + summed_changes, used.floor)


def _next_threshold(
    threshold: float,
    multiplier: Array,
    may_miss: float,
    lowest: float,
    highest: float,
    tuning: IndexedTuning,
) -> float:
    """Return the |λ| above which entries are given up. It tracks the top `may_miss` quantile."""
    size = np.abs(multiplier)
    if threshold == math.inf:
        return float(size.max()) or math.inf
    given_up_share = float((size > threshold).mean())
    excess = min(given_up_share / may_miss - 1, _MAX_EXCESS)
    threshold *= math.exp(tuning.threshold_rate * excess)
    return min(max(threshold, lowest), highest)
