"""Which probes a step takes. Only earlier steps decide, so all its micro-batches agree."""

from dataclasses import dataclass

import numpy as np

from .probes import COUPLING, OBJECTIVE, WHOLE, Probe
from .state import OPENING_STEPS, Indices, State

_SHARED_PROBES = [Probe(OBJECTIVE), Probe(COUPLING)]  # these serve all constraints


@dataclass(frozen=True)
class ProbeScheduleTuning:
    """Scales change fast at the start and slowly later, so all waits double up to these limits."""

    # The steps between two that take probes, or that measure the optimizer's step.
    max_gap: int = 32
    max_gap_under_sgd: int = 8  # where steps grow with the gradient, stale scales can diverge
    first_steps: int = 8  # each of these takes probes,
    first_steps_if_large: int = 2  # or of these, where each probe costs a whole backward pass

    # The steps between two probes of one target.
    shared_wait: int = 32
    shared_wait_if_idle: int = 256  # while no entry is active, the scales are not in use
    cohort_wait: int = 64
    wait_per_active_cohort: int = 4  # with many cohorts, the wait grows, to bound the cost
    idle_factor: int = 4  # a cohort with no active entry waits so many times longer


def is_step_size_due(state: State, tuning: ProbeScheduleTuning) -> bool:
    """Return whether to measure how far the optimizer's coming step moves the parameters."""
    return state.is_probing and _is_on_beat(
        state, state.optimizer_steps, tuning.first_steps, tuning
    )


def due_probes(
    state: State,
    names: list[str],
    capacity: int,
    min_measurements: int,
    tuning: ProbeScheduleTuning,
) -> list[Probe]:
    """Return the probes for the coming step.

    Args:
        names: the constraints that the step has.
        capacity: about how many probes fit into one backward pass.
        min_measurements: the probes that a cohort needs before it has gains.
    """
    cohorts = state.cohorts
    first_steps = tuning.first_steps if capacity > 1 else tuning.first_steps_if_large
    is_on_beat = _is_on_beat(state, state.time + 1, first_steps, tuning)
    is_time = is_on_beat or _has_unprobed_cohort(state, names)
    if not is_time and cohorts.probes.min(initial=min_measurements) >= min_measurements:
        return []

    cohort_probes = []
    cohort_numbers: list[int] = []
    new_constraints = {}  # the number of cohorts of each that has no gains yet
    for name in names:
        span = state.slots[name].cohorts
        cohort_count = span.stop - span.start
        cohort_probes += [Probe(number, name) for number in range(cohort_count)]
        cohort_numbers += range(span.start, span.stop)
        if (cohorts.probes[span] < min_measurements).any():
            new_constraints[name] = cohort_count
    numbers = np.array(cohort_numbers, np.intp)

    is_objective_new = state.objective_probed_at < OPENING_STEPS
    if len(new_constraints) > 2 * capacity and (cohorts.age[numbers] < min_measurements).any():
        # So many would wait long for their turns, so they start from one shared measurement.
        return [Probe(OBJECTIVE), Probe(WHOLE)] if is_objective_new else [Probe(WHOLE)]
    if new_constraints:
        probes = _first_probes(new_constraints, capacity)
        return [Probe(OBJECTIVE), *probes] if is_objective_new or capacity > 1 else probes
    if not (cohort_probes and is_time):
        return []
    candidates = _SHARED_PROBES + cohort_probes
    places = _most_overdue(state, numbers, capacity, min_measurements, tuning)
    return [candidates[place] for place in places]


def _is_on_beat(state: State, time: int, first_steps: int, tuning: ProbeScheduleTuning) -> bool:
    """Return True on each of the first steps, and then at gaps that double with the time."""
    max_gap = tuning.max_gap if state.is_like_adam else tuning.max_gap_under_sgd
    gap = 2 ** (time // first_steps).bit_length()
    return time % min(gap, max_gap) == 0


def _has_unprobed_cohort(state: State, names: list[str]) -> bool:
    probed_at = state.cohorts.probed_at
    if probed_at.all():  # the usual case, which needs no loop
        return False
    return not all(probed_at[state.slots[name].cohorts].all() for name in names)


def _first_probes(cohort_counts: dict[str, int], capacity: int) -> list[Probe]:
    """Return probes of new constraints: one for each cohort if they fit, or else one for all."""
    probes: list[Probe] = []
    for name, cohort_count in cohort_counts.items():
        room = capacity - len(probes)
        if cohort_count <= room:
            probes += [Probe(number, name) for number in range(cohort_count)]
        elif room:
            probes.append(Probe(WHOLE, name))
    return probes


def _most_overdue(
    state: State,
    numbers: Indices,
    capacity: int,
    min_measurements: int,
    tuning: ProbeScheduleTuning,
) -> list[int]:
    """Return the places of the probes to take, among the shared ones and then these cohorts'."""
    cohorts = state.cohorts
    cohort_count = len(cohorts.age)
    sizes = np.bincount(state.cohort_of, minlength=cohort_count)[numbers]
    idle_entries = np.bincount(state.cohort_of, ~state.is_active(), cohort_count)[numbers]
    is_active = idle_entries < sizes.clip(1)  # an indexed constraint has no entries, and is active

    # Lateness is the time since a probe over its wait, which is its age then, up to a limit.
    objective_probed_at = 0 if state.is_objective_norm_rising else state.objective_probed_at
    shared_probed_at = np.array([objective_probed_at, state.coupling_probed_at])
    shared_wait = tuning.shared_wait if is_active.any() else tuning.shared_wait_if_idle
    shared_lateness = (state.time + 1 - shared_probed_at) / shared_probed_at.clip(1, shared_wait)

    wait = max(tuning.cohort_wait, tuning.wait_per_active_cohort * is_active.sum())
    has_gains = cohorts.measurements[numbers] >= min_measurements
    waits = np.where(is_active, np.where(has_gains, wait, 1), tuning.idle_factor * wait)
    probed_at = cohorts.probed_at[numbers]
    cohort_lateness = (cohorts.age[numbers] + 1 - probed_at) / probed_at.clip(1, waits)

    lateness = np.append(shared_lateness, cohort_lateness)
    if not lateness.max() >= 1:
        return []
    # However late the cohorts are, they must not crowd out the two probes that serve them all.
    priority = np.append(shared_lateness, 2 * cohort_lateness / (1 + cohort_lateness))
    most_urgent = np.argsort(-priority, kind="stable")[:capacity]
    # A pass is taken anyway, so those that are half due ride along.
    return [place for place in sorted(most_urgent) if lateness[place] >= 0.5]
