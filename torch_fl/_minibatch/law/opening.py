"""The first steps of a run, which have no gains yet.

Steps on the objective alone can kill units that a constraint needs. So each violated entry that
has a probe to itself adds that probe to the gradient, as if its proportional term had saturated.
"""

import math
from dataclasses import dataclass

import numpy as np

from .probes import OBJECTIVE, Probe, ProbeNorms, seeds
from .signals import Observation
from .state import OPENING_STEPS, Array, State


@dataclass(frozen=True)
class OpeningTuning:
    """The optimizer's step size is not known yet, so a usual one stands in."""

    step_length: float = 1e-3  # a violation that such a step would undo gets less weight


def opening_weights(
    state: State,
    probe_norms: ProbeNorms,
    observation: Observation,
    tensor_sizes: Array,
    saturation: float,
    tuning: OpeningTuning,
) -> dict[Probe, float]:
    """Return the weight with which to add each probe to an objective with ‖∇f‖ = 1.

    Args:
        state: before `advance`.
        saturation: the proportional term's limit, in the objective's units.
    """
    if state.time >= OPENING_STEPS or Probe(OBJECTIVE) not in probe_norms:
        return {}
    objective_sums, objective_squares = probe_norms[Probe(OBJECTIVE)]
    if not objective_squares.any():
        return {}
    slopes = objective_sums / tensor_sizes.clip(1) / math.sqrt(objective_squares.sum())
    entry_count = observation.is_passed[state.cohort_of].sum()

    weights = {}
    for probe, (sums, squares) in probe_norms.items():
        if not (probe.name and squares.any()):
            continue
        entry_seeds = seeds(state, probe)
        has_multipliers = state.entries.multiplier[state.slots[probe.name].entries].any()
        if np.count_nonzero(entry_seeds) != 1 or has_multipliers:
            continue
        entry = np.flatnonzero(entry_seeds)[0]
        seed = entry_seeds[entry]
        steps_away = observation.values[entry] * abs(seed) / (tuning.step_length * sums.sum())
        share = np.clip(steps_away, -1 if state.is_equality[entry] else 0, 1)
        unit = np.sign(seed) * (sums @ slopes) / squares.sum()
        weight = float(share * unit * saturation) / math.sqrt(entry_count)
        if weight:
            weights[probe] = weight
    return weights
