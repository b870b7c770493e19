"""The law in a loop with Adam or SGD, in NumPy: no model, no autograd and no driver.

A plant is a function of the parameters x and a random generator. It returns a `Batch`, or a list
of micro-batches.
"""

from typing import Any, NamedTuple

import numpy as np

from torch_fl._minibatch.law.forecast import forecast_line
from torch_fl._minibatch.law.gains import conditions, gains
from torch_fl._minibatch.law.gradient_limit import gradient_divisor
from torch_fl._minibatch.law.new_constraints import NewConstraint, extended
from torch_fl._minibatch.law.opening import opening_weights
from torch_fl._minibatch.law.probe_scales import with_probes
from torch_fl._minibatch.law.probe_schedule import due_probes, is_step_size_due
from torch_fl._minibatch.law.probes import OBJECTIVE, seeds
from torch_fl._minibatch.law.signals import Observation
from torch_fl._minibatch.law.state import State
from torch_fl._minibatch.law.step_size import with_optimizer_step
from torch_fl._minibatch.law.tuning import Tuning
from torch_fl._minibatch.law.update import advance
from torch_fl._minibatch.law.value_scales import without_probes

DEFAULTS = Tuning()


class Batch(NamedTuple):
    """What a plant shows at one x."""

    loss: float
    gradient: Any
    values: Any
    jacobian: Any
    seen: Any = True


class Course(NamedTuple):
    """A simulated run, with a row for each step."""

    path: np.ndarray  # x
    multipliers: np.ndarray
    stalled_windows: np.ndarray  # the most of any entry

    @property
    def end(self):
        return self.path[-1]

    @property
    def is_infeasible(self):
        return self.stalled_windows[-1] >= DEFAULTS.infeasibility.patience

    @property
    def has_been_infeasible(self):
        return self.stalled_windows.max() >= DEFAULTS.infeasibility.patience


def pulled_to(target, values, jacobian, seen=True):
    """Return the plant with the loss ‖x − target‖². The others are functions of x, or constants."""

    def plant(x, _):
        values_at_x = values(x) if callable(values) else values
        jacobian_at_x = jacobian(x) if callable(jacobian) else jacobian
        return Batch(np.sum((x - target) ** 2), 2 * (x - target), values_at_x, jacobian_at_x, seen)

    return plant


def simulate(
    plant,
    start,
    steps,
    lr=0.01,
    *,
    equality=False,
    decay=False,
    momentum=0.9,
    sgd=False,
    probes=True,
    tuning=DEFAULTS,
    gain=0.1,
    weight_decay=0,
    warm_up=1,
    seed=0,
):
    """Return the `Course` of a run under Adam or SGD. With `decay`, lr follows a cosine to 0."""
    x = np.array(start, float)
    rng = np.random.default_rng(seed)
    direction_of = _sgd(momentum) if sgd else _adam(momentum)
    sgd_edge = 2 * (1 + momentum) if sgd else 0
    state = None
    measured_step = None
    rows = []
    for step in range(1, steps + 1):
        rate = lr * (1 + np.cos(np.pi * (step - 1) / steps)) / 2 if decay else lr
        rate *= min(step / warm_up, 1)
        batches = plant(x, rng)
        if not isinstance(batches, list):
            batches = [batches]
        if state is None:
            state = _first_state(np.size(batches[0].values), equality, probes, tuning)

        now = conditions(state, rate, momentum, tuning, sgd_edge)
        state, gradient = _law_step(state, batches, measured_step, now, gain, tuning)
        direction = direction_of(gradient, step)
        x = x * (1 - rate * weight_decay) - rate * direction

        measured_step = None
        if is_step_size_due(state, tuning.probe_schedule) and rate > 0.1 * lr and direction.any():
            measured_step = np.array([direction @ direction / np.abs(direction).sum()])
        rows.append((x, state.entries.multiplier, state.entries.stalled_windows.max()))
    return Course(*map(np.array, zip(*rows, strict=True)))


def on_generated(problem, **options):
    """Return the course of a run on one of the benchmark's generated problems, in its own units."""
    loss_unit = problem.units[0]
    units = problem.units[1:]

    def plant(x, rng):
        gradient, values, jacobian, seen = problem.batch(x, rng)
        gradient = loss_unit * gradient
        return Batch(x @ gradient, gradient, units * values, units[:, None] * jacobian, seen)

    options |= {"equality": problem.equality, "decay": True, "seed": problem.seed}
    return simulate(plant, problem.start, problem.steps, problem.lr, **options)


