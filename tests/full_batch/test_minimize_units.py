"""`minimize` gives one answer in any units, reads SciPy's bounds, and touches nothing else."""

from functools import partial

import numpy as np
import pytest
import scipy.optimize
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from problems import classic_problems

import power_flow
from tests.shared.small_fits import HARD
from tests.shared.support import close, tensor
from torch_fl import FLAdam, least_squares, minimize
from torch_fl._full_batch.minimize.step_size import _METHODS

searching = pytest.mark.parametrize("method", ["fl-quasi-newton", "fl-newton"])
units = st.floats(-8, 8).map(lambda power: 10.0**power)


def rosenbrock(x):
    return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2


def bowl(x):
    return (x - tensor([3, -1, 12][: len(x)])).square().sum()


@searching
@settings(max_examples=20)
@given(units, units, units, st.lists(units, min_size=4, max_size=4))
@pytest.mark.slow
def test_hs71_in_any_units(method, objective, equality, inequality, lengths):
    lengths = tensor(lengths)

    def fun(y):
        x = y / lengths
        return objective * (x[0] * x[3] * x[:3].sum() + x[2])

    result = minimize(
        fun,
        tensor([1, 5, 5, 1]) * lengths,
        eq=lambda y: equality * ((y / lengths).square().sum() - 40),
        ineq=lambda y: inequality * (25 - (y / lengths).prod()),
        bounds=(lengths, 5 * lengths),
        method=method,
    )
    assert result.success
    close(result.x / lengths, [1, 4.7429996, 3.8211500, 1.3794083], 1e-4)
    close(result.multipliers["eq"] * equality / objective, 0.1614686, 1e-4)
    close(result.multipliers["ineq"] * inequality / objective, 0.5522937, 1e-4)


@settings(max_examples=20)
@given(units, units, st.lists(units, min_size=2, max_size=2))
def test_a_start_at_zero_in_any_units(objective, constraint, lengths):
    lengths = tensor(lengths)
    result = minimize(
        lambda y: objective * bowl(y / lengths),
        [0, 0],
        ineq=lambda y: constraint * ((y / lengths).sum() - 1),
    )
    assert result.success
    close(result.x / lengths, [2.5, -1.5], 1e-4)


@pytest.mark.parametrize("method", _METHODS)
def test_every_method_in_extreme_units(method):
    lengths = tensor([1e-7, 1e6])
    result = minimize(
        lambda y: 1e-8 * bowl(y / lengths),
        lengths,
        ineq=lambda y: 1e8 * ((y / lengths).square().sum() - 2.5),
        method=method,
        max_iter=5000,
    )
    assert result.success
    close(result.x / lengths, [1.5, -0.5], 1e-4)


@settings(max_examples=15)
@given(units, units, units)
@pytest.mark.slow
def test_failures_keep_their_verdict_in_any_units(objective, constraint, length):
    start, fun = [0.3 * length, 0.8 * length], lambda y: objective * bowl(y / length)
    apart = lambda y: constraint * torch.stack([y[0] / length, 1 - y[0] / length])
    assert minimize(fun, start, ineq=apart).status == "infeasible"
    slope = lambda y: -objective * y.sum() / length
    assert minimize(slope, start, ineq=lambda y: apart(y)[0]).status == "unbounded"


@pytest.mark.parametrize("name", ["BT1", "HS6", "HS56", "HS100", "HS109", "HS114", "HS118"])
@pytest.mark.slow
def test_rescaled_classic_problems_agree_with_ipopt(name):
    ours = classic_problems.solve(name, partial(classic_problems.ours, rescaled="all"))
    ipopt = classic_problems.solve(name, classic_problems.ipopt)
    assert ours.claimed and ours.violation <= 1e-4
    assert ours.objective <= ipopt.objective + 1e-3 * max(1, abs(ipopt.objective))


