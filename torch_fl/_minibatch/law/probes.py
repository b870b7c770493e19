"""A probe is an extra backward pass. Its seeds are the weights that it gives the entries."""

import math
from typing import Any, NamedTuple

import numpy as np

from .state import Array, Indices, State

# The targets of a probe. One that measures a single cohort has that cohort's number instead.
OBJECTIVE = -3  # ∇f
COUPLING = -2  # how far the active entries' gradients point the same way
WHOLE = -1  # all of a constraint's cohorts at once


class Probe(NamedTuple):
    """The gradient of the loss, or of some combination of the constraints' entries."""

    target: int  # one of the above, or a cohort's number within its constraint
    name: str = ""  # of the constraint; without one, WHOLE is of all that have had no probe


# For each probe, two rows: Σ |x| and Σ x² of its gradient x, in each parameter tensor.
ProbeNorms = dict[Probe, Array]


def seeds(state: State, probe: Probe) -> Array:
    """Return the weight of each of the state's entries in a probe."""
    if probe.target == COUPLING:
        # The values' last change is a step of the power method on J Jᵀ, and comes for free.
        squared_norm = state.cohorts.squared_norm[state.cohort_of]
        divisor = np.where(squared_norm > 0, squared_norm, np.inf)
        return state.is_active() * state.entries.last_change / divisor
    if probe == Probe(WHOLE):
        is_new = (state.cohorts.probes == 0)[state.cohort_of]
        return is_new * _random_weights(np.arange(state.entry_count), state.time)

    weights = np.zeros(state.entry_count)
    if probe.name:
        entries, cohorts = state.slots[probe.name]
        weights[entries] = _random_weights(np.arange(entries.stop - entries.start), state.time)
        if probe.target != WHOLE:
            weights[entries] *= state.cohort_of[entries] == cohorts.start + probe.target
    return weights


def sample_seeds(state: State, probe: Probe, samples: Any) -> Array:
    """Return the weight in a probe of each visited entry of an indexed constraint."""
    sampler = state.samplers[samples.name]
    cohort = state.sampler_cohort(samples.name)
    is_enforced = np.abs(sampler.multiplier[samples.ids]) <= sampler.threshold
    if probe.target == COUPLING:
        violation = samples.values if samples.equality else samples.values.clip(0)
        return is_enforced * violation / (state.cohorts.squared_norm[cohort] or math.inf)
    is_new = probe == Probe(WHOLE) and not state.cohorts.probes[cohort]
    is_probed = probe.name == samples.name or is_new
    return is_probed * is_enforced * _random_weights(samples.ids, state.time)


def _random_weights(ids: Indices, time: int) -> Array:
    """Return random signs, with sizes from 0.5 to 1.5 so that opposite rows do not cancel.

    They come from a hash, so all micro-batches and processes agree without sharing a generator.
    """
    hashed = ids.astype(np.uint64) + np.uint64(time * 2654435761)
    hashed = hashed * np.uint64(0x9E3779B97F4A7C15)
    hashed = hashed ^ (hashed >> np.uint64(32))
    hashed = hashed * np.uint64(0xD6E8FEB86659FD93)
    uniform = hashed / 2.0**63 - 1  # from −1 to 1
    return uniform + np.copysign(0.5, uniform)
