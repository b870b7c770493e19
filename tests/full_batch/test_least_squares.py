"""`least_squares` against SciPy, closed forms and simulations."""

import numpy as np
import pytest
import scipy.optimize
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.shared.small_fits import HARD, HOCK_SCHITTKOWSKI, rise
from tests.shared.support import close, tensor
from torch_fl import Constraint, least_squares, minimize

TIMES = torch.linspace(0, 3, 40, dtype=torch.float64)
READINGS = 2 * torch.exp(-1.3 * TIMES) + 0.5 + 0.02 * torch.sin(37 * TIMES)
TIGHT = {"xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15}
DESIGN = torch.stack([TIMES**0, TIMES, TIMES**2], 1)


def decay(x, readings=READINGS):
    return x[0] * torch.exp(-x[1] * TIMES) + x[2] - readings


@pytest.mark.parametrize("case", HARD)
def test_badly_scaled_fits(case):
    residuals, start, answer, error = HARD[case]
    result = least_squares(residuals, start)
    assert result.success and result.x.dtype == result.covariance.dtype == start.dtype
    close(result.x / tensor(answer), [1] * len(start), error)


@settings(max_examples=10)
@given(st.lists(st.floats(-8, 8), min_size=4, max_size=4))
def test_a_fit_and_its_covariance_are_scipys_in_any_units(powers):
    scale, units = 10 ** powers[0], 10 ** tensor(powers[1:])
    result = least_squares(lambda y: scale * decay(y * units), 1 / units)
    curve = lambda t, *x: decay(tensor(x), 0)
    x, covariance = scipy.optimize.curve_fit(curve, TIMES, READINGS, [1, 1, 1], **TIGHT)
    close(result.x * units, x, 1e-7)
    close(result.covariance * units * units[:, None] / tensor(covariance), np.ones((3, 3)), 1e-4)


@pytest.mark.parametrize("number", HOCK_SCHITTKOWSKI)
@pytest.mark.filterwarnings("ignore:The data do not determine")
@pytest.mark.slow
def test_published_constrained_optima(number):
    problem = HOCK_SCHITTKOWSKI[number]
    joined = lambda function: function and (lambda x: torch.stack(function(*x)))
    result = least_squares(
        joined(problem.residuals),
        problem.start,
        eq=joined(problem.eq),
        ineq=joined(problem.ineq),
        bounds=problem.bounds and scipy.optimize.Bounds(*problem.bounds),
    )
    assert result.success and result.violation < 1e-7
    assert 2 * result.fun == pytest.approx(problem.least, rel=1e-6, abs=1e-9)


def test_the_multipliers_are_those_of_minimize():
    limits = {"eq": lambda x: x[0] + x[2] - 2.4, "ineq": lambda x: {"area": x[0] / x[1] - 1.4}}
    ours = least_squares(decay, [1, 1, 1], **limits)
    twin = minimize(lambda x: decay(x).square().sum() / 2, [1, 1, 1], **limits, tol=1e-9)
    close(ours.x, twin.x, 1e-6), close(ours.fun, twin.fun, 1e-8)
    for name in ("eq", "area"):
        close(ours.multipliers[name], twin.multipliers[name], 1e-5)


def cubic(z):
    return np.array(
        [3 * ((1 + z) ** (1 / 3) - 1), (1 + z) ** (-2 / 3), -2 / 3 * (1 + z) ** (-5 / 3)]
    )


@pytest.mark.parametrize("loss", ["huber", "soft_l1", "cauchy", "arctan", cubic])
def test_robust_losses_are_scipys(loss):
    spoilt = lambda x: decay(x, READINGS + (torch.arange(40) % 9 == 4))
    options = {"loss": loss, "f_scale": 0.05}
    ours = least_squares(spoilt, [2, 1, 0.5], **options)
    theirs = scipy.optimize.least_squares(
        lambda x: spoilt(tensor(x)), [2, 1, 0.5], "3-point", **options, **TIGHT
    )
    assert ours.success
    close(ours.x, theirs.x, 1e-6), close(ours.fun, theirs.cost, 1e-10)


@pytest.mark.parametrize(
    "options",
    [
        {"eq": lambda x: x[0] * x[1] - 2.6},
        {"loss": "huber", "f_scale": 0.01},
    ],
)
@pytest.mark.long
def test_the_errors_match_a_simulation(options):
    truth = tensor([2, 1.3, 0.5])
    noise = 0.01 * torch.randn(120, 40).double()
    if "loss" in options:
        noise *= 1 + 9 * (torch.rand(noise.shape) < 0.1)
    readings = decay(truth, 0) + noise
    fits = [least_squares(lambda x, y=y: decay(x, y), truth, tol=1e-2, **options) for y in readings]
    spread = torch.stack([fit.x - truth for fit in fits]).square().mean(0).sqrt()
    claimed = torch.stack([fit.standard_errors for fit in fits]).square().mean(0).sqrt()
    close(claimed / spread, [1, 1, 1], 3.5 / (2 * len(fits)) ** 0.5)


@pytest.mark.parametrize(
    "options",
    [
        {"eq": lambda x: x[2] - 0.1},
        {"eq": lambda x: Constraint.linear(tensor([[1], [-1e9]]), x[2:] - 0.1, 0)},
        {"ineq": lambda x: [x[2] - 0.1, x[0] - 100]},
        {"bounds": (None, tensor([100, 100, 0.1]))},
    ],
)
def test_what_binds_takes_no_part_in_the_covariance(options):
    result = least_squares(lambda x: DESIGN @ x - READINGS, [0, 0, 0], **options)
    free = DESIGN[:, :2]
    variance = 2 * result.fun / (40 - 2)
    close(result.covariance[:2, :2], variance * torch.linalg.inv(free.T @ free), 1e-9)
    assert not result.covariance[2].any() and not result.covariance[:, 2].any()


def test_parameters_that_the_data_do_not_determine_are_named():
    residuals = lambda x: decay([x[0] * x[3], x[1], x[2]])
    with pytest.warns(RuntimeWarning, match=r"do not determine entries \[0, 3, 4\]"):
        result = least_squares(residuals, [1, 1, 1, 3, 7])
    assert result.success and "do not determine" in result.message
    assert result.standard_errors[[0, 3, 4]].isinf().all()
    close(result.standard_errors[1:3], least_squares(decay, [1, 1, 1]).standard_errors[1:])
    pinned = least_squares(residuals, [1, 1, 1, 3], eq=lambda x: x[0] - x[3])
    assert pinned.standard_errors.isfinite().all()


def test_with_no_spare_residual_the_errors_are_infinite():
    result = least_squares(lambda x: x.square() - 4, [[1], [3]])
    assert result.success and "Too few" in result.message
    close(result.x, [[2], [2]])
    assert result.standard_errors.shape == (2, 1) and result.standard_errors.isinf().all()


def two_decays(x):
    readings = torch.exp(-TIMES) + 2 * torch.exp(-5 * TIMES)
    return x[0] * torch.exp(-x[1] * TIMES) + x[2] * torch.exp(-x[3] * TIMES) - readings


def growth(x):
    def curve(height, shift, rate, shape):
        days = torch.arange(1, 16, dtype=torch.float64)
        return height / (1 + torch.exp(shift - rate * days)) ** (1 / shape)

    return curve(*x) - curve(700, 5.5, 0.75, 1.3)


@pytest.mark.parametrize(
    ("residuals", "start", "options"),
    [
        (two_decays, [1, 1, 1, 1], {}),  # which share a symmetry
        (rise, [1, 200], {}),  # on a plateau
        (rise, [1, 5000], {}),  # where the gradient underflows
        (rise, [0, 0], {}),  # a saddle
        (growth, [100, 11, 1, 1], {}),  # the first step leaps to where the curve is flat
        (lambda x: x.square() - 0.5, [0, 0], {"eq": lambda x: x @ x - 1}),
        (lambda x: x.sqrt() - TIMES[1:3], [5, 5], {"bounds": (0, None)}),  # no gradient at 0
    ],
)
@pytest.mark.slow
def test_poor_starts(residuals, start, options):
    result = least_squares(residuals, start, **options)
    assert result.success and result.fun < 1e-14


@pytest.mark.parametrize(
    ("residuals", "options", "status"),
    [
        (decay, {"max_iter": 2}, "max_iter"),
        (decay, {"max_iter": 0}, "max_iter"),
        (decay, {"callback": lambda x: next(iter(()))}, "stopped"),
        (decay, {"eq": lambda x: x[0] - tensor([0, 1])}, "infeasible"),
        (decay, {"ineq": lambda x: x @ x + 1}, "infeasible"),
        (lambda x: decay(x.round()), {}, "stalled"),
    ],
)
@pytest.mark.slow
def test_other_endings_are_no_success(residuals, options, status):
    result = least_squares(residuals, [1, 1, 1], **options)
    assert result.status == status and not result.success and result.covariance.isnan().all()
    close(result.fun, residuals(result.x).square().sum() / 2)


def test_it_keeps_to_the_bounds_counts_its_calls_and_touches_nothing():
    seen, weight, start = [], torch.ones((), requires_grad=True), tensor([9, 1, 1])

    def residuals(x):
        seen.append(x.detach())
        return weight * decay(x)

    with torch.no_grad():
        result = least_squares(residuals, start, bounds=(0.55, 1.9))
    expected = scipy.optimize.least_squares(
        lambda x: decay(tensor(x)), [1, 1, 1], bounds=(0.55, 1.9), **TIGHT
    )
    close(result.x, expected.x, 1e-6)
    assert result.nfev == len(seen) and all(x.min() >= 0.55 and x.max() <= 1.9 for x in seen)
    assert weight.grad is None and start[0] == 9


@pytest.mark.parametrize(
    ("residuals", "options", "message"),
    [
        (lambda x: decay(x).square().sum(), {}, "looks like a loss"),
        (lambda x: decay(x) / 0, {}, "NaN or inf at the start"),
        (lambda x: decay(x.detach()), {}, "no gradient|do not depend"),
        (lambda x: decay(2 * x.detach() - x), {}, "does not match how the values change"),
        (None, {}, "must be a function"),
        (decay, {"loss": "l1"}, "soft_l1"),
        (decay, {"loss": lambda z: z}, "three rows"),
        (decay, {"f_scale": 0}, "f_scale"),
        (decay, {"tol": 0}, "tol > 0"),
        (decay, {"options": {"bounds": (0, 1)}}, "argument of their own: bounds="),
    ],
)
def test_mistakes_are_named(residuals, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        least_squares(residuals, [1, 1, 1], **options)