@searching
def test_least_variance_of_small_returns(method):
    returns = torch.randn(200, 6, dtype=torch.float64) * torch.linspace(1, 2, 6)
    covariance = returns.T.cov()
    result = minimize(
        lambda w: w @ (3e-4**2 * covariance) @ w,
        np.full(6, 1 / 6),
        eq=lambda w: w.sum() - 1,
        bounds=(0, None),
        method=method,
    )
    # Up to scale, the answer is the w ≥ 0 with the least wᵀCw − 2Σw.
    root = np.linalg.cholesky(covariance.numpy())
    expected = scipy.optimize.nnls(root.T, np.linalg.solve(root, np.ones(6)))[0]
    assert result.success
    close(result.x, expected / expected.sum(), 1e-5)


@searching
def test_a_low_bell_curve_is_fitted(method):
    t = torch.linspace(-3, 3, 50, dtype=torch.float64)
    bell, truth = lambda p: p[0] * (-(((t - p[1]) / p[2]) ** 2)).exp(), tensor([3e-8, 0.4, 0.7])
    result = minimize(lambda p: (bell(p) - bell(truth)).square().sum(), [1e-8, 0, 1], method=method)
    assert result.success
    close((result.x / truth).abs(), [1, 1, 1], 1e-4)


@searching
def test_an_impedance_with_parameters_nine_orders_apart_is_fitted(method):
    omega, truth = torch.logspace(0, 5, 40, dtype=torch.float64), tensor([20, 3000, 2e-6])
    impedance = lambda p: p[0] + p[1] / (1 + 1j * omega * p[1] * p[2])
    misfit = lambda p: torch.view_as_real(impedance(p) - impedance(truth)).square().sum()
    result = minimize(misfit, [100, 1000, 1e-6], bounds=(0, None), method=method)
    assert result.success
    close(result.x / truth, [1, 1, 1], 1e-4)


@searching
def test_the_limit_of_rounding_is_a_success(method):
    large = minimize(lambda x: 1e10 * bowl(x), [0, 0], eq=lambda x: x @ x - 1, method=method)
    coarse = minimize(rosenbrock, torch.tensor([-1.2, 1]), method=method)
    assert large.success and coarse.success and coarse.x.dtype == torch.float32
    close(large.x, tensor([3, -1]) / 10**0.5, 1e-6), close(coarse.x, [1, 1], 1e-2)


@searching
def test_a_maximum_or_a_saddle_is_left(method):
    circle = minimize(lambda x: x.sum(), [1, 1], eq=lambda x: x @ x - 1, method=method)
    saddle = minimize(lambda x: x[0] ** 2 + (x[1] ** 2 - 1) ** 2, [1, 0], method=method)
    assert circle.success and saddle.success
    close(circle.x, [-(0.5**0.5)] * 2, 1e-5), close(saddle.x.abs(), [0, 1], 1e-5)


@pytest.mark.parametrize(
    "bounds",
    [
        [(0, 10)] * 3,
        [(0, None), (0, None), (None, 10)],
        ((0, 10), (0, np.inf), (-np.inf, 10)),
        np.array([[0, 10]] * 3),
        scipy.optimize.Bounds(0, 10),
        scipy.optimize.Bounds([0, 0, 0], [10, 10, 10]),
        (0, 10),
        ([0, 0, 0], tensor([10, 10, 10])),
    ],
    ids=repr,
)
def test_every_form_of_bounds(bounds):
    close(minimize(bowl, [1, 1, 1], bounds=bounds).x, [3, 0, 10], 1e-6)


@pytest.mark.parametrize(
    ("bounds", "expected"),
    [
        ([(0, 10), (0, 10)], [3, 0]),  # as (lower, upper), both variables would be fixed
        ([(0, 2), (0, 10)], [2, 0]),  # and here the first
        (([0, 0], [10, 10]), [3, 0]),  # as pairs, both would be fixed
        (([0, 0], [2, 10]), [2, 0]),
        (((0, None), (0, None)), [3, 0]),  # valid only as pairs
        (((0, 2), (-5, 1)), [2, -1]),
        (((0, -5), (2, 1)), [2, -1]),  # valid only as (lower, upper)
        (((0, 1), (1, 2)), [1, 1]),  # the same either way
        (np.array([[0, 2], [-5, 1]]), [2, -1]),
        ((np.array([0, 1]), np.array([2, 5])), [2, 1]),
        ([np.array([0, 0]), np.array([2, 5])], [2, 0]),  # as pairs, the first would be fixed
        ([np.array([0, 2]), np.array([-5, 1])], [2, -1]),  # valid only as pairs
        ((tensor([0, 1]), tensor([2, 5])), [2, 1]),
        (scipy.optimize.Bounds([0, 1], [2, 5]), [2, 1]),
        (scipy.optimize.Bounds([0, 10], [0, 10]), [0, 10]),
    ],
    ids=repr,
)
def test_bounds_on_two_variables_with_one_meaning(bounds, expected):
    close(minimize(bowl, [1, 1], bounds=bounds).x, expected, 1e-6)


