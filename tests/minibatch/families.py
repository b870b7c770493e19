"""Families of simulated plants, each with the difficulty that some part of the law is there for.

A family is a function of a random generator and a `Tuning`. It draws a plant's size, noise, scales
and learning rate, runs the law on it, and returns an error: lower is better.
"""

import numpy as np

from tests.shared.plants import Batch, pulled_to, simulate


def log_uniform(rng, low, high, size=None):
    return np.exp(rng.uniform(np.log(low), np.log(high), size))


def run(rng, plant, start, steps, lr, **options):
    """Simulate a plant with its constraints in drawn units. Multipliers return in the plant's."""
    unit = log_uniform(rng, 0.01, 100)

    def in_units(batch):
        values = unit * np.asarray(batch.values)
        return batch._replace(values=values, jacobian=unit * np.asarray(batch.jacobian))

    def scaled_plant(x, noise_rng):
        batches = plant(x, noise_rng)
        return list(map(in_units, batches)) if isinstance(batches, list) else in_units(batches)

    course = simulate(scaled_plant, start, steps, lr, seed=rng.integers(2**32), **options)
    return course._replace(multipliers=unit * course.multipliers)


def noisy_bounds(target, bound, noise, chance=1.0):
    """Return the plant that is pulled to `target`, with the constraints x − bound, each noisy."""
    size = len(target)
    rows = np.eye(size)

    def plant(x, rng):
        values = x - bound + noise * rng.normal(size=size)
        return pulled_to(target, values, rows, rng.random(size) < chance)(x, rng)

    return plant


def not_convex(rng, tuning):
    """The loss curves downward along the variables that the constraints hold at 0."""
    size = rng.integers(1, 5)
    curvature = np.append(1, -log_uniform(rng, 0.3, 2, size))
    slope = np.append(-2, rng.uniform(0.5, 2, size))
    noise = log_uniform(rng, 1e-5, 1e-3)
    rows = np.eye(size + 1)[1:]

    def plant(x, rng):
        values = x[1:] + noise * rng.normal(size=size)
        return Batch(curvature @ x**2 + slope @ x, 2 * curvature * x + slope, values, rows)

    start = 0.1 * rng.normal(size=size + 1)
    lr = log_uniform(rng, 0.005, 0.02)
    course = run(rng, plant, start, 120, lr, equality=True, decay=True, tuning=tuning)
    return np.abs(course.path[-30:, 1:]).mean()


def far_start(rng, tuning):
    """The bound is many steps away, and the loss must still be heard on the way there."""
    size = rng.integers(2, 7)
    row = rng.uniform(0.5, 1.5, size)
    answer = rng.uniform(0, 2, size)
    target = answer - rng.uniform(0.5, 1.5) * row
    noise = log_uniform(rng, 1e-5, 1e-3)

    def plant(x, rng):
        return pulled_to(target, row @ (x - answer) + noise * rng.normal(), row)(x, rng)

    lr = log_uniform(rng, 0.015, 0.03)
    end = run(rng, plant, np.zeros(size), 300, lr, equality=True, decay=True, tuning=tuning).end
    return np.abs(end - answer).max()


def mean_square(rng, tuning):
    """The constraint's gradient vanishes where it holds, so λ must grow without end."""
    size = rng.integers(1, 6)
    target = rng.uniform(0.5, 2, size + 1)
    is_held = np.arange(size + 1) < size
    plant = pulled_to(target, lambda x: x**2 @ is_held, lambda x: 2 * x * is_held)
    start = rng.uniform(0.1, 0.5, size + 1)
    lr = log_uniform(rng, 0.01, 0.03)
    end = run(rng, plant, start, 200, lr, equality=True, decay=True, tuning=tuning).end
    return np.abs(end[:size]).max()


def alike_rows(rng, tuning):
    """Many constraints push the same way."""
    size = rng.integers(3, 8)
    rows = 1 + log_uniform(rng, 0.03, 0.3) * rng.normal(size=(rng.integers(20, 100), size))
    plant = pulled_to(rng.uniform(0.5, 2, size), lambda x: rows @ x, rows)
    lr = log_uniform(rng, 0.005, 0.02)
    course = run(rng, plant, np.zeros(size), 200, lr, equality=True, tuning=tuning)
    return np.abs(course.path[100:].sum(1)).mean()


def through_a_saddle(rng, tuning):
    """x starts where its product has no gradient, and λ winds up before it escapes."""
    size = rng.integers(5, 8)
    plant = pulled_to(0, lambda x: x.prod() - 1, lambda x: x.prod() / x)
    start = np.full(size, log_uniform(rng, 0.005, 0.03))
    lr = log_uniform(rng, 0.02, 0.04)
    end = run(rng, plant, start, 400, lr, equality=True, decay=True, tuning=tuning).end
    return np.abs(np.abs(end) - 1).max()


