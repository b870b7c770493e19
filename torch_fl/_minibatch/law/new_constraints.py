"""Makes room in a state for constraints that it has not seen."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from .noise import band_widening
from .state import Array, Cohorts, Entries, Sampler, Slot, State
from .tuning import Tuning


class NewConstraint(NamedTuple):
    """What the law must know of a constraint to start on it."""

    name: str
    multiplier: Array  # the λ to start from, for each entry
    is_equality: bool = False
    is_indexed: bool = False


def extended(state: State, constraints: Iterable[NewConstraint], tuning: Tuning) -> State:
    """Return the state with these constraints added. Their scales are still unknown."""
    for constraint in constraints:
        state = _with_constraint(state, constraint, tuning)
    return state


def _with_constraint(state: State, constraint: NewConstraint, tuning: Tuning) -> State:
    samplers = dict(state.samplers)
    if constraint.is_indexed:
        samplers[constraint.name] = Sampler(constraint.multiplier)
        entry_count = 0
        cohort_count = 1
    else:
        entry_count = len(constraint.multiplier)
        cohort_count = min(entry_count, tuning.probe_scales.max_cohorts)

    first_entry = state.entry_count
    first_cohort = len(state.cohorts.age)
    slot = Slot(
        entries=slice(first_entry, first_entry + entry_count),
        cohorts=slice(first_cohort, first_cohort + cohort_count),
    )
    cohort_of = first_cohort + np.arange(entry_count) * cohort_count // max(entry_count, 1)
    widening = band_widening(entry_count, tuning.noise)

    entries = Entries(*np.zeros((len(Entries._fields), entry_count)))
    entries = entries._replace(multiplier=constraint.multiplier[:entry_count])
    cohorts = Cohorts(*np.zeros((len(Cohorts._fields), cohort_count)))
    return state._replace(
        slots=state.slots | {constraint.name: slot},
        cohort_of=np.append(state.cohort_of, cohort_of),
        is_equality=np.append(state.is_equality, np.full(entry_count, constraint.is_equality)),
        band_widening=np.append(state.band_widening, np.full(entry_count, widening)),
        entries=Entries(*map(np.append, state.entries, entries)),
        cohorts=Cohorts(*map(np.append, state.cohorts, cohorts)),
        samplers=samplers,
    )
