"""Functions that broadcast by mistake or leave autograd are refused, and their look-alikes pass."""

import math

import numpy as np
import pandas as pd
import pytest
import scipy.special
import torch

from tests.shared.support import close, tensor, variable
from torch_fl import FLGaussNewton, least_squares, linearized, minimize, share_bound

TIMES = torch.linspace(0.1, 3, 20, dtype=torch.float64)
READINGS = 2 * TIMES + 1 + 0.05 * torch.sin(37 * TIMES)
COLUMN = READINGS[:, None]
SLOPE_AND_OFFSET = np.polyfit(TIMES, READINGS, 1)


def by_minimize(residuals, start, **options):
    return minimize(lambda x: (residuals(x) ** 2).sum(), start, **options)


both = pytest.mark.parametrize("solve", [least_squares, by_minimize])


def line(x):
    return x[0] * TIMES + x[1]


CROSSED = {
    "a column of data": lambda x: line(x) - COLUMN,
    "a column of predictions": lambda x: line(x)[:, None] - READINGS,
    "a row": lambda x: COLUMN - line(x)[None],
    "flattened": lambda x: (line(x) - COLUMN).flatten(),
    "weighted": lambda x: (line(x) - COLUMN) / (1 + TIMES),
    "a column of weights": lambda x: (line(x) - READINGS) / (1 + TIMES[:, None]),
    "a ratio": lambda x: line(x) / COLUMN - 1,
    "with a penalty": lambda x: torch.cat([(line(x) - COLUMN).flatten(), x]),
    "inside the model": lambda x: x[0] * TIMES[:, None] + x[1] * TIMES**2 - READINGS,
    "two outputs": lambda x: torch.stack([line(x), -line(x)], 1) - COLUMN.expand(-1, 2)[:, None],
    "absolute": lambda x: (line(x) - COLUMN).abs(),
    "a ratio's logarithm": lambda x: (line(x) / COLUMN).log(),
}


@both
@pytest.mark.parametrize("case", CROSSED)
def test_readings_that_meet_every_prediction_are_refused(solve, case):
    with pytest.raises(ValueError, match="broadcast to .*same shape"):
        solve(CROSSED[case], [1, 1])


@pytest.mark.parametrize(
    "loss",
    [
        lambda x: torch.nn.functional.mse_loss(line(x), COLUMN),
        lambda x: torch.nn.functional.l1_loss(line(x), COLUMN),
        lambda x: (line(x) - COLUMN).norm(),
        lambda x: (line(x) - COLUMN).square().log1p().mean(),
        lambda x: (line(x) - COLUMN).square().mean().sqrt() + x @ x,
        lambda x: torch.nn.functional.softplus(-COLUMN.sign() * line(x)).mean(),
        lambda x: (line(x).exp() - COLUMN * line(x)).sum(),
    ],
)
@pytest.mark.filterwarnings("ignore:Using a target size")
def test_other_losses_on_crossed_shapes_are_refused(loss):
    with pytest.raises(ValueError, match="broadcast to"):
        minimize(loss, [1, 1])


@pytest.mark.parametrize("case", ["a column of data", "a column of predictions", "flattened"])
def test_your_own_loop_refuses_crossed_shapes_and_changes_nothing(case):
    x = variable([1, 1])
    with pytest.raises(ValueError, match="broadcast to"):
        FLGaussNewton([x]).backward(CROSSED[case](x))
    assert x.grad is None


@both
@pytest.mark.parametrize(
    "residuals",
    [
        lambda x: line(x) - READINGS.expand(20, 20),  # repeated readings
        lambda x: x[0] * TIMES + x[1] * (COLUMN**0) - READINGS.expand(20, 20),  # a surface
    ],
)
def test_square_tables_that_are_meant_pass(solve, residuals):
    close(solve(residuals, [1, 1]).x, SLOPE_AND_OFFSET, 1e-5)


@both
def test_all_pairs_pass_once_they_are_spelled_out(solve):
    result = solve(lambda x: torch.sub(*torch.broadcast_tensors(line(x), COLUMN)), [1, 1])
    close(result.x, [0, READINGS.mean()], 1e-5)


