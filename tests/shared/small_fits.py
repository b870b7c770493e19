"""Hock and Schittkowski's problems whose objective is a sum of squares."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

Terms = Callable[..., Sequence[Tensor]]
ROOT_2, INF = 2**0.5, float("inf")


class Fit(NamedTuple):
    """Each function takes the variables one by one. `least` is the published sum of squares."""

    start: Sequence[float]
    least: float
    residuals: Terms
    eq: Terms | None = None
    ineq: Terms | None = None
    bounds: tuple[Sequence[float], Sequence[float]] | None = None


def _quartic_chain(a: Tensor, b: Tensor, c: Tensor, d: Tensor, e: Tensor) -> list[Tensor]:
    return [a - b, c - 1, (d - 1) ** 2, (e - 1) ** 3]


def _rosenbrock(a: Tensor, b: Tensor) -> list[Tensor]:
    return [10 * (b - a**2), 1 - a]


HOCK_SCHITTKOWSKI = {
    1: Fit([-2, 1], 0, _rosenbrock, bounds=([-INF, -1.5], [INF, INF])),
    6: Fit([-1.2, 1], 0, lambda a, b: [1 - a], lambda a, b: [10 * (b - a**2)]),
    14: Fit(
        [2, 2],
        9 - 2.875 * 7**0.5,
        lambda a, b: [a - 2, b - 1],
        lambda a, b: [a - 2 * b + 1],
        lambda a, b: [a**2 / 4 + b**2 - 1],
    ),
    17: Fit(
        [-2, 1], 1, _rosenbrock, None, lambda a, b: [a - b**2, b - a**2], ([-0.5, -INF], [0.5, 1])
    ),
    18: Fit(
        [2, 2],
        5,
        lambda a, b: [a / 10, b],
        None,
        lambda a, b: [25 - a * b, 25 - a**2 - b**2],
        ([2, 0], [50, 50]),
    ),
    22: Fit([2, 2], 1, lambda a, b: [a - 2, b - 1], None, lambda a, b: [a + b - 2, a**2 - b]),
    23: Fit(
        [3, 1],
        2,
        lambda a, b: [a, b],
        None,
        lambda a, b: [1 - a - b, 1 - a**2 - b**2, 9 - 9 * a**2 - b**2, b - a**2, a - b**2],
        ([-50, -50], [50, 50]),
    ),
    26: Fit(
        [-2.6, 2, 2],
        0,
        lambda a, b, c: [a - b, (b - c) ** 2],
        lambda a, b, c: [(1 + b**2) * a + c**4 - 3],
    ),
    27: Fit(
        [2, 2, 2], 0.04, lambda a, b, c: [(a - 1) / 10, b - a**2], lambda a, b, c: [a + c**2 + 1]
    ),
    28: Fit([-4, 1, 1], 0, lambda a, b, c: [a + b, b + c], lambda a, b, c: [a + 2 * b + 3 * c - 1]),
    42: Fit(
        [1, 1, 1, 1],
        28 - 10 * ROOT_2,
        lambda a, b, c, d: [a - 1, b - 2, c - 3, d - 4],
        lambda a, b, c, d: [a - 2, c**2 + d**2 - 2],
    ),
    46: Fit(
        [ROOT_2 / 2, 1.75, 0.5, 2, 2],
        0,
        _quartic_chain,
        lambda a, b, c, d, e: [a**2 * d + torch.sin(d - e) - 1, b + c**4 * d**2 - 2],
    ),
    52: Fit(
        [2] * 5,
        1859 / 349,
        lambda a, b, c, d, e: [4 * a - b, b + c - 2, d - 1, e - 1],
        lambda a, b, c, d, e: [a + 3 * b, c + d - 2 * e, b - e],
    ),
    60: Fit(
        [2, 2, 2],
        0.03256820025,
        lambda a, b, c: [a - 1, a - b, (b - c) ** 2],
        lambda a, b, c: [a * (1 + b**2) + c**4 - 4 - 3 * ROOT_2],
        bounds=([-10] * 3, [10] * 3),
    ),
    65: Fit(
        [-5, 5, 0],
        0.9535288567,
        lambda a, b, c: [a - b, (a + b - 10) / 3, c - 5],
        None,
        lambda a, b, c: [a**2 + b**2 + c**2 - 48],
        ([-4.5, -4.5, -5], [4.5, 4.5, 5]),
    ),
    77: Fit(
        [2] * 5,
        0.24150513,
        lambda *x: [x[0] - 1, *_quartic_chain(*x)],
        lambda a, b, c, d, e: [
            a**2 * d + torch.sin(d - e) - 2 * ROOT_2,
            b + c**4 * d**2 - 8 - ROOT_2,
        ],
    ),
    79: Fit(
        [2] * 5,
        0.0787768209,
        lambda a, b, c, d, e: [a - 1, a - b, b - c, (c - d) ** 2, (d - e) ** 2],
        lambda a, b, c, d, e: [
            a + b**2 + c**3 - 2 - 3 * ROOT_2,
            b - c**2 + d + 2 - 2 * ROOT_2,
            a * e - 2,
        ],
    ),
}


def exact(model, times, start, answer, error=1e-6, dtype=torch.float64):
    """Readings without noise, so that the answer is known."""
    times = torch.linspace(*times, dtype=torch.float64)
    readings = model(torch.tensor(answer, dtype=torch.float64), times)
    residuals = lambda x: model(x, times.to(x)) - readings.to(x)
    return residuals, torch.tensor(start, dtype=dtype), answer, error


def rising(x, t):
    return x[0] * (1 - torch.exp(-x[1] * t))


def rational(x, t):
    return (x[0] + x[1] * t + x[2] * t**2) / (1 + x[3] * t + x[4] * t**2)


rise = exact(rising, (1, 10, 8), [1, 1], [200, 0.5])[0]
HARD = {
    "float32": exact(rising, (80, 760, 14), [500, 1e-4], [240, 5.5e-4], 1e-3, torch.float32),
    "Unix times": exact(
        lambda x, t: x[0] * t + x[1], (1.7e9, 1.7e9 + 5, 50), [1, 1], [1, 3 - 1.7e9], 1e-5
    ),
    "a bent valley": exact(
        lambda x, t: x[0] * torch.exp(x[1] / (t + x[2])),
        (50, 125, 16),
        [2, 4e5, 2.5e4],
        [0.0056, 6200, 345],
    ),
    "a ratio": exact(
        rational, (10, 400, 30), [2, -0.1, 3e-3, -1e-3, 1e-5], [1.7, -0.14, 2.6e-3, -1.7e-3, 2.2e-5]
    ),
    "a start near 0": exact(rising, (1, 10, 8), [1e-12, 1], [200, 0.5]),
}
