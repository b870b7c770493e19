"""All that the law remembers. No function changes a state: each returns a new one."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .tuning import Tuning

Array = NDArray[np.floating[Any]]
Mask = NDArray[np.bool_]
Indices = NDArray[np.intp]
TINY, EMPTY = 1e-150, np.zeros(0)


class Entries(NamedTuple):
    """One number for each entry of the constraints that have no index."""

    multiplier: Array = EMPTY
    observations: Array = EMPTY
    missed: Array = EMPTY  # the share of the recent steps that had none
    last: Array = EMPTY  # value
    change: Array = EMPTY  # from the one before
    variance: Array = EMPTY
    mean: Array = EMPTY  # of its distance from where it should end
    setpoint: Array = EMPTY  # of the proportional term
    reference: Array = EMPTY  # of the integral term
    window_sum: Array = EMPTY  # from here on, for the verdict
    window_count: Array = EMPTY
    peak: Array = EMPTY  # the largest mean violation of any window
    level: Array = EMPTY  # at which progress stopped
    strikes: Array = EMPTY  # windows since then


class Cohorts(NamedTuple):
    """Scales. Their sums run over the parameters, each weighted by how far it moves."""

    reach: Array = EMPTY  # Σ |J|: the most that a step changes an entry, for each unit of move
    energy: Array = EMPTY  # Σ J²
    pull: Array = EMPTY  # Σ |J| |∇f| / ‖∇f‖
    unit: Array = EMPTY  # the λ that matches an objective with ‖∇f‖ = 1, or 0 if unknown
    inverse: Array = EMPTY  # 1 / ‖J‖, likewise
    measured_at: Array = EMPTY  # the age at the last probe that found a gradient
    tried_at: Array = EMPTY  # and at the last of all
    found: Array = EMPTY  # how many found one
    swing: Array = EMPTY  # without probes: the mean square of the changes
    step: Array = EMPTY  # the largest such change
    largest: Array = EMPTY  # and the largest violation
    probes: Array = EMPTY  # these three are the same for all cohorts of a constraint
    age: Array = EMPTY
    elapsed: Array = EMPTY  # of the verdict's window


class Sampler(NamedTuple):
    """An indexed constraint, whose entries share all but λ."""

    multiplier: Array
    spread: float = 0.0  # the median size of the active values
    threshold: float = math.inf  # under `may_miss`, entries with a larger |λ| give way


class Slot(NamedTuple):
    entries: slice
    cohorts: slice


class State(NamedTuple):
    slots: dict[str, Slot] = {}  # by name, so a constraint that vanishes and returns carries on
    cohort: Indices = np.zeros(0, np.intp)  # of each entry
    equality: Mask = np.zeros(0, bool)
    band: Array = EMPTY  # what widens each entry's noise band
    entries: Entries = Entries()
    cohorts: Cohorts = Cohorts()
    samplers: dict[str, Sampler] = {}
    forecast: Array = np.zeros((3, 0, 0))  # for each call: values, and sums for a regression
    is_probing: bool = True
    time: int = 0
    peak_lr: float = 0.0
    active: int = 0  # entries in the last step
    force: float = 0.0  # the rms of their |λ| ‖J‖
    coupling: float = 0.0  # G's largest eigenvalue over its diagonal, or 0 if unknown
    coupling_at: int = 0
    load: float = 0.0  # ‖∇L‖ lately
    load_square: float = 0.0  # its mean square, over as long as the optimizer remembers
    pull: float = 0.0  # ‖∇f‖
    peak_pull: float = 0.0
    unseen_pull: float = 0.0  # of a loss that was added to the Lagrangian's scalar
    pull_at: int = 0
    is_pull_rising: bool = False
    slopes: Array = EMPTY  # each tensor's mean |∇f|, over ‖∇f‖
    losses: tuple[float, ...] = ()  # f, its last change, and the means of |f|, |Δf| and |Δ²f|
    stride: float = 1.0  # the optimizer's move for each unit of lr: 1 under Adam
    strides: Array = EMPTY  # by tensor, in powers of two, or 0 until it has moved
    most_strides: Array = EMPTY
    first_stride: float = 0.0
    hidden_stride: float = 1.0  # the factor by which the last step may fall short of it
    has_grown: bool = False  # as strides do where steps grow with the gradient
    steps: int = 0  # with constraints or without

    @property
    def is_like_adam(self) -> bool:
        """Whether more force gives no longer a step."""
        return round(self.stride) == 1 and not self.has_grown


def extended(state: State, new: Iterable[tuple[str, Array, bool, bool]], t: Tuning) -> State:
    """With more constraints: each one's name, its λ, and whether it is an equality and indexed."""
    for name, multiplier, equality, is_indexed in new:
        size = 0 if is_indexed else len(multiplier)
        count = 1 if is_indexed else min(size, t.cohorts)
        end, last = len(state.cohort), len(state.cohorts.age)
        entries = [multiplier[:size], *np.zeros((len(Entries._fields) - 1, size))]
        # Where tails are heavy, the farthest of m entries lies out in proportion to log m.
        band = 1 + t.tails * math.log(max(size / t.few, 1))
        state = state._replace(
            slots=state.slots | {name: Slot(slice(end, end + size), slice(last, last + count))},
            cohort=np.append(state.cohort, last + np.arange(size) * count // max(size, 1)),
            equality=np.append(state.equality, np.full(size, equality)),
            band=np.append(state.band, np.full(size, band)),
            entries=Entries(*map(np.append, state.entries, entries)),
            cohorts=Cohorts(*(np.append(each, np.zeros(count)) for each in state.cohorts)),
            samplers=state.samplers | ({name: Sampler(multiplier)} if is_indexed else {}),
        )
    return state