@both
def test_a_kernel_and_distances_between_the_variables_pass(solve):
    centres = tensor([0, 1, 3])
    kernel = lambda x: torch.exp(-((x[:, None] - centres) ** 2)).sum(0)
    assert solve(lambda x: kernel(x) - kernel(centres + 0.1), centres).fun < 1e-10
    gaps = lambda x: x[:, None] - x
    pinned = lambda x: torch.cat([(gaps(x) - gaps(centres)).flatten(), x[:1]])
    close(solve(pinned, [1, 1, 1]).x, centres, 1e-5)


LEAVING = {
    "math": math.sqrt,
    "float": lambda c: float(c) ** 0.5,
    "item": lambda c: c.item() ** 0.5,
    "detach": lambda c: c.detach().sqrt(),
    "a new tensor": lambda c: torch.tensor([c.tolist()], dtype=c.dtype).sqrt(),
    "numpy": lambda c: float(np.sqrt(c.detach().numpy())),
    "scipy.special": lambda c: float(scipy.special.erf(c.item())),
}


@both
@pytest.mark.parametrize("case", LEAVING)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.filterwarnings("ignore:Converting a tensor")
def test_a_term_that_leaves_autograd_is_refused(solve, case, dtype):
    times = TIMES.to(dtype)
    residuals = lambda x: x[0] + (x[1] + LEAVING[case](x[1])) * times - READINGS.to(dtype)
    with pytest.raises(ValueError, match="does not match .* entry 1 of x.*linearized"):
        solve(residuals, torch.ones(2, dtype=dtype))


@both
def test_a_lost_term_that_is_zero_at_the_start_is_refused(solve):
    with pytest.raises(ValueError, match="does not match"):
        solve(lambda x: line(x) + x[1].item() ** 3 * TIMES**2 / 9 - READINGS, [0, 0], max_iter=20)


def test_a_lost_term_beside_a_far_larger_parameter_gives_no_error_bars():
    residuals = lambda x: x[0] + (x[1] + x[1].item()) * TIMES - READINGS - 1e7
    with pytest.raises(ValueError, match="entry 1 of x"):
        least_squares(residuals, [1e7, 1])


def test_a_constraint_that_leaves_autograd_is_refused():
    with pytest.raises(ValueError, match="derivative of the constraints"):
        minimize(lambda x: x @ x, [1, 1], eq=lambda x: x[0] + x[1].item() - 1)


@both
@pytest.mark.parametrize(
    "residuals",
    [
        lambda x: np.exp(x[0]) * TIMES - READINGS,
        lambda x: x[0] * TIMES.numpy() - READINGS.numpy(),
        lambda x: TIMES.numpy() * x[0] - READINGS.numpy(),
        lambda x: x[0] * pd.Series(TIMES) - pd.Series(READINGS),
        lambda x: pd.Series(TIMES) * x[0] - pd.Series(READINGS),
        lambda x: line(x) - pd.Series(READINGS),
        lambda x: scipy.special.erf(line(x)) - READINGS,
        lambda x: np.polyval(x, TIMES.numpy()) - READINGS.numpy(),
        lambda x: np.array([x[0] - 1, x[1] - 2]),
        lambda x: line(x).detach().numpy() - READINGS.numpy(),
        lambda x: torch.tensor([x[0].item() - 1, x[1].item() - 2]),
    ],
)
def test_functions_in_numpy_or_pandas_get_a_remedy(solve, residuals):
    with pytest.raises((TypeError, ValueError), match="with torch operations"):
        solve(residuals, [1, 1])


def test_an_error_of_the_users_own_is_left_as_it_is():
    with pytest.raises(RuntimeError, match="must match the size"):
        least_squares(lambda x: x - READINGS, [1, 1])


def test_a_stand_in_for_a_measured_constraint_is_not_checked():
    few_above = lambda x: share_bound(line(x) - READINGS, at_most=0.9)
    result = by_minimize(lambda x: line(x) - READINGS, [1, 1], ineq=few_above)
    close(result.x, SLOPE_AND_OFFSET, 1e-5)


def branched(x):
    return line(x) - READINGS if x[0].item() > -100 else line(x)


def from_numpy(x):
    design = np.stack([TIMES, np.ones(20)], 1)
    return linearized(x, design @ x.detach().numpy() - READINGS.numpy(), design)


@both
@pytest.mark.parametrize("residuals", [branched, from_numpy, lambda x: (line(x) - READINGS).abs()])
def test_right_derivatives_pass_however_they_are_made(solve, residuals):
    close(solve(residuals, [1, 1]).x, SLOPE_AND_OFFSET, 1e-5)
