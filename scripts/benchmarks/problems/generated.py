"""Seeded small problems with known answers, over the axes on which a multiplier law can fail.

Each is built around its answer x = 0 and multipliers that make it a KKT point. Functions take
points with leading batch dimensions, so that a whole grid of peers runs at once.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy import ndarray as Array
from numpy.random import Generator

import torch_fl

Function = Callable[[Array], tuple[Array, Array]]  # x, to the values and their Jacobian


def _log_uniform(rng: Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def _rows(rng: Generator, m: int, n: int) -> Array:
    """Unit rows with a condition number of up to 100. Some may depend on the others."""
    rank = m if m < 3 or rng.random() < 0.75 else int(rng.integers(m // 2, m))
    left, right = (np.linalg.qr(rng.normal(size=(size, rank)))[0] for size in (m, n))
    rows = left * _log_uniform(rng, 1, 100) ** -np.linspace(0, 1, rank) @ right.T
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


def _linear(rng: Generator, m: int, n: int, length: float) -> Function:
    rows = _rows(rng, m, n)
    return lambda x: (x @ rows.T, rows)


def _curved(rng: Generator, m: int, n: int, length: float) -> Function:
    rows = _rows(rng, m, n)
    bends = rng.random((m, n)) * _log_uniform(rng, 0.3, 3) / (length * np.sqrt(n))
    return lambda x: (x @ rows.T + x**2 @ bends.T / 2, rows + bends * x[..., None, :])


def _ratio(rng: Generator, m: int, n: int, length: float) -> Function:
    above, below = _rows(rng, m, n), rng.normal(size=(m, n)) / (length * np.sqrt(n))

    def function(x: Array) -> tuple[Array, Array]:
        bend = np.tanh(x @ below.T)
        divisor = 1 + 0.8 * bend
        ratios = x @ above.T / divisor
        slopes = above - (0.8 * ratios * (1 - bend**2))[..., None] * below
        return ratios, slopes / divisor[..., None]

    return function


def _network(rng: Generator, m: int, n: int, length: float) -> Function:
    """The outputs of a 1-k-1 tanh network at nearby inputs."""
    inputs = (rng.normal() / 2 + np.linspace(-1, 1, m) * _log_uniform(rng, 0.2, 2))[:, None]
    answer = rng.normal(size=n)

    def outputs(x: Array) -> tuple[Array, Array]:
        first, bias, second = np.split((answer + x)[..., None, :], 3, axis=-1)
        hidden = np.tanh(inputs * first + bias)
        back = second * (1 - hidden**2)
        return (hidden * second).sum(-1), np.concatenate([back * inputs, back, hidden], -1)

    targets = outputs(np.zeros(n))[0]

    def function(x: Array) -> tuple[Array, Array]:
        values, jacobian = outputs(x)
        return values - targets, jacobian

    return function


def _mean_square(inner: Function) -> Function:
    """One constraint, whose gradient vanishes where it holds."""

    def function(x: Array) -> tuple[Array, Array]:
        values, jacobian = inner(x)
        slope = 2 * values[..., None, :] @ jacobian / values.shape[-1]
        return (values**2).mean(-1, keepdims=True), slope

    return function


FAMILIES = {
    "linear": _linear,
    "curved": _curved,
    "network": _network,
    "not convex": _linear,
    "vanishing": _linear,
    "ratio": _ratio,
}
TWISTS = ["free variables", "rare spikes", "short run"]  # each changes one thing in a problem


@dataclass
class Problem:
    seed: int
    family: str
    lr: float
    steps: int
    length: float  # the typical distance, in each variable, that matters
    start: Array
    hessian: Array
    slope: Array  # of the objective at the answer
    function: Function
    signs: Array
    slack: Array
    equality: Array
    scale: Array  # each constraint's change over `length`
    noise: float  # of a value, over a tenth of its scale; gradients get a like share
    observed: float  # the chance that a step sees a constraint
    units: Array  # of the objective, then of each constraint
    rarity: float = 0.0  # the chance of a spike, if that is what the noise is

    def objective(self, x: Array) -> tuple[Array, Array]:
        bend = x @ self.hessian
        return ((self.slope + bend / 2) * x).sum(-1), self.slope + bend

    def constraints(self, x: Array) -> tuple[Array, Array]:
        values, jacobian = self.function(x)
        return self.signs * values - self.slack, self.signs[:, None] * jacobian

    def batch(self, x: Array, rng: Generator) -> tuple[Array, Array, Array, Array]:
        """The objective's gradient, the values, their Jacobian, and which are observed."""
        gradient, (values, jacobian) = self.objective(x)[1], self.constraints(x)
        if self.noise:
            n, errors = len(self.slope), 0.1 * self.noise * self.scale * self._draws(rng)
            tilt, jitter = rng.normal(size=(2, n)) / np.sqrt(n)
            gradient = gradient + 0.3 * self.noise * np.linalg.norm(self.slope) * jitter
            # As on real batches, a value and its gradient err together.
            values = values + errors * (1 + (x @ tilt)[..., None] / (3 * self.length))
            jacobian = jacobian + np.outer(errors, tilt / (3 * self.length))
        return gradient, values, jacobian, rng.random(len(self.scale)) < self.observed

    def _draws(self, rng: Generator) -> Array:
        """With mean 0 and variance 1."""
        if not (chance := self.rarity):
            return rng.normal(size=len(self.scale))
        return ((rng.random(len(self.scale)) < chance) - chance) / np.sqrt(chance * (1 - chance))

    def miss(self, x: Array) -> Array:
        """The worst error over its tolerance: up to 1 is solved.

        A violation may be 1% of the scale, and x a tenth of `length` from the answer. Both may add
        three standard errors of a quarter of the run's observations. A network may have other
        answers, so it is held to the objective instead, within 5% of its change over `length`.
        """
        blur = 0.6 * self.noise / np.sqrt(self.steps * self.observed)
        values = self.constraints(x)[0]
        violation = (np.where(self.equality, np.abs(values), values) / self.scale).max(-1)
        if self.family == "vanishing":
            violation = np.sqrt(np.abs(violation)) / 3
        distance = np.sqrt((x**2).mean(-1)) / self.length
        if self.family == "network":
            distance = 2 * self.objective(x)[0] / (np.linalg.norm(self.slope) * self.length)
        return np.nan_to_num(
            np.maximum(violation / (0.01 + blur), distance / (0.1 + blur)), nan=np.inf
        )


