"""`minimize` and `least_squares` succeed at minima, also at flat ones, and never on a plateau."""

import pytest
import torch

from tests.shared.support import close, tensor
from torch_fl import least_squares, minimize

TIMES = torch.linspace(0, 10, 60, dtype=torch.float64)
NOISE = 0.03 * torch.sin(37 * TIMES**2)


def by_minimize(residuals, start, **options):
    return minimize(lambda x: residuals(x).square().sum() / 2, start, **options)


both = pytest.mark.parametrize("solve", [least_squares, by_minimize])


def gaussian(x):
    return x[0] * torch.exp(-(((TIMES - x[1]) / x[2]) ** 2) / 2)


def lorentzian(x):
    return x[0] / (1 + ((TIMES - x[1]) / x[2]) ** 2)


def misfit(model, truth):
    readings = model(tensor(truth)) + NOISE
    return lambda x: model(x) - readings


# Each has a model, its true parameters, and a start on a plateau.
ESCAPED = {
    "a peak": (gaussian, [2, 5, 1], [1, 20, 1]),
    "its centre alone": (lambda x: torch.exp(-((TIMES - x) ** 2)), [5], [20]),
    "underflow": (lambda x: x[0] * torch.exp(-((TIMES - x[1]) ** 2)), [3, 5], [1, -300]),
    "a baseline": (lambda x: gaussian(x) + x[3], [2, 5, 1, 0.5], [1, 100, 1, 0]),
    "overflow": (lambda x: x[0] / torch.cosh(TIMES - x[1]) ** 2, [2, 5], [1, -300]),
    "a logistic curve": (lambda x: x[0] / (1 + torch.exp(x[1] - TIMES)), [3, 5], [1, 60]),
    "tanh": (lambda x: torch.tanh(x[0] * TIMES + x[1]), [0.5, -2], [30, 30]),
    "erf": (lambda x: x[0] * torch.special.ndtr(TIMES - x[1]), [2, 5], [1, -30]),
    "a fast decay": (lambda x: x[0] * torch.exp(-x[1] * TIMES) + x[2], [2, 0.7, 0.5], [1, 1e5, 0]),
    "a hinge": (lambda x: x[0] * (TIMES - x[1]).relu() + x[2], [2, 5, 1], [1, 20, 0]),
}


@both
@pytest.mark.parametrize("case", ESCAPED)
@pytest.mark.slow
def test_a_start_on_a_plateau_is_left(solve, case):
    model, truth, start = ESCAPED[case]
    result = solve(misfit(model, truth), start)
    assert result.success and result.fun <= NOISE.square().sum() / 2
    close(result.x.abs(), tensor(truth).abs(), 0.1)


@both
@pytest.mark.parametrize(
    ("model", "start"),
    [(gaussian, [1, 20, 3]), (lorentzian, [1, 20, 1]), (lorentzian, [1, 300, 0.1])],
)
@pytest.mark.slow
def test_a_peak_that_flattens_into_a_constant_is_no_success(solve, model, start):
    result = solve(misfit(model, [2, 5, 0.5]), start, max_iter=150)
    assert not result.success or result.fun <= NOISE.square().sum() / 2


@both
def test_a_plateau_with_no_way_out_is_named(solve):
    peak = lambda x: torch.exp(-((TIMES - x[1]) ** 2)) + x[0]
    result = solve(misfit(peak, [1, 5]), [0, 60], bounds=(tensor([-9, 50]), tensor([9, 70])))
    assert result.status == "stalled" and not result.success
    assert "plateau" in result.message and "entries [1]" in result.message


@both
def test_a_peak_that_narrows_onto_one_reading_is_no_success(solve):
    readings = NOISE.clone()
    readings[29:32] = tensor([-0.05, 3, -0.05])
    assert not solve(lambda x: gaussian(x) - readings, [1, 5.1, 0.1], max_iter=100).success


@pytest.mark.parametrize("offset", [0, 1])
def test_a_plateau_along_a_curved_constraint_is_no_success(offset):
    loss = lambda x: offset - torch.exp(-(x - tensor([-50, 0])).square().sum())
    result = minimize(loss, [40, 30], eq=lambda x: x @ x - 2500)
    assert not result.success or result.fun < offset - 0.99


def test_a_fit_on_a_plateau_has_no_error_bars():
    residuals = misfit(lambda x: torch.exp(-((TIMES - x) ** 2)), [5])
    result = least_squares(residuals, [60], bounds=(50, None))
    assert not result.success and result.standard_errors.isnan().all()


@pytest.mark.parametrize(
    "loss",
    [
        lambda x: torch.exp(-x[0]) + (x[1] - 1) ** 2,
        lambda x: 1 / (1 + x[0] ** 2) + (x[1] - 1) ** 2 + 1,
        lambda x: torch.nn.functional.softplus(-x).sum(),  # as on separable classes
        lambda x: x.log().sum(),
    ],
)
def test_an_infimum_that_is_never_reached_is_no_success(loss):
    assert not minimize(loss, [1, 2], bounds=(0, None), max_iter=200).success


