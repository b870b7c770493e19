"""How near a point is to a minimum: in the user's units, and in its own."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from torch import Tensor

from torch_fl._core.types import Array

from .problem import Problem
from .units import BAND, LocalScales


class Gaps(NamedTuple):
    violation: float
    absolute: float  # the KKT gap
    relative: float  # the same, with each part over the size of its terms
    relative_violation: float
    is_rounding: bool  # whether no step could show an improvement


def gaps(
    problem: Problem,
    scales: LocalScales,
    multipliers: Array,
    least_objective: float,
    residual: Callable[[Tensor, Tensor], Tensor],
) -> Gaps:
    """`least_objective` lets a function that only tends to its infimum count as flat at last."""
    sample, (lengths, objective, constraints) = scales.sample, scales.units
    x, layout, gradient = sample.x, sample.layout, residual(sample.x, scales.gradient)
    room = x - problem.upper, x - problem.lower
    violations = layout.violations(sample.values)
    slackness = abs(float((multipliers * sample.values)[~layout.equality].sum()))
    violation = float(violations.max(initial=0))
    absolute = max(float(gradient.clamp(*room).double().norm()), violation, slackness)

    objective = max(objective, least_objective)
    forces = scales.forces.maximum(max(objective / BAND, least_objective) / lengths)
    moves = (gradient / forces * lengths).clamp(*room)  # about what Newton's method would do
    stationarity = max(float((moves / lengths).abs().max()), slackness / objective)
    relative_violation = float((violations / constraints).max(initial=0))
    noise = problem.eps * float(abs(sample.objective) + np.abs(multipliers) @ constraints)
    promise = max(float((moves * gradient).max()), slackness)
    is_flat = stationarity <= 100 * problem.eps or promise <= 10 * noise
    is_rounding = is_flat and relative_violation <= 100 * problem.eps
    relative = max(stationarity, relative_violation)
    return Gaps(violation, absolute, relative, relative_violation, is_rounding)
