"""From the norms of a step's probes to the law's scales."""

import math

import numpy as np

from ..law import scales
from ..law.state import Array, State
from ..law.tuning import Tuning
from ..law.update import Observation
from .schedule import COUPLING, OBJECTIVE, Probe, sample_seeds, seeds


def absorbed(
    s: State,
    before: State,
    found: dict[Probe, Array],
    o: Observation,
    rates: Array,
    sizes: Array,
    t: Tuning,
) -> State:
    """They share a batch with this step's values, so they count from the next step on."""
    shares = rates * (np.where(s.strides > 0, s.strides / s.stride, 1) if len(s.strides) else 1)
    for probe, (sums, squares) in found.items():
        energy = before.cohorts.energy if probe.what == COUPLING else np.ones(len(s.cohorts.age))
        weight = float(seeds(before, probe) ** 2 * energy[s.cohort] @ o.seen)
        for part in o.samples:
            own = sample_seeds(before, probe, part)
            weight += float(own @ own * energy[s.slots[part.name].cohorts.start])
        if probe.what == OBJECTIVE:
            s = scales.with_objective(s, found[probe], sizes, o.load, t)
        elif probe.what == COUPLING:
            s = scales.with_coupling(s, float(squares @ shares) / weight if weight else None, t)
        elif len(s.slopes):
            root, cohort = math.sqrt(weight) or math.inf, probe.what if probe.what >= 0 else None
            lengths = np.array([sums, squares / root, sums * s.slopes]) @ shares / root
            s = scales.with_row(s, probe.name, cohort, lengths, t)
    return s


def opening(
    s: State, found: dict[Probe, Array], o: Observation, sizes: Array, t: Tuning
) -> dict[Probe, float]:
    """Before there are gains, steps on f alone can kill units that a constraint needs.

    So each violated entry with a probe of its own gets the proportional term at its limit. These
    are the probes' weights, beside an objective with ‖∇f‖ = 1.
    """
    sums, squares = found.get(Probe(OBJECTIVE), np.zeros((2, 1)))
    if s.time >= t.opening or not squares.any():
        return {}
    slopes, weights = sums / sizes.clip(1) / math.sqrt(squares.sum()), {}
    for probe, (sums, squares) in found.items():
        (at,) = np.nonzero(own := seeds(s, probe) * bool(probe.name))
        is_single = len(at) == 1 and squares.any()
        if is_single and not s.entries.multiplier[s.slots[probe.name].entries].any():
            push = o.running[-1, at] * abs(own[at]) / (t.near * sums.sum())
            unit = np.sign(own[at]) * (sums @ slopes) / squares.sum()
            weight = push.clip(-1 * s.equality[at], 1) * unit * t.saturation
            weights[probe] = weight.item() / math.sqrt(o.given[s.cohort].sum())
    return {probe: weight for probe, weight in weights.items() if weight}
