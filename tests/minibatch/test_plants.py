"""The law on simulated plants whose answers are known."""

import re
import sys
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import example, given, settings
from hypothesis import strategies as st
from problems import generated

from tests.shared.plants import DEFAULTS, Batch, on_generated, pulled_to, simulate
from tests.shared.support import close, variable
from torch_fl import Lagrangian
from torch_fl._minibatch import law
from torch_fl._minibatch.law.gains import conditions, gains
from torch_fl._minibatch.law.gradient_limit import gradient_divisor
from torch_fl._minibatch.law.infeasibility import is_infeasible, with_window_advanced
from torch_fl._minibatch.law.integral import integral_gain
from torch_fl._minibatch.law.new_constraints import NewConstraint, extended
from torch_fl._minibatch.law.signals import Observation
from torch_fl._minibatch.law.state import State
from torch_fl._minibatch.law.update import advance

both_modes = pytest.mark.parametrize("probes", [True, False])


@both_modes
@pytest.mark.parametrize("sgd", [False, True])
def test_the_simulation_takes_the_steps_of_the_real_thing(sgd, probes):
    x = variable([0.3, 0, -1])
    optimizer = torch.optim.SGD([x], 0.01, 0.9) if sgd else torch.optim.Adam([x], 0.01)
    lagrangian = Lagrangian(optimizer, probes=probes)
    for _ in range(70):
        optimizer.zero_grad()
        lagrangian((x - 1).square().sum(), ineq=x[:2].sin() - 0.2).backward()
        optimizer.step()
    plant = pulled_to(1, lambda x: np.sin(x[:2]) - 0.2, lambda x: np.diag(np.cos(x))[:2])
    course = simulate(plant, [0.3, 0, -1], 70, sgd=sgd, probes=probes)
    close(course.end, x, 1e-6), close(course.multipliers[-1], lagrangian.multipliers["ineq"], 1e-5)


@given(st.floats(0, 0.99), st.floats(1e-4, 0.9), st.floats(1e-3, 1), st.floats(0.01, 1))
def test_the_linear_loop_is_stable_however_low_the_slope(momentum, stiffness, gain, share):
    """The polynomial of docs/method.md, at the integral gains that the law can take."""
    now = conditions(State(), 0.01, momentum, DEFAULTS)._replace(loop_rate=2, low_momentum_factor=1)
    rate = integral_gain(gain, share, now, DEFAULTS.integral)
    g, z = stiffness * 2 * (1 + momentum) / (1 - momentum), np.polynomial.Polynomial([0, 1])
    loop = (z - 1) ** 2 * (z - momentum) + (1 - momentum) * g * z * (z - 1 + rate)
    assert np.abs(loop.roots()).max() < 1


def test_the_law_needs_numpy_alone():
    sources = "".join(path.read_text() for path in Path(law.__file__).parent.glob("*.py"))
    imported = set(re.findall(r"^(?:from|import) (\.\.|\w+)", sources, re.M))
    assert imported - sys.stdlib_module_names == {"numpy"}


def test_a_step_leaves_the_state_that_it_was_given(monkeypatch):
    def frozen(state, *rest):
        for array in (*state.entries, *state.cohorts, state.forecast):
            array.flags.writeable = False
        return advance(state, *rest)

    plant = pulled_to(1, lambda x: x - 0.1, np.eye(2))
    expected = simulate(plant, [0, 0], 150).end
    monkeypatch.setattr("tests.shared.plants.advance", frozen)
    close(simulate(plant, [0, 0], 150).end, expected, 0)


MEANS = {"mean": (np.mean, lambda x: 0.1), "square": (lambda x: x @ x / 10, lambda x: x / 5)}


def noisy_values(kind, steps, chance=1.0, **options):
    """x is pulled to 2 by noisy gradients, under a constraint with noisy values and gradients."""
    value, slope = MEANS[kind]

    def plant(x, rng):
        h, row = value(x) - 1 + 0.3 * rng.normal(), slope(x) + 0.03 * rng.normal(size=10)
        return pulled_to(2 + rng.normal(size=10), h, row, rng.random() < chance)(x, rng)

    return np.array([value(x) - 1 for x in simulate(plant, [0] * 10, steps, **options).path])


@pytest.mark.parametrize("equality", [False, True])
@pytest.mark.parametrize("kind", MEANS)
@pytest.mark.slow
def test_the_long_run_mean_of_an_active_constraint_is_zero(kind, equality):
    values = noisy_values(kind, 4000, equality=equality)
    assert abs(values[1000:].mean()) < 0.012  # 0.3 / √3000 is 0.0055