def out_of_reach(rng, tuning):
    """The bound's noisy gradient soon drowns the loss's, and more force does not meet it."""
    size = rng.integers(3, 10)
    centre = rng.uniform(0, 1, size)
    noise = log_uniform(rng, 0.5, 2)
    bound = rng.uniform(0.2, 0.7) * noise**2
    weight = log_uniform(rng, 0.003, 0.1)

    def plant(x, rng):
        errors = x - centre - noise * rng.normal(size=size)
        return Batch(weight * x @ x, 2 * weight * x, np.mean(errors**2) - bound, 2 * errors / size)

    lr = log_uniform(rng, 0.01, 0.03)
    return run(rng, plant, np.zeros(size), 300, lr, tuning=tuning).multipliers.max()


def wound_up(rng, tuning):
    """An equality that cannot be met winds λ up, and then its target moves to the other side."""
    size = rng.integers(1, 5)
    offset = rng.uniform(1.5, 3)
    offsets = iter([offset] * 250 + [-offset] * 15)
    plant = pulled_to(
        rng.uniform(0.5, 2, size),
        lambda x: np.sin(x).mean() + next(offsets),
        lambda x: np.cos(x) / size,
    )
    lr = log_uniform(rng, 0.02, 0.05)
    course = run(rng, plant, np.zeros(size), 265, lr, equality=True, tuning=tuning)
    return abs(course.multipliers[-1, 0])


def noisy_under_sgd(rng, tuning):
    """The constraint's gradient is far larger than the loss's, for which lr was chosen."""
    size = rng.integers(2, 6)
    weight = log_uniform(rng, 0.003, 0.03)
    noise = log_uniform(rng, 0.5, 2)
    first = np.eye(size)[0]

    def plant(x, rng):
        value = (x[0] - 1) ** 2 - 0.01 + 0.1 * noise * rng.normal()
        row = (2 * x[0] - 2) * first + noise * rng.normal(size=size)
        return Batch(weight * x @ x, 2 * weight * x, value, row)

    lr = log_uniform(rng, 0.02, 0.05) / weight
    course = run(rng, plant, np.full(size, 0.1), 250, lr, sgd=True, tuning=tuning)
    return np.abs(course.path[125:] - first).max()


def exact_under_sgd(rng, tuning):
    """With no noise to hold it back, kp grows until SGD oscillates."""
    size = rng.integers(1, 6)
    bound = rng.uniform(0.2, 0.6, size)
    plant = pulled_to(bound + rng.uniform(0.3, 1, size), lambda x: x - bound, np.eye(size))
    lr = log_uniform(rng, 0.05, 0.3)
    course = run(rng, plant, np.zeros(size), 300, lr, sgd=True, momentum=0, tuning=tuning)
    return np.abs(course.path[-50:] - bound).max()


def long_run(rng, tuning):
    """With little noise to lower it, the gain that suits a short run keeps a long one ringing."""
    size = rng.integers(1, 6)
    plant = noisy_bounds(rng.uniform(0.5, 2, size), 0, log_uniform(rng, 1e-8, 1e-5))
    lr = log_uniform(rng, 0.005, 0.02)
    course = run(rng, plant, np.zeros(size), 600, lr, equality=True, tuning=tuning)
    return np.abs(course.path[-100:]).mean()


def seldom_observed(rng, tuning):
    """Each step of a short run shows few of the inequalities, while the loss acts on all."""
    size = rng.integers(2, 20)
    noise = log_uniform(rng, 1e-3, 0.1)
    plant = noisy_bounds(rng.uniform(0.5, 2, size), 0, noise, chance=log_uniform(rng, 0.1, 0.5))
    lr = log_uniform(rng, 0.003, 0.03)
    end = run(rng, plant, np.zeros(size), 200, lr, decay=True, tuning=tuning).end
    return np.abs(end).mean()


def _end_under_noise(rng, tuning, steps, equality):
    size = rng.integers(20, 50)
    plant = noisy_bounds(rng.uniform(0.5, 2, size), 0, log_uniform(rng, 0.05, 0.2))
    lr = log_uniform(rng, 0.02, 0.04)
    return run(
        rng, plant, np.zeros(size), steps, lr, equality=equality, decay=True, tuning=tuning
    ).end


def noisy_equalities(rng, tuning):
    """At the end of a run, λ must average the noise out."""
    return _end_under_noise(rng, tuning, 300, equality=True).std()


def noisy_inequalities(rng, tuning):
    """Return the share that end outside, where noise would leave half."""
    return (_end_under_noise(rng, tuning, 200, equality=False) > 0).mean()


