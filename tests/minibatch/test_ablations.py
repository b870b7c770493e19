"""Each part of the law has a plant on which the law does much worse without it."""

import numpy as np
import pytest
from problems import generated
from robustness import ABLATIONS

from tests.shared.plants import Batch, on_generated, pulled_to, simulate


def saddle(x, rng, chance=1):
    loss, gradient = (x[0] - 1) ** 2 - x[1] ** 2 + x[1], np.array([2 * x[0] - 2, 1 - 2 * x[1]])
    return Batch(loss, gradient, x[1], [0, 1], rng.random() < chance)


def not_convex(**law):
    return abs(simulate(saddle, [0.1, 0.1], 400, equality=True, decay=True, **law).end[1])


def far_start(**law):
    def plant(x, _):
        gradient = np.array([2 * x[0] + x[1], 2 * x[1] - 2 + x[0]])
        return Batch(x[0] ** 2 + (x[1] - 1) ** 2 + x[0] * x[1], gradient, x.sum() - 2, 1)

    end = simulate(plant, [0.1, -0.1], 1500, 0.006, equality=True, decay=True, **law).end
    return np.abs(end - [0, 2]).max()


def mean_square(**law):
    plant = pulled_to(1, lambda x: x[0] ** 2, lambda x: [2 * x[0], 0])
    return abs(simulate(plant, [0.3, 0], 500, equality=True, decay=True, **law).end[0])


def alike_rows(**law):
    rows = 1 + 0.1 * np.random.default_rng(0).normal(size=(100, 4))
    course = simulate(pulled_to(1, lambda x: rows @ x, rows), [0] * 4, 300, equality=True, **law)
    return np.abs(course.path[100:].sum(1)).mean()


def through_a_saddle(**law):
    """x shrinks to where its product has no gradient, and λ winds up before it escapes."""
    plant = pulled_to(0, lambda x: x.prod() - 1, lambda x: x.prod() / x)
    end = simulate(plant, [0.01] * 6, 500, 0.02, equality=True, decay=True, **law).end
    return np.abs(np.abs(end) - 1).max()


def out_of_reach(**law):
    """The bound's noisy gradient soon drowns the loss's, and more force only raises the loss."""

    def plant(x, rng):
        errors = x - 1 - np.linspace(-1, 1, 5) - rng.normal(size=5)
        return Batch(0.01 * x @ x, 0.02 * x, np.mean(errors**2) - 0.5, 2 * errors / 5)

    return simulate(plant, [0] * 5, 500, 0.02, **law).multipliers.max()


def wound_up(**law):
    sides = iter([2] * 700 + [-2] * 15)
    plant = pulled_to(1, lambda x: np.sin(x) + next(sides), np.cos)
    return abs(simulate(plant, [0], 715, equality=True, **law).multipliers[-1, 0])


def noisy_under_sgd(**law):
    """The constraint's gradient is far larger than the loss's, for which lr was chosen."""

    def plant(x, rng):
        value, row = (x[0] - 1) ** 2 - 0.01 + 0.1 * rng.normal(), [2 * x[0] - 2, 0]
        return Batch(0.01 * x @ x, 0.02 * x, value, row + rng.normal(size=2))

    return np.abs(simulate(plant, [0.1, 0.1], 800, 3, sgd=True, **law).path[400:] - [1, 0]).max()


def exact_under_sgd(**law):
    plant = pulled_to(1, lambda x: x - 0.5, np.eye(2))
    return np.abs(
        simulate(plant, [0, 0], 600, 0.1, sgd=True, momentum=0, **law).path[400:] - 0.5
    ).max()


def _noisy(size, noise):
    return lambda x, rng: pulled_to(1, x + noise * rng.normal(size=size), np.eye(size))(x, rng)


def noisy_rows(**law):
    return simulate(
        _noisy(50, 0.1), [0] * 50, 600, 0.02, equality=True, decay=True, **law
    ).end.std()


def noisy_caps(**law):
    """The share that end outside."""
    return (simulate(_noisy(50, 0.1), [0] * 50, 400, 0.02, decay=True, **law).end > 0).mean()


def noisy_slack(**law):
    """Bounds that are one deviation away should leave x at its target."""
    plant = lambda x, rng: pulled_to(1, x - 2 + rng.normal(size=50), np.eye(50))(x, rng)
    return abs(simulate(plant, [0] * 50, 400, 0.02, **law).path[200:].mean() - 1)


def impossible(**law):
    plant = pulled_to(1, lambda x: np.tanh(x) + 2, lambda x: np.cosh(x) ** -2)
    return simulate(plant, [0], 1200, **law).multipliers.max()


def first_step(**law):
    return 0.02 + simulate(pulled_to(1, lambda x: x + 0.02, 1), [0], 1, **law).end[0]


def zero_gradient(**law):
    plant = pulled_to([1, 2], lambda x: x.sum() ** 2, lambda x: 2 * x.sum())
    end = simulate(plant, [1e-9, 1e-9], 600, equality=True, decay=True, **law).end
    return np.abs(end - [-0.5, 0.5]).max()


def accumulation(**law):
    parts = [pulled_to(1, lambda x, s=s: x[0] + s * (x[1] + 1), [1, s]) for s in (-1, 1)]
    plant = lambda x, rng: [part(x, rng) for part in parts]
    return np.abs(simulate(plant, [0, 0], 600, equality=True, decay=True, **law).end - [0, 1]).max()


def noise_that_follows_x(**law):
    """Weights that follow the noise would hold back x[1], though the mean is free of it."""

    def plant(x, rng):
        row = np.array([1, rng.normal()])
        return pulled_to(1, row @ x, row)(x, rng)

    return abs(simulate(plant, [0, 0], 1500, **law).path[700:, 1].mean() - 1)


def awakening(**law):
    rate = lambda x: (1 + np.tanh(5 * (x - 3))) / 2
    plant = pulled_to(6, lambda x: rate(x) - 0.3, lambda x: 2.5 / np.cosh(5 * (x - 3)) ** 2)
    return np.abs(rate(simulate(plant, [0], 400, 0.02, **law).path[300:]) - 0.3).mean()


def generated_miss(*which):
    return lambda **law: (p := generated.generate(*which)).miss(on_generated(p, **law).end)


CASES = {
    "proportional term": not_convex,
    "saturation": far_start,
    "multiplier's unit": mean_square,
    "coupling": alike_rows,
    "leak": out_of_reach,
    "unwinding": wound_up,
    "gradient floor": through_a_saddle,
    "gradient limit": noisy_under_sgd,
    "stability limit": exact_under_sgd,
    "loop rate": generated_miss(27, "short run"),
    "reference": far_start,
    "signal share": noisy_rows,
    "gain reduction": noise_that_follows_x,
    "stale scales": awakening,
    "margin": noisy_caps,
    "missed steps": generated_miss(113),
    "noise band": noisy_slack,
    "ceiling": impossible,
    "opening": first_step,
    "second probe": zero_gradient,
    "forecast": accumulation,
}


@pytest.mark.parametrize("part", ABLATIONS)
def test_the_law_is_worse_without(part):
    with np.errstate(all="ignore"):
        without = CASES[part](tuning=ABLATIONS[part][0])
    assert 1.2 * CASES[part]() < np.nan_to_num(without, nan=np.inf)