@pytest.mark.parametrize("options", [{"chance": 0.3}, {"weight_decay": 0.5}, {"probes": False}])
@pytest.mark.long
def test_it_is_also_zero_with(options):
    assert abs(noisy_values("mean", 3000, equality=True, **options)[1000:].mean()) < 0.02


def test_rare_large_values_bias_the_mean_only_a_little():
    def plant(x, rng):
        spiky = x.mean() - 1.1 + 2 * (rng.random() < 0.05)
        return pulled_to(2 + rng.normal(size=4), spiky, 0.25)(x, rng)

    assert simulate(plant, [0] * 4, 4000).path[1000:].mean() == pytest.approx(1, abs=0.04)


IMPOSSIBLE = {
    "square": (lambda x: x @ x + 1, lambda x: 2 * x),
    "sigmoid": (lambda x: np.tanh(x / 2).mean() / 2 + 1, lambda x: 0.05 / np.cosh(x / 2) ** 2),
    "constant": (lambda x: 1, lambda x: 0),
}


@pytest.mark.parametrize("kind", IMPOSSIBLE)
@pytest.mark.slow
def test_an_impossible_constraint_stays_bounded_and_is_reported(kind):
    value, slope = IMPOSSIBLE[kind]

    def plant(x, rng):
        errors = x - 1 - rng.normal(size=5)
        return Batch(np.mean(errors**2), 2 * errors / 5, value(x) + 0.02 * rng.normal(), slope(x))

    course = simulate(plant, [1] * 5, 3000)
    assert course.is_infeasible and np.abs(course.end).max() < 20 and course.multipliers.max() < 1e6


@pytest.mark.parametrize(("mean", "is_unmet"), [(0.5, False), (2, True)])
def test_a_violation_within_the_noise_is_no_stall_even_at_the_ceiling(mean, is_unmet):
    one = np.ones(1)
    state = extended(State(), [NewConstraint("h", one, is_equality=True)], DEFAULTS)
    now = conditions(state, 0.01, 0.9, DEFAULTS)
    state = state._replace(cohorts=state.cohorts._replace(sensitivity=300 * one))
    entries = state.entries._replace(
        last_value=mean * one, mean_error=mean * one, noise_variance=one
    )
    observation = Observation(0, mean * one[None], one > 0, one > 0, 0.1, [], 1, 1)
    for _ in range(400):
        entries, cohorts = with_window_advanced(
            state, entries, observation, now, DEFAULTS.infeasibility
        )
        state = state._replace(cohorts=cohorts)
    assert is_infeasible(entries, DEFAULTS.infeasibility) == is_unmet


@both_modes
@pytest.mark.parametrize("weight", [1, 0])
@pytest.mark.slow
def test_a_start_with_no_gradient_far_outside_the_bound(weight, probes):
    def plant(x, rng):
        share = weight * rng.random()
        return Batch(share * x @ x, 2 * share * x, x.mean() - 3, 1 / 3)

    close(simulate(plant, [0] * 3, 2000, equality=True, probes=probes).end, [3] * 3, 0.03)


@pytest.mark.parametrize("count", [1, 5])
@pytest.mark.long
def test_slow_steady_progress_is_not_infeasible_and_does_not_overshoot(count):
    course = simulate(pulled_to(0, lambda x: 1 - x, -np.eye(count)), [0] * count, 4500, 1e-3)
    close(course.end, [1] * count, 1e-6)
    assert course.path.max() < 1.02 and not course.has_been_infeasible


def test_multipliers_that_wound_up_are_released_when_the_constraint_gives():
    sides = iter([2] * 2000 + [-2] * 15)
    plant = pulled_to(1, lambda x: np.sin(x) + next(sides), np.cos)
    course = simulate(plant, [0], 2015, equality=True)
    assert course.has_been_infeasible and course.multipliers[-1] < 0.01 * course.multipliers[1999]


def test_ill_conditioned_linear_equalities():
    rows = np.array([[1, -0.2, 0], [1, 0, 0.1], [1, 0.2, 0]])
    plant = pulled_to(0, lambda x: rows @ x - [0, 0.1, 0], rows)
    close(simulate(plant, [0] * 3, 2000, equality=True, decay=True).end, [0, 0, 1], 1e-7)