def generate(seed: int, twist: str = "") -> Problem:
    rng = np.random.default_rng(seed)
    family = str(rng.choice(list(FAMILIES)))
    lr, steps = _log_uniform(rng, 1e-4, 3e-2), round(_log_uniform(rng, 200, 10_000))
    if twist == "short run":
        steps = round(_log_uniform(rng, 100, 300))
    if is_sparse := twist == "free variables":
        family = str(rng.choice(["linear", "curved"]))
    length = min(1.0, lr * steps / _log_uniform(rng, 15, 300))
    m = round(_log_uniform(rng, 5 if is_sparse else 1, 8 if family == "network" else 100))
    n = 24 if family == "network" else m + round(_log_uniform(rng, 1, 30)) - (m > 1)
    function = FAMILIES[family](rng, m, n, length)
    share_of_equalities = 1 if family in ("not convex", "vanishing") else rng.choice([0, 0.5, 1])
    equality = (rng.random(m) < share_of_equalities) | is_sparse
    active = equality | (rng.random(m) < 0.6) | (np.arange(m) == 0)

    rows = function(np.zeros(n))[1]
    scale = length * np.linalg.norm(rows, axis=1)
    multipliers = active * rng.uniform(0.2, 1, m) / scale
    if rng.random() < 0.5:  # the objective pulls as hard along the weak directions as the strong
        multipliers[active] = np.linalg.lstsq(rows[active].T, rng.normal(size=n), rcond=0.01)[0]
    free = round(0.8 * np.linalg.matrix_rank(rows)) * is_sparse  # the objective lacks so many
    if free:
        multipliers -= rows[:, :free] @ np.linalg.lstsq(rows[:, :free], multipliers, rcond=None)[0]
    slope = -multipliers @ rows
    slope /= np.sqrt((slope**2).mean())
    axes = np.linalg.qr(rng.normal(size=(n, n)))[0]
    curvatures = _log_uniform(rng, 1, 10) ** rng.random(n) * _log_uniform(rng, 0.3, 3) / length
    hessian = axes * curvatures @ axes.T
    slope[:free] = hessian[:free] = hessian[:, :free] = 0
    lowest = np.pad(-np.linalg.solve(hessian[free:, free:], slope[free:]), (free, 0))
    if family == "not convex":
        across = np.linalg.svd(rows)[2][: max(m // 4, 1)]
        hessian = hessian - 2 * curvatures.max() * across.T @ across

    signs, slack = np.where(multipliers < 0, -1.0, 1.0), ~active * rng.uniform(0.05, 1, m) * scale
    feasible = length * rng.normal(size=n)
    for _ in range(20):
        values, jacobian = function(feasible)
        excess = np.where(equality, values, signs * np.maximum(signs * values - slack, 0))
        feasible = feasible - np.linalg.lstsq(jacobian, excess, rcond=1e-6)[0] / 2
    start = [feasible, 3 * length * rng.normal(size=n), lowest][2 if free else rng.integers(3)]

    noise, observed = rng.choice([0, 0, 0.1, 0.5, 1.5]), rng.choice([1, 1, 1, 0.7, 0.3])
    if rarity := _log_uniform(rng, 0.01, 0.1) if twist == "rare spikes" else 0.0:
        noise = rng.choice([0.5, 1.5])
    if family == "vanishing":
        function, noise, m = _mean_square(function), 0, 1
        signs, slack, equality, scale = np.ones(1), np.zeros(1), equality[:1], scale[:1] ** 2
    units = 10 ** rng.uniform(-3, 3, size=2)[np.minimum(np.arange(m + 1), 1)]
    if rng.random() < 0.3:
        units[1:] *= 10 ** rng.uniform(-2, 2, m)
    return Problem(
        *(seed, family, lr, steps, length, start, hessian, slope, function, signs, slack),
        *(equality, scale, float(noise), float(observed), units, rarity),
    )


def learning_rates(problem: Problem) -> Array:
    return problem.lr * (1 + np.cos(np.pi * np.arange(problem.steps) / problem.steps)) / 2


def tuned_miss(problem: Problem) -> float:
    """The best of 28 augmented Lagrangians under Adam, which are given the natural units."""
    penalties, shares = np.array(list(product(np.logspace(-1, 5, 7), (0, 0.003, 0.03, 0.1)))).T
    penalties = penalties[:, None] * problem.length / problem.scale**2
    x = np.tile(problem.start, (len(shares), 1))
    mean, square, multipliers = 0 * x, 0 * x, 0 * penalties
    floor, rng = np.where(problem.equality, -np.inf, 0), np.random.default_rng(problem.seed)
    with np.errstate(all="ignore"):
        for step, lr in enumerate(learning_rates(problem), 1):
            gradient, values, jacobian, observed = problem.batch(x, rng)
            push = penalties * values * observed
            weights = np.maximum(multipliers + push, floor) * observed
            multipliers = np.maximum(multipliers + shares[:, None] * push, floor)
            gradient = gradient + (weights[:, None] @ jacobian)[:, 0]
            mean += 0.1 * (gradient - mean)
            square += 0.001 * (gradient**2 - square)
            x -= lr * mean / (1 - 0.9**step) / (np.sqrt(square / (1 - 0.999**step)) + 1e-8)
        return float(problem.miss(x).min())


class _Linear(torch.autograd.Function):
    """`torch_fl.linearized` without its checks, as this runs a million times."""

    @staticmethod
    def forward(ctx: Any, x: torch.Tensor, values: Array, jacobian: Array) -> torch.Tensor:
        ctx.jacobian = torch.from_numpy(jacobian)
        return torch.from_numpy(values)

    @staticmethod
    def backward(ctx: Any, weights: torch.Tensor) -> tuple[torch.Tensor, None, None]:
        return weights @ ctx.jacobian, None, None


class Result(NamedTuple):
    miss: float
    diverged: bool  # it ended ten times as far from the answer as the start, or as `length`
    warned: bool  # of infeasibility


def fl_adam(problem: Problem, probes: bool = True) -> Result:
    """FLAdam at its defaults, in the problem's own units and on the peers' batches."""
    x = torch.tensor(problem.start, requires_grad=True)
    optimizer = torch_fl.FLAdam([x], problem.lr, probes=probes)
    rng = np.random.default_rng(problem.seed)
    kinds = {"eq": problem.equality, "ineq": ~problem.equality}
    kinds, units = {kind: at for kind, at in kinds.items() if at.any()}, problem.units[1:]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for lr in learning_rates(problem):
            gradient, values, jacobian, observed = problem.batch(x.detach().numpy(), rng)
            constraints = {
                kind: torch_fl.Constraint(
                    _Linear.apply(x, (units * values)[at], (units[:, None] * jacobian)[at]),
                    observed=None if problem.observed == 1 else torch.from_numpy(observed[at]),
                )
                for kind, at in kinds.items()
            }
            optimizer.param_groups[0]["lr"] = float(lr)
            optimizer.zero_grad()
            optimizer.backward(x @ torch.from_numpy(problem.units[0] * gradient), **constraints)
            optimizer.step()
    end = x.detach().numpy()
    near = max(np.linalg.norm(problem.start), problem.length * np.sqrt(len(end)))
    warned = any("Infeasible" in str(warning.message) for warning in caught)
    return Result(float(problem.miss(end)), not np.linalg.norm(end) < 10 * near, warned)
