"""The law in a loop with Adam or SGD, in NumPy: no model, no autograd and no driver."""

from typing import Any, NamedTuple

import numpy as np

from torch_fl._minibatch.driver import measures, schedule
from torch_fl._minibatch.law.gains import conditions, forecast, gains, shrinkage
from torch_fl._minibatch.law.inference import without_probes
from torch_fl._minibatch.law.scales import with_strides
from torch_fl._minibatch.law.state import State, extended
from torch_fl._minibatch.law.tuning import Tuning
from torch_fl._minibatch.law.update import Observation, advance

DEFAULTS = Tuning()


class Batch(NamedTuple):
    loss: float
    gradient: Any
    values: Any
    jacobian: Any
    seen: Any = True


class Course(NamedTuple):
    path: np.ndarray  # x after each step
    multipliers: np.ndarray
    strikes: np.ndarray  # the most of any entry

    @property
    def end(self):
        return self.path[-1]

    @property
    def is_infeasible(self):
        return self.strikes[-1] >= DEFAULTS.patience

    @property
    def has_been_infeasible(self):
        return self.strikes.max() >= DEFAULTS.patience


def pulled_to(target, values, jacobian, seen=True):
    """The plant with the loss ‖x − target‖². The others are functions of x, or constants."""

    def plant(x, _):
        h, rows = (own(x) if callable(own) else own for own in (values, jacobian))
        return Batch(np.sum((x - target) ** 2), 2 * (x - target), h, rows, seen)

    return plant


def simulate(
    plant, start, steps, lr=0.01, *, equality=False, decay=False, momentum=0.9, sgd=False,
    probes=True, tuning=DEFAULTS, gain=0.1, weight_decay=0, warm_up=1, seed=0,
):  # fmt: skip
    """`plant(x, rng)` gives a `Batch`, or a list of micro-batches. `decay` is a cosine's."""
    x, rng, t = np.array(start, float), np.random.default_rng(seed), tuning
    mean, square, stride, s, course = 0 * x, 0 * x, None, None, []
    for step in range(1, steps + 1):
        rate = lr * (1 + np.cos(np.pi * (step - 1) / steps)) / 2 if decay else lr
        rate *= min(step / warm_up, 1)
        calls = calls if isinstance(calls := plant(x, rng), list) else [calls]
        s = s or _started(np.size(calls[0].values), equality, probes, t)
        now = conditions(s, rate, momentum, t, 2 * (1 + momentum) * sgd)
        s, gradient = _step(s, calls, stride, now, gain, t)
        if sgd:
            direction = mean = momentum * mean + gradient
        else:
            mean += (1 - momentum) * (gradient - mean)
            square += 0.001 * (gradient**2 - square)
            direction = mean / (1 - momentum**step) / (np.sqrt(square / (1 - 0.999**step)) + 1e-8)
        stride = None
        if schedule.is_stride_due(s, t) and rate > 0.1 * lr and direction.any():
            stride = np.array([direction @ direction / np.abs(direction).sum()])
        x = x * (1 - rate * weight_decay) - rate * direction
        course.append((x, s.entries.multiplier, s.entries.strikes.max()))
    return Course(*map(np.array, zip(*course, strict=True)))


def _started(size, equality, probes, t):
    s = extended(State(), [("h", np.zeros(size), False, False)], t)
    s = s._replace(equality=np.broadcast_to(equality, size))
    return s if probes else without_probes(s)


def _step(s, calls, stride, now, gain, t):
    """The next state, and the gradient for the optimizer."""
    size, count = len(calls[0].gradient), len(calls)
    used, seen = gains(s, now, t), np.ones(len(s.cohort), bool) & calls[0].seen
    due = schedule.due(s, ["h"], 2**16 // size, t) if s.is_probing else []
    running, gradient, rows = np.zeros((count, len(seen))), 0, dict.fromkeys(due, 0)
    for k, call in enumerate(calls):
        whole = running[k] = (k * running[k - 1] + call.values * seen) / (k + 1)
        if (table := forecast(s, k, True, t)) is not None:
            whole = table[0] + table[1] * (whole - table[2])
        jacobian = np.broadcast_to(call.jacobian, (len(seen), size))
        gradient = gradient + (call.gradient + (used.weights(whole) * seen) @ jacobian) / count
        for probe in due:
            own = (schedule.seeds(s, probe) * seen) @ jacobian
            rows[probe] += (call.gradient if probe.what == schedule.OBJECTIVE else own) / count
    length, sizes = np.sqrt(gradient @ gradient), np.array([size])
    load, loss = length if s.is_probing else np.nan, sum(call.loss for call in calls) / count
    o = Observation(loss, running, seen, s.cohorts.age >= 0, gain, [], load, 1000)
    before = with_strides(s, stride, sizes, load, now.momentum, t)
    s, _ = advance(before, used, o, now, t)
    divisor = shrinkage(s, used, load, now, t)
    if found := {p: np.array([[np.abs(row).sum()], [row @ row]]) for p, row in rows.items()}:
        if turns := measures.opening(before, found, o, sizes, t):
            gradient = gradient + length * sum(w * rows[probe] for probe, w in turns.items())
            gradient *= length / (np.sqrt(gradient @ gradient) or 1)
        s = measures.absorbed(s, before, found, o, np.ones(1), sizes, t)
    return s, gradient / divisor


def on_generated(problem, **options):
    """The end of a run on one of the benchmark's generated problems, in its own units."""
    loss_unit, units = problem.units[0], problem.units[1:]

    def plant(x, rng):
        gradient, values, jacobian, seen = problem.batch(x, rng)
        own = loss_unit * gradient
        return Batch(x @ own, own, units * values, units[:, None] * jacobian, seen)

    options |= {"equality": problem.equality, "decay": True, "seed": problem.seed}
    return simulate(plant, problem.start, problem.steps, problem.lr, **options)