@settings(max_examples=12)
@example(0, 0.999)
@example(0.9, 0.99)
@given(st.floats(0, 0.95), st.floats(0.02, 0.99))
@pytest.mark.long
def test_sgd_settles_on_a_quadratic_and_stays(momentum, share):
    """At that share of the highest rate at which plain SGD is stable."""
    plant, answer = pulled_to(1, lambda x: x - answer, np.eye(3)), np.array([0.5, 0.5, -1])
    options = {"equality": [False, False, True], "sgd": True, "momentum": momentum}
    path = simulate(plant, [0] * 3, 2400, share * (1 + momentum), **options).path
    earlier, later = (np.abs(part - answer).max() for part in (path[800:1600], path[1600:]))
    assert later < max(earlier / 2, 1e-9) and later < (0.01 if share < 0.6 else 0.1)


@given(st.floats(0, 0.999), st.floats(1e-3, 0.9999), st.floats(1e-3, 1), st.floats(0.01, 2))
def test_the_loop_under_sgd_is_stable_wherever_sgd_is(momentum, share, stiffness, error):
    """The polynomial of docs/method.md, where ‖J‖² may be up to twice what the probes say."""
    edge = 2 * (1 + momentum)
    one = np.ones(1)
    state = State(active_count=1, peak_objective_norm=1)
    state = extended(state, [NewConstraint("h", one, is_equality=True)], DEFAULTS)
    state = state._replace(cohorts=state.cohorts._replace(squared_norm=one))
    now = conditions(state, 1, momentum, DEFAULTS, edge)._replace(loop_rate=2)
    used = gains(state, now, DEFAULTS)._replace(kp=stiffness * now.max_stiffness * one)
    divisor = gradient_divisor(state, used, 0, now, DEFAULTS.gradient_limit)
    a = share * edge / divisor
    g = error * used.kp[0] / divisor
    rate = integral_gain(1, 1, now, DEFAULTS.integral)
    z = np.polynomial.Polynomial([0, 1])
    loop = (z - 1) * ((z - 1) * (z - momentum) + (a + g) * z) + rate * g * z
    assert np.abs(loop.roots()).max() < 1 + 1e-9


def test_a_first_gradient_that_is_only_rounding():
    plant = pulled_to([1, 2], lambda x: x.sum() ** 2, lambda x: 2 * x.sum())
    close(simulate(plant, [1e-9] * 2, 1000, equality=True, decay=True).end, [-0.5, 0.5], 0.002)


@both_modes
@settings(max_examples=10)
@given(st.integers(0, 10**6))
def test_each_entry_may_have_its_own_units(probes, seed):
    rng = np.random.default_rng(seed)
    rows, ends = rng.normal(size=(4, 6)), []
    for units in (np.ones(4), 2.0 ** rng.integers(-20, 20, 4)):  # powers of 2 change no rounding
        values = partial(lambda u, x: u * (np.tanh(rows @ x) - 0.2), units)
        slopes = partial(lambda u, x: (u / np.cosh(rows @ x) ** 2)[:, None] * rows, units)
        ends.append(simulate(pulled_to(1, values, slopes), [0] * 6, 40, probes=probes).end)
    close(*ends, 1e-9)


@pytest.mark.parametrize("at", [0, 50])
def test_without_probes_a_loss_that_is_once_infinite_does_no_harm(at):
    sound, losses = pulled_to(1, lambda x: x - 0.2, 1), iter(np.insert(np.zeros(600), at, np.inf))

    def plant(x, rng):
        batch = sound(x, rng)
        return batch._replace(loss=batch.loss + next(losses))

    close(simulate(plant, [0], 600, probes=False, decay=True).end, [0.2], 1e-7)


def test_without_probes_a_warm_up_does_not_weaken_the_law():
    """Noise changes a value by as much at any rate, which says nothing of a larger step."""
    plant = lambda x, rng: pulled_to(1, x.mean() - 0.2 + 0.1 * rng.normal(), 0.25)(x, rng)
    course = simulate(plant, [0] * 4, 600, 0.02, probes=False, warm_up=200)
    assert abs(course.path[300:].mean() - 0.2) < 0.02


QUICK = [p for p in map(generated.generate, range(260)) if p.steps < 500]


@pytest.mark.parametrize("family", generated.FAMILIES)
@pytest.mark.long
def test_a_sample_of_the_generated_problems(family):
    """Those that a tuned augmented Lagrangian solves with room to spare."""
    problems = [p for p in QUICK if p.family == family and generated.tuned_miss(p) < 0.35]
    assert problems
    for problem in problems:
        course = on_generated(problem)
        assert problem.miss(course.end) < 1 and not course.has_been_infeasible
        near = max(np.linalg.norm(problem.start), problem.length * np.sqrt(len(course.end)))
        assert np.linalg.norm(on_generated(problem, probes=False).end) < 10 * near