def hidden_in_noise(rng, tuning):
    """λ must grow large, though the violation is soon far smaller than a batch's noise."""
    size = rng.integers(5, 20)
    target = rng.uniform(1, 2, size)
    noise = log_uniform(rng, 0.2, 0.6)

    def plant(x, rng):
        values = x**2 - 0.05 + noise * rng.normal(size=size)
        return pulled_to(target, values, 2 * np.diag(x))(x, rng)

    lr = log_uniform(rng, 0.01, 0.03)
    end = run(rng, plant, np.zeros(size), 600, lr, decay=True, tuning=tuning).end
    return np.abs(end**2 - 0.05).mean()


def noisy_slack(rng, tuning):
    """Bounds that are about one deviation away should leave x at its target."""
    size = rng.integers(20, 50)
    noise = log_uniform(rng, 0.5, 2)
    target = rng.uniform(0.3, 1, size)
    plant = noisy_bounds(target, target + rng.uniform(0.7, 1.3) * noise, noise)
    lr = log_uniform(rng, 0.02, 0.04)
    course = run(rng, plant, np.zeros(size), 160, lr, tuning=tuning)
    return abs((course.path[80:] - target).mean())


def noise_that_follows_x(rng, tuning):
    """Weights that follow the noise hold back x[1:], though the mean is free of it."""
    size = rng.integers(2, 8)
    target = rng.uniform(0.5, 1.5, size)
    noise = log_uniform(rng, 0.5, 2)

    def plant(x, rng):
        row = np.append(1, noise * rng.normal(size=size - 1))
        return pulled_to(target, row @ x, row)(x, rng)

    lr = log_uniform(rng, 0.015, 0.04)
    course = run(rng, plant, np.zeros(size), 450, lr, tuning=tuning)
    return np.abs(course.path[300:, 1:].mean(0) - target[1:]).mean()


def impossible(rng, tuning):
    """Return the largest λ on a bound below all that a tanh can reach."""
    size = rng.integers(1, 5)
    offset = rng.uniform(1.5, 3)
    plant = pulled_to(
        rng.uniform(0.5, 2, size),
        lambda x: np.tanh(x).mean() + offset,
        lambda x: np.cosh(x) ** -2 / size,
    )
    lr = log_uniform(rng, 0.03, 0.1)
    return run(rng, plant, np.zeros(size), 400, lr, tuning=tuning).multipliers.max()


def violated_at_the_start(rng, tuning):
    """Return the violation after two steps, on which the loss pulls farther out."""
    size = rng.integers(1, 10)
    row = rng.uniform(0.5, 1.5, size)
    violation = rng.uniform(0.05, 0.5) * row.sum()
    plant = pulled_to(rng.uniform(0.5, 2, size), lambda x: row @ x + violation, row)
    lr = log_uniform(rng, 0.005, 0.02)
    return row @ run(rng, plant, np.zeros(size), 2, lr, tuning=tuning).end + violation


def zero_gradient(rng, tuning):
    """The constraint's first gradient is mere rounding."""
    size = rng.integers(2, 6)
    target = rng.uniform(0.5, 2, size)
    plant = pulled_to(target, lambda x: x.sum() ** 2, lambda x: 2 * x.sum())
    start = np.full(size, log_uniform(rng, 1e-12, 1e-7))
    lr = log_uniform(rng, 0.02, 0.04)
    end = run(rng, plant, start, 200, lr, equality=True, decay=True, tuning=tuning).end
    return np.abs(end - (target - target.mean())).max()


def accumulation(rng, tuning):
    """Each micro-batch's value depends on x[1], though the step's whole value does not."""
    slopes = log_uniform(rng, 0.5, 2) * rng.normal(size=rng.integers(2, 4))
    slopes -= slopes.mean()
    target = rng.uniform(0.5, 1, 2)
    micro_batches = [
        pulled_to(target, lambda x, slope=slope: x[0] + slope * (x[1] + 1), [1, slope])
        for slope in slopes
    ]
    plant = lambda x, rng: [micro_batch(x, rng) for micro_batch in micro_batches]
    lr = log_uniform(rng, 0.02, 0.04)
    end = run(rng, plant, [0, 0], 150, lr, equality=True, decay=True, tuning=tuning).end
    return np.abs(end - [0, target[1]]).max()


def awakening(rng, tuning):
    """The bound is on a sigmoid that is flat at the start, so its first scales are far off."""
    size = rng.integers(1, 4)
    steepness = rng.uniform(4, 7)
    centre = rng.uniform(12, 18) / steepness
    bound = rng.uniform(0.2, 0.5)
    rate = lambda x: (1 + np.tanh(steepness * (x.mean(-1) - centre))) / 2
    slope = lambda x: steepness / (2 * size) / np.cosh(steepness * (x.mean() - centre)) ** 2
    plant = pulled_to(2 * centre, lambda x: rate(x) - bound, slope)
    lr = centre / rng.uniform(80, 150)
    course = run(rng, plant, np.zeros(size), 300, lr, tuning=tuning)
    return np.abs(rate(course.path[225:]) - bound).mean()