@pytest.mark.parametrize(
    ("loss", "start", "least"),
    [
        (lambda x: x[0] ** 3 + x[0] ** 4, [0], -27 / 256),
        (lambda x: (x.prod() - 1) ** 2, [0, 0, 0], 0),
        (lambda x: -torch.exp(-((x - 5) ** 2).sum()), [20, 5], -1),
        (lambda x: -torch.exp(-((x - 3) ** 2).sum()), [20, 20], -1),
    ],
)
def test_a_point_with_no_slope_and_no_curvature_is_left(loss, start, least):
    result = minimize(loss, start)
    assert result.success
    close(result.fun, least, 1e-8)


@pytest.mark.parametrize(
    ("loss", "options", "least"),
    [
        (lambda x: (x - 3).pow(4).sum() + 1, {}, 1),
        (lambda x: (x[0] - 3) ** 2 + 1, {}, 1),
        (lambda x: (x[0] - 3) ** 2 + 0 * x[1] + 1, {}, 1),
        (lambda x: (5 - x).relu().square().sum() + 1, {}, 1),
        (lambda x: (x.sum() - 1e5) ** 2 + 1, {}, 1),
        (lambda x: (x.prod() - 1e8) ** 2 / 1e16 + 1, {}, 1),
        (lambda x: torch.exp(-x).sum(), {"bounds": (0, 100)}, 0),
        (lambda x: torch.exp(-x.sum()), {"ineq": lambda x: x.sum() - 20}, 0),
        (lambda x: (x[0] - 3) ** 2 + 1, {"ineq": lambda x: 1e5 - x[1]}, 1),
        (lambda x: (x[0] - 3) ** 2 + torch.exp(-x[1]) + 1, {"eq": lambda x: x[1] - 50}, 1),
        (
            lambda x: x[0] ** 2 + torch.exp(-x[1]) + 1,
            {"bounds": (tensor([-9, 99]), tensor([9, 99]))},
            1,
        ),
        (lambda x: x.sum() / 1e3, {"ineq": lambda x: (1 / x).sum() - 1e-3, "bounds": (1, None)}, 4),
        (lambda x: 0 * x.sum(), {"eq": lambda x: x @ x - 1}, 0),
    ],
)
def test_a_minimum_that_is_flat_by_design_is_a_success(loss, options, least):
    result = minimize(loss, [1, 2], **options)
    assert result.success
    close(result.fun, least, 1e-6)


@pytest.mark.parametrize(
    ("solve", "height"), [(by_minimize, 2), (least_squares, 2), (least_squares, 2e8)]
)
@pytest.mark.parametrize("join", [torch.add, torch.mul])
@pytest.mark.filterwarnings("ignore:The data do not determine")
def test_a_redundant_parameter_beside_a_peaks_tails_is_no_plateau(solve, join, height):
    readings = gaussian([1, 5, 0.5]) + NOISE
    residuals = lambda x: gaussian([join(x[0], x[3]) / height, x[1], x[2]]) - readings
    result = solve(residuals, [1, 4.8, 0.6, 2])
    assert result.success and result.fun <= NOISE.square().sum() / 2


def test_an_ill_conditioned_minimum_among_tails_is_a_success():
    peaks = lambda x: gaussian(x[:3]) + gaussian(x[3:])
    result = least_squares(misfit(peaks, [2, 4.5, 0.6, 1.5, 5.6, 0.5]), [2, 4, 1, 1, 6, 1])
    assert result.success and result.standard_errors.isfinite().all()


def test_a_softmax_with_a_free_shift_and_sure_samples_is_a_success():
    inputs = torch.cat([torch.randn(60, 2), 50 * torch.eye(2)]).double()
    labels = torch.cat([(inputs[:60] + torch.randn(60, 2)).argmax(1), torch.arange(2)])
    loss = lambda w: torch.nn.functional.nll_loss((inputs @ w).softmax(1).log(), labels)
    assert minimize(loss, torch.zeros(2, 2).double()).success


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_logistic_regression_with_a_repeated_feature_is_a_success(dtype):
    inputs = torch.randn(300, 2, dtype=dtype)[:, [0, 1, 1]]
    signs = (5 * inputs[:, 0] + torch.randn(300)).sign()
    loss = lambda w: torch.nn.functional.softplus(-signs * (inputs @ w)).mean()
    assert minimize(loss, torch.zeros(3, dtype=dtype)).success


@both
@pytest.mark.filterwarnings("ignore:The data do not determine")
def test_a_peak_whose_height_is_held_at_zero_is_a_success(solve):
    residuals = lambda x: gaussian([x[0], x[1], 0.5]) + 1 + TIMES
    result = solve(residuals, [1, 4], bounds=(tensor([0, 3]), tensor([9, 7])))
    assert result.success and result.x[0] == 0
