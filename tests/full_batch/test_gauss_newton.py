"""FLGaussNewton's answers, against published optima, SciPy and closed forms."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import least_squares, lsq_linear, minimize
from torch import nn
from torch.func import grad

from tests.shared.small_fits import HARD, HOCK_SCHITTKOWSKI, rise
from tests.shared.support import close, tensor, variable
from torch_fl import Constraint, FLGaussNewton, pointwise

TIMES = torch.linspace(0, 3, 40, dtype=torch.float64)
READINGS = 2 * torch.exp(-1.3 * TIMES) + 0.5 + 0.02 * torch.sin(37 * TIMES)


def fit(params, residuals, steps, *, eq=lambda: None, ineq=lambda: None, **options):
    optimizer = FLGaussNewton(params, **options)

    def closure():
        optimizer.zero_grad()
        optimizer.backward(residuals(), eq=eq(), ineq=ineq())

    for _ in range(steps):
        optimizer.step(closure)
    return optimizer


def solved(number, steps=70, units=(1, 1), dtype=torch.float64):
    problem = HOCK_SCHITTKOWSKI[number]
    x = torch.tensor(problem.start, dtype=dtype, requires_grad=True)

    def terms(function, unit):
        return lambda: function and unit * torch.stack(function(*x))

    residuals = terms(problem.residuals, units[0])
    constraints = {"eq": terms(problem.eq, units[1]), "ineq": terms(problem.ineq, units[1])}
    bounds = problem.bounds and tuple(torch.tensor(side, dtype=dtype) for side in problem.bounds)
    return x, fit([x], residuals, steps, bounds=bounds, **constraints).report()


def decay(x):
    return x[0] * torch.exp(-x[1] * TIMES.to(x)) + x[2] - READINGS.to(x)


@pytest.mark.parametrize("number", HOCK_SCHITTKOWSKI)
@pytest.mark.slow
def test_it_reaches_the_published_optimum_and_meets_the_constraints_to_rounding(number):
    x, report = solved(number)
    problem = HOCK_SCHITTKOWSKI[number]
    total = sum(term.item() ** 2 for term in problem.residuals(*x))
    assert total == pytest.approx(problem.least, rel=1e-6, abs=1e-9)
    assert report.violation < 1e-11 and report.status == "ok"


@pytest.mark.parametrize("number", [14, 18, 79])
def test_float32_gets_as_far_as_it_can(number):
    x, report = solved(number, 40, dtype=torch.float32)
    close(x, solved(number, 40)[0], 5e-4)
    assert report.violation < 1e-4 and report.status == "ok"


@settings(max_examples=12)
@given(st.sampled_from([6, 14, 18, 77]), st.floats(-8, 8), st.floats(-8, 8))
def test_the_path_is_the_same_in_any_units(number, residuals, constraints):
    close(solved(number, 5, (10**residuals, 10**constraints))[0], solved(number, 5)[0], 1e-7)


def test_each_constraint_may_have_its_own_unit():
    close(solved(79, 5, (1, tensor([1e-7, 1, 1e6])))[0], solved(79, 5)[0], 1e-7)


@settings(max_examples=8)
@given(st.sampled_from([6, 14, 27, 77]), st.integers(0, 10**6))
def test_each_parameter_may_have_its_own_unit(number, seed):
    problem = HOCK_SCHITTKOWSKI[number]
    units = tensor(10 ** np.random.default_rng(seed).uniform(-8, 8, len(problem.start)))
    y = (tensor(problem.start) / units).requires_grad_()
    at = lambda function: lambda: function and torch.stack(function(*(y * units)))
    fit([y], at(problem.residuals), 5, eq=at(problem.eq), ineq=at(problem.ineq))
    close(y * units, solved(number, 5)[0], 1e-7)


@pytest.mark.parametrize("unit", [1e-8, 100, 1e8])
def test_a_layer_of_a_network_may_have_its_own_unit(unit):
    net = nn.Sequential(nn.Linear(1, 40), nn.Tanh(), nn.Linear(40, 1)).double()
    net[0].weight.data /= unit
    residuals = lambda: net(unit * TIMES[:, None])[:, 0] - (2 * TIMES).sin()
    fit(net.parameters(), residuals, 60)
    assert residuals().abs().max() < 1e-3


@pytest.mark.parametrize("case", HARD)
def test_badly_scaled_fits_are_solved_and_say_when(case):
    residuals, start, answer, error = HARD[case]
    x, is_converged = start.clone().requires_grad_(), []
    optimizer = FLGaussNewton([x])

    def closure():
        optimizer.zero_grad()
        optimizer.backward(residuals(x))

    while len(is_converged) < 100 and not optimizer.converged:
        optimizer.step(closure)
        is_converged.append(optimizer.converged)
    assert is_converged[-1] and not is_converged[0]
    close(x / tensor(answer), [1] * len(x), error)


def test_a_plateau_is_a_stall():
    x = variable([1, 200])
    optimizer = fit([x], lambda: rise(x), 8)
    assert optimizer.report().status == "stalled" and not optimizer.converged


@pytest.mark.parametrize("bounds", [(-np.inf, np.inf), (0.55, 1.9)])
def test_a_curve_fit_agrees_with_least_squares(bounds):
    x = variable([1, 1, 1])
    fit([x], lambda: decay(x), 25, bounds=bounds)
    tolerances = {"xtol": 1e-14, "ftol": 1e-14, "gtol": 1e-14}
    expected = least_squares(lambda x: decay(tensor(x)), np.ones(3), bounds=bounds, **tolerances)
    close(x, expected.x, 1e-6)


def test_a_constrained_curve_fit_and_its_multipliers_agree_with_slsqp():
    x, start, area = variable([1, 1, 1]), lambda x: x[0] + x[2] - 2.4, lambda x: x[0] / x[1] - 1.4
    optimizer = fit([x], lambda: decay(x), 30, eq=lambda: start(x), ineq=lambda: area(x))
    expected = minimize(
        lambda x: decay(tensor(x)).square().mean().item(),
        np.ones(3),
        constraints=[{"type": "eq", "fun": start}, {"type": "ineq", "fun": lambda x: -area(x)}],
        options={"ftol": 1e-15},
    )
    close(x, expected.x, 1e-5)
    summary = optimizer.summary()
    close([-summary["eq"].multiplier, summary["ineq"].multiplier], expected.multipliers, 1e-5)
    assert summary.violation == 0 and optimizer.report().kkt_gap < 1e-8


@settings(max_examples=25)
@given(st.integers(0, 10**6), st.integers(1, 12), st.integers(1, 8))
@pytest.mark.slow
def test_a_linear_fit_in_a_box_agrees_with_scipy(seed, rows, columns):
    rng = np.random.default_rng(seed)
    a, b = rng.normal(size=(rows, columns)), 3 * rng.normal(size=rows)
    least = 2 * lsq_linear(a, b, (-1, 1), method="bvls").cost
    x, y = variable([0] * columns), variable([0] * columns)
    fit([x], lambda: tensor(a) @ x - tensor(b), 12, bounds=(-1, 1))
    fit([y], lambda: tensor(a) @ y - tensor(b), 25, ineq=lambda: torch.cat([y - 1, -1 - y]))
    for each in (x, y):
        close((tensor(a) @ each - tensor(b)).square().sum(), least, 1e-7)
        assert each.abs().max() <= 1 + 1e-9


@pytest.mark.parametrize(("rows", "columns"), [(300, 420), (600, 280)])
def test_a_large_fit_agrees_with_the_kkt_system_in_either_space(rows, columns):
    a, c = torch.randn(rows, columns).double(), torch.randn(200, columns).double()
    b, d, x = torch.randn(rows).double(), torch.randn(200).double(), variable([0] * columns)
    fit([x], lambda: a @ x - b, 20, eq=lambda: c @ x - d)
    matrix = torch.cat([torch.cat([a.T @ a, c.T], 1), torch.cat([c, 0 * c @ c.T], 1)])
    close(x, torch.linalg.solve(matrix, torch.cat([a.T @ b, d]))[:columns], 1e-7)


def test_repeated_constraints_and_idle_parameters_are_harmless():
    x, idle = variable([3, -1]), variable([7])
    optimizer = fit([x, idle], lambda: x - 1, 15, eq=lambda: (x.sum() - 1) * tensor([1, 1, -5]))
    close(x, [0.5, 0.5]), close(idle, [7], 0)
    close(optimizer.multipliers["eq"] @ tensor([1, 1, -5]), 0.5)


@pytest.mark.parametrize(
    "constraints",
    [
        lambda x: {"eq": lambda: x[0] - tensor([0, 1])},
        lambda x: {"ineq": lambda: x.square().sum() + 1},
        lambda x: {"ineq": lambda: 2 - x[0], "bounds": (-1, 1)},
    ],
)
@pytest.mark.slow
def test_impossible_constraints_are_reported(constraints):
    x = variable([0.7, 0.2])
    with pytest.warns(RuntimeWarning, match="Infeasible"):
        optimizer = fit([x], lambda: x - 1, 60, **constraints(x))
    assert optimizer.report().status == "infeasible" and not optimizer.summary().met


def test_the_forms_of_a_constraint():
    x = variable([0, 0, 0])
    hidden = lambda: Constraint(x[:2] - tensor([0.5, math.nan]), observed=tensor([1, 0]).bool())
    shared = lambda: Constraint.linear(tensor([[1, 1], [2, 2]]), x[1:], tensor([1, 2]))
    fit([x], lambda: x - tensor([1, 2, 3]), 20, ineq=hidden, eq=shared)
    close(x, [0.5, 0, 1])


def test_accumulated_calls_add_up():
    whole, x = variable([1, 1, 1]), variable([1, 1, 1])
    fit([whole], lambda: decay(whole), 6, eq=lambda: whole.prod() - 1)
    optimizer = FLGaussNewton([x])

    def closure():
        optimizer.zero_grad()
        for part in (slice(20), slice(20, None)):
            optimizer.backward(decay(x)[part] / 2**0.5, eq=(x.prod() - 1) / 2)

    for _ in range(6):
        optimizer.step(closure)
    close(x, whole)


def line_network(dtype=torch.float64):
    return nn.Sequential(nn.Linear(1, 16), nn.Tanh(), nn.Linear(16, 1), nn.Flatten(0)).to(dtype)


@pytest.mark.parametrize(("dtype", "error"), [(torch.float64, 1e-5), (torch.float32, 3e-3)])
@pytest.mark.slow
def test_an_equation_and_its_unknown_coefficient_on_points_drawn_anew(dtype, error):
    """u′ = −k u with u(0) = 1 and u(1) = 1/e², so k = 2."""
    net, k = line_network(dtype), torch.ones((), dtype=dtype, requires_grad=True)
    ends = torch.tensor([[0, 1], [1, math.exp(-2)]], dtype=dtype)
    optimizer = FLGaussNewton([*net.parameters(), k])

    def closure():
        optimizer.zero_grad()
        optimizer.backward(
            pointwise(lambda u, x: grad(lambda x: u(x)[0])(x) + k * u(x), net, points),
            eq=pointwise(lambda u, row: u(row[:1]) - row[1], net, ends),
        )

    for step in range(50):
        points = torch.rand(60 + step, 1, dtype=dtype)
        optimizer.step(closure)
    close(k, 2, error), close(net(points), torch.exp(-2 * points[:, 0]), error)


@pytest.mark.parametrize("kind", ["eq", "ineq"])
def test_a_constraint_that_binds_is_met_on_noisy_batches(kind):
    x = variable([1, 1, 1])
    optimizer = FLGaussNewton([x])

    def closure():
        optimizer.zero_grad()
        optimizer.backward(decay(x) + noise, **{kind: x[0] * x[1] - 1.5})

    for _ in range(100):
        noise = 0.2 * torch.randn(40)
        optimizer.step(closure)
    assert optimizer.report().violation < 5e-3 and decay(x).square().mean() < 0.03


def test_hundreds_of_nearly_dependent_equalities_are_harmless():
    """The curve must follow sin 3x on the left, and only should on the right."""
    net, left = line_network(), torch.linspace(-1, 0, 300, dtype=torch.float64)[:, None]
    miss = lambda points: pointwise(lambda u, x: u(x) - torch.sin(3 * x), net, points)
    optimizer = fit(net.parameters(), lambda: miss(-left[::10]), 60, eq=lambda: miss(left))
    assert optimizer.report().violation < 1e-4 and miss(-left).abs().max() < 1e-3


def test_a_long_first_step_does_not_leap_onto_a_plateau():
    """NIST's Rat43, from its first start."""
    weights = [16.08, 33.83, 65.80, 97.20, 191.55, 326.20, 386.87, 520.53, 590.03, 651.92]
    weights += [724.93, 699.56, 689.96, 637.56, 717.41]
    times = torch.arange(1, 16, dtype=torch.float64)
    b = variable([100, 10, 1, 1])
    fit(
        [b], lambda: b[0] / (1 + torch.exp(b[1] - b[2] * times)) ** (1 / b[3]) - tensor(weights), 40
    )
    certified = tensor([699.64151270, 5.2771253025, 0.75962938329, 1.2792483859])
    close(b / certified, [1, 1, 1, 1], 1e-6)
