"""Curves whose slope is infinite at a reading of zero, against SciPy's `curve_fit`."""

import pytest
import scipy.optimize
import torch

from tests.shared.support import close, tensor, variable
from torch_fl import FLGaussNewton, least_squares, minimize

TIMES = torch.linspace(0, 5, 30, dtype=torch.float64)
NOISE = 0.01 * torch.sin(37 * TIMES**2)
BASIS = torch.stack([TIMES, TIMES**2], 1)

CURVES = {
    "stretched": (lambda x: torch.exp(-((TIMES / x[0]) ** 0.7)), [2]),
    "Weibull": (lambda x: x[0] * torch.exp(-((TIMES / x[1]) ** x[2])), [2, 1.5, 0.6]),
    "diffusion": (lambda x: torch.sqrt(2 * x[0] * TIMES), [0.7]),
    "power law": (lambda x: x[0] * TIMES ** x[1], [2, 0.4]),
    "Hill": (lambda x: x[0] / (1 + (x[1] / TIMES) ** x[2]), [2, 1.5, 1.8]),
    "log-logistic": (lambda x: torch.sigmoid(x[0] * (TIMES.log() - x[1])), [2, 0.5]),
    "log-normal": (lambda x: torch.special.ndtr((TIMES / x[0]).log() / x[1]), [2, 0.5]),
    "Arrhenius": (lambda x: x[0] * torch.exp(-x[1] / TIMES), [2, 1.5]),
    "Richards": (lambda x: (1 - torch.exp(-x[0] * TIMES)) ** x[1], [0.6, 0.5]),
    "erfc": (lambda x: torch.erfc(1 / torch.sqrt(4 * x[0] * TIMES)), [0.7]),
    "a matrix": (lambda x: (BASIS @ x).sqrt(), [2, 0.5]),
    "masked": (lambda x: torch.where(TIMES > 0, x[0] * TIMES * (x[1] * TIMES).log(), 0), [2, 0.5]),
    "xlogy": (lambda x: x[0] * torch.xlogy(TIMES, x[1] * TIMES), [2, 0.5]),
    "a delay": (lambda x: x[0] * (TIMES - x[1]).clamp(min=0).sqrt(), [2, 1.1]),
}


def fitted(case):
    """Return the residuals, a start, and SciPy's solution with its errors."""
    curve, truth = CURVES[case]
    readings = curve(tensor(truth)) + NOISE
    on_arrays = lambda _, *x: curve(tensor(x)).numpy()
    x, covariance = scipy.optimize.curve_fit(on_arrays, TIMES, readings, truth, ftol=1e-14)
    start = 0.9 * tensor(truth)
    return lambda x: curve(x) - readings, start, x, covariance.diagonal() ** 0.5


@pytest.mark.parametrize("case", CURVES)
def test_least_squares(case):
    residuals, start, x, errors = fitted(case)
    result = least_squares(residuals, start)
    assert result.success
    close(result.x, x, 1e-5)
    close(result.standard_errors / tensor(errors), [1] * len(x), 1e-5)


@pytest.mark.parametrize("method", ["fl-quasi-newton", "fl-newton"])
@pytest.mark.parametrize("case", CURVES)
@pytest.mark.slow
def test_minimize(case, method):
    residuals, start, x, _ = fitted(case)
    result = minimize(lambda x: residuals(x).square().sum(), start, method=method)
    assert result.success
    close(result.x, x, 1e-4)


def test_a_distance_may_start_at_zero():
    beacons = tensor([[0, 0], [4, 0], [0, 3]])
    distances = lambda x: (x - beacons).square().sum(1).sqrt()
    result = least_squares(lambda x: distances(x) - distances(tensor([1, 1])), [0, 0])
    assert result.success
    close(result.x, [1, 1], 1e-8)


def test_your_own_loop():
    residuals, start, expected, _ = fitted("Weibull")
    x = variable(start.tolist())
    optimizer = FLGaussNewton([x])

    def closure():
        optimizer.zero_grad()
        optimizer.backward(residuals(x))

    for _ in range(20):
        optimizer.step(closure)
    close(x, expected, 1e-5)


@pytest.mark.parametrize("method", ["fl-quasi-newton", "fl-newton"])
def test_minimize_backs_away_from_an_infinite_slope_at_a_bound(method):
    loss = lambda x: (x.sqrt() - tensor([0.1, 2])).square().sum()
    result = minimize(loss, [5, 5], bounds=(0, None), method=method)
    assert result.success
    close(result.x, [0.01, 4], 1e-5)


def test_an_undefined_value_is_told_from_an_infinite_derivative():
    with pytest.raises(ValueError, match="1 of the residuals .* entry 0.*xlogy"):
        least_squares(lambda x: x * TIMES * TIMES.log(), [1])
    with pytest.raises(ValueError, match="derivative is NaN or inf"):
        least_squares(lambda x: x.sqrt() - TIMES, [0])