def _sgd(momentum):
    """Return a function from a gradient and the step's number to SGD's move for each unit of lr."""
    velocity = 0

    def direction(gradient, _):
        nonlocal velocity
        velocity = momentum * velocity + gradient
        return velocity

    return direction


def _adam(momentum):
    """Return the same for Adam."""
    mean = 0
    mean_square = 0

    def direction(gradient, step):
        nonlocal mean, mean_square
        mean += (1 - momentum) * (gradient - mean)
        mean_square += 0.001 * (gradient**2 - mean_square)
        rms = np.sqrt(mean_square / (1 - 0.999**step))
        return mean / (1 - momentum**step) / (rms + 1e-8)

    return direction


def _first_state(entry_count, equality, probes, tuning):
    state = extended(State(), [NewConstraint("h", np.zeros(entry_count))], tuning)
    state = state._replace(is_equality=np.broadcast_to(equality, entry_count))
    return state if probes else without_probes(state)


def _law_step(state, batches, measured_step, now, gain, tuning):
    """Return the next state, and the gradient for the optimizer."""
    used = gains(state, now, tuning)
    is_seen = np.ones(state.entry_count, bool) & batches[0].seen
    gradient, running_values, probe_gradients = _backward(state, used, batches, is_seen, tuning)
    norm = np.sqrt(gradient @ gradient)
    observation = Observation(
        loss=sum(batch.loss for batch in batches) / len(batches),
        running_values=running_values,
        is_seen=is_seen,
        is_passed=np.ones(len(state.cohorts.age), bool),
        gain=gain,
        samples=[],
        gradient_norm=norm if state.is_probing else np.nan,
        optimizer_memory=1000,
    )

    sizes = np.array([len(gradient)])
    before = with_optimizer_step(
        state, measured_step, sizes, observation.gradient_norm, now.momentum, tuning.step_size
    )
    state, _ = advance(before, used, observation, now, tuning)
    divisor = gradient_divisor(state, used, observation.gradient_norm, now, tuning.gradient_limit)
    if not probe_gradients:
        return state, gradient / divisor

    norms = {
        probe: np.array([[np.abs(row).sum()], [row @ row]])
        for probe, row in probe_gradients.items()
    }
    saturation = tuning.proportional.saturation
    weights = opening_weights(before, norms, observation, sizes, saturation, tuning.opening)
    if weights:
        turn = sum(weight * probe_gradients[probe] for probe, weight in weights.items())
        gradient = gradient + norm * turn
        gradient *= norm / (np.sqrt(gradient @ gradient) or 1)
    state = with_probes(state, before, norms, observation, np.ones(1), sizes, tuning.probe_scales)
    return state, gradient / divisor


def _backward(state, used, batches, is_seen, tuning):
    """Return the mean of ∇f + Jᵀw, the values after each micro-batch, and the probes' gradients."""
    size = len(batches[0].gradient)
    count = len(batches)
    due = []
    if state.is_probing:
        min_measurements = tuning.probe_scales.min_measurements
        due = due_probes(state, ["h"], 2**16 // size, min_measurements, tuning.probe_schedule)

    gradient = 0
    running_values = np.zeros((count, state.entry_count))
    probe_gradients = dict.fromkeys(due, 0)
    for position, batch in enumerate(batches):
        values = (position * running_values[position - 1] + batch.values * is_seen) / (position + 1)
        running_values[position] = values
        line = forecast_line(state, position, True, tuning.forecast)
        if line is not None:
            last_whole, slope, last_partial = line
            values = last_whole + slope * (values - last_partial)

        jacobian = np.broadcast_to(batch.jacobian, (state.entry_count, size))
        weights = used.weights(values) * is_seen
        gradient = gradient + (batch.gradient + weights @ jacobian) / count
        for probe in due:
            if probe.target == OBJECTIVE:
                probe_gradients[probe] += batch.gradient / count
            else:
                probe_gradients[probe] += (seeds(state, probe) * is_seen) @ jacobian / count
    return gradient, running_values, probe_gradients
