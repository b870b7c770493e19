"""All that the law remembers. No function changes a state: each returns a new one."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.floating[Any]]
Mask = NDArray[np.bool_]
Indices = NDArray[np.intp]

EMPTY = np.zeros(0)
TINY = 1e-150  # keeps a divisor above 0, and its square does not underflow
OPENING_STEPS = 2  # at the start of a run, before the scales are measured and there are gains


class Entries(NamedTuple):
    """One number for each entry of the constraints that have no index."""

    multiplier: Array = EMPTY  # λ, the integral term
    observations: Array = EMPTY  # how many steps have shown a value
    missed_share: Array = EMPTY  # the share of the recent steps that showed none
    last_value: Array = EMPTY
    last_change: Array = EMPTY  # from the value before it
    noise_variance: Array = EMPTY
    mean_error: Array = EMPTY  # the recent mean distance from where the value should end
    lag: Array = EMPTY  # the long mean of the violation over its rms; see lag.py
    setpoint: Array = EMPTY  # what the proportional term aims at
    reference: Array = EMPTY  # what the integral term aims at
    # For the test of infeasibility, which looks at windows of steps.
    window_sum: Array = EMPTY  # of the values in the current window
    window_count: Array = EMPTY
    peak_violation: Array = EMPTY  # the largest mean violation of any window
    stalled_value: Array = EMPTY  # the window mean at which progress stopped
    stalled_windows: Array = EMPTY  # how many windows in a row it has stayed there


class Cohorts(NamedTuple):
    """The scales of each cohort: a run of one constraint's entries that are measured together.

    In a small constraint each entry is its own cohort. Sums run over the parameters, each weighted
    by how far the optimizer moves it.
    """

    sensitivity: Array = EMPTY  # Σ |J|: the most that h changes if each parameter moves by 1
    squared_norm: Array = EMPTY  # Σ J²
    overlap: Array = EMPTY  # Σ |J| |∇f| / ‖∇f‖
    unit: Array = EMPTY  # the λ that balances an objective with ‖∇f‖ = 1, or 0 if unknown
    inverse_norm: Array = EMPTY  # 1 / ‖J‖, or 0 if unknown
    measured_at: Array = EMPTY  # the age at the last probe that found a gradient
    probed_at: Array = EMPTY  # the age at the last probe of any outcome
    measurements: Array = EMPTY  # probes that found a gradient; without probes, observed changes
    # Only without probes.
    mean_square_change: Array = EMPTY  # of the values, from step to step
    peak_change: Array = EMPTY  # the largest recent root of that
    peak_violation: Array = EMPTY  # the largest recent rms violation
    # The same for all cohorts of a constraint.
    probes: Array = EMPTY  # how often the constraint has been probed
    age: Array = EMPTY  # the steps on which it was passed
    window_elapsed: Array = EMPTY  # of the infeasibility test's current window


class Sampler(NamedTuple):
    """The state of an indexed constraint, whose entries share one cohort and all else but λ."""

    multiplier: Array
    spread: float = 0.0  # the median size of the active values
    threshold: float = math.inf  # under `may_miss`, entries with a larger |λ| are given up


class Slot(NamedTuple):
    """Where one constraint lies in the arrays of `Entries` and of `Cohorts`."""

    entries: slice
    cohorts: slice


class State(NamedTuple):
    """The law's memory between two steps."""

    # The constraints. They are found by name, so one that vanishes and returns carries on.
    slots: dict[str, Slot] = {}
    cohort_of: Indices = np.zeros(0, np.intp)  # each entry's cohort
    is_equality: Mask = np.zeros(0, bool)
    band_widening: Array = EMPTY  # the factor on each entry's noise band
    entries: Entries = Entries()
    cohorts: Cohorts = Cohorts()
    samplers: dict[str, Sampler] = {}
    forecast: Array = np.zeros((3, 0, 0))  # see forecast.py

    # The run.
    is_probing: bool = True
    time: int = 0  # the steps that had constraints
    optimizer_steps: int = 0  # all steps
    peak_lr: float = 0.0
    active_count: int = 0  # of the entries, in the last step
    rms_force: float = 0.0  # of those entries
    coupling: float = 0.0  # the largest eigenvalue of J Jᵀ over its diagonal, or 0 if unknown
    coupling_probed_at: int = 0

    # The Lagrangian's gradient.
    gradient_norm: float = 0.0  # the recent mean of ‖∇L‖
    gradient_mean_square: float = 0.0  # of ‖∇L‖, over as long as the optimizer remembers

    # The objective.
    objective_norm: float = 0.0  # the mean of ‖∇f‖
    peak_objective_norm: float = 0.0
    added_loss_norm: float = 0.0  # stands for ‖∇f‖ if a loss is added to the Lagrangian's scalar
    objective_probed_at: int = 0
    is_objective_norm_rising: bool = False
    objective_slopes: Array = EMPTY  # each parameter tensor's mean |∇f|, over ‖∇f‖
    loss_statistics: tuple[float, ...] = ()  # only without probes; see value_scales.py

    # The optimizer's step size; see step_size.py.
    step_per_lr: float = 1.0  # how far a parameter moves for each unit of lr: 1 under Adam
    tensor_steps: Array = EMPTY  # the same for each tensor, or 0 until it has moved
    tensor_step_bounds: Array = EMPTY  # the most that those can be
    first_step_per_lr: float = 0.0
    step_shortfall: float = 1.0  # the factor by which the last step may understate `step_per_lr`
    has_step_grown: bool = False  # as it does where a larger gradient gives a longer step

    @property
    def is_like_adam(self) -> bool:
        """Whether the optimizer's step is about lr long, however large the gradient."""
        return round(self.step_per_lr) == 1 and not self.has_step_grown

    @property
    def entry_count(self) -> int:
        """The number of entries, without those of indexed constraints."""
        return len(self.cohort_of)

    def is_active(self) -> Mask:
        """Return which entries are equalities, or inequalities with λ or h above 0."""
        is_positive = np.maximum(self.entries.multiplier, self.entries.last_value) > 0
        return is_positive | self.is_equality

    def sampler_cohort(self, name: str) -> int:
        """Return the number of an indexed constraint's one cohort."""
        return self.slots[name].cohorts.start