@pytest.mark.parametrize(
    "bounds",
    [
        ((0, 10), (0, 10)),
        [[0, 10], [0, 10]],
        ([0, 10], [0, 10]),  # its customary meaning fixes both variables
        [(0, 0), (10, 10)],  # likewise
        np.array([[0, 0], [10, 10]]),
        [(0, 1), (2, 5)],
        ([0, 1], [2, 5]),
        [np.array([0, 10])] * 2,
        (np.array([0, 10]), np.array([0, 10])),
        [(0, 10), np.array([0, 10])],
        list(np.array([[0, 1], [2, 5]])),
    ],
    ids=repr,
)
@pytest.mark.parametrize(
    "call",
    [
        lambda bounds: minimize(bowl, [1, 1], bounds=bounds),
        lambda bounds: least_squares(lambda x: x - 3, [1, 1], bounds=bounds),
        lambda bounds: FLAdam([torch.ones(2, requires_grad=True)], bounds=bounds),
    ],
    ids=["minimize", "least_squares", "FLAdam"],
)
def test_bounds_on_two_variables_with_two_meanings_are_refused(call, bounds):
    with pytest.raises(ValueError, match="ambiguous.*scipy.optimize.Bounds"):
        call(bounds)


def test_a_pair_for_each_column_does_not_fix_the_columns():
    with pytest.raises(ValueError, match="hold every variable fixed"):
        minimize(lambda x: x.square().sum(), np.ones((3, 2)), bounds=[(0, 10), (0, 10)])


def test_the_refusal_of_ambiguous_bounds_spells_out_each_meaning():
    with pytest.raises(ValueError) as refusal:
        minimize(bowl, [1, 1], bounds=[(0, 1), (2, 5)])
    message = str(refusal.value)
    assert "each variable, pass scipy.optimize.Bounds([0.0, 2.0], [1.0, 5.0])" in message
    assert "(lower, upper), pass scipy.optimize.Bounds([0.0, 1.0], [2.0, 5.0])" in message


@searching
def test_a_model_and_a_non_leaf_tensor_are_left_alone(method):
    model, leaf = torch.nn.Linear(2, 2).double(), tensor([1, 2]).requires_grad_()
    target = leaf.exp()
    result = minimize(
        lambda x: (x - target).square().sum(), [0, 0], eq=lambda x: model(x)[0], method=method
    )
    weight, bias = model.weight.detach()[0], model.bias.detach()[0]
    point = target.detach()
    close(result.x, point - weight * (weight @ point + bias) / (weight @ weight), 1e-5)
    assert leaf.grad is None and model.weight.grad is None
    target.sum().backward()  # its graph is still whole


@pytest.mark.long
def test_bfgs_is_taught_the_curvature_of_a_large_grid():
    result = power_flow.PowerFlow("case118").solve("fl-quasi-newton")
    assert result.success and result.nit < 100
    assert result.fun * power_flow.COST_UNIT == pytest.approx(129660.69, 1e-6)


@pytest.mark.parametrize("case", ["float32", "Unix times", "a bent valley", "a ratio"])
@pytest.mark.slow
def test_a_narrow_valley_is_followed_to_its_end(case):
    residuals, start, answer, error = HARD[case]
    result = minimize(lambda x: residuals(x).square().mean(), start)
    assert result.success
    close(result.x / tensor(answer), [1] * len(start), max(error, 1e-3))
