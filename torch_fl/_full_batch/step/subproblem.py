"""The FL step: the best move in a metric that lowers each linearized constraint by its demand."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_fl._core.optimizer.point import Point
from torch_fl._core.parameters.bounds import Box
from torch_fl._core.qp.jacobian import Jacobian
from torch_fl._core.qp.metric import Metric
from torch_fl._core.qp.multipliers import MultiplierProblem
from torch_fl._core.types import Array, Mask


class Model(NamedTuple):
    """The problem, linearized at one point."""

    jacobian: Jacobian
    gradient: Tensor  # ∇f + Jᵀ weights
    weights: Array
    equality: Mask
    room: Box | None = None  # how far each variable may move, down and up
    ridge: Array | float = 0.0  # added to G's diagonal: lets each constraint give way
    tilt: Tensor | None = None  # added to the gradient for the step, but not for the report

    @classmethod
    def at(cls, point: Point, box: Box | None) -> Model:
        room = None
        if box is not None:
            x = point.space.position()
            room = box[0] - x, box[1] - x
        return cls(
            point.jacobian, point.space.gradient(), point.weights, point.layout.equality, room
        )

    def residual(self, multipliers: Array) -> Tensor:
        """The Lagrangian's gradient at other multipliers."""
        return self.jacobian.add_transposed(self.gradient, multipliers - self.weights)

    def tilted(self, gradient: Tensor) -> Tensor:
        return gradient if self.tilt is None else gradient + self.tilt

    def stationarity(self, residual: Tensor) -> float:
        """Its norm, less what pushes against a bound."""
        if self.room is not None:
            residual = residual.clamp(-self.room[1], -self.room[0])
        return self.jacobian.space.norm([residual])


@dataclass
class Step:
    multipliers: Array
    shortfall: Array  # the part of each demand that no move can meet
    residual: Tensor  # ∇f + Jᵀλ
    squares: Array  # the diagonal of G
    make_direction: Callable[[], Tensor]

    @classmethod
    def standstill(cls, model: Model) -> Step:
        zeros = np.zeros(len(model.weights))
        return cls(model.weights, zeros, model.gradient, zeros, lambda: 0 * model.gradient)

    @cached_property
    def direction(self) -> Tensor:
        return self.make_direction()


Solver = Callable[[Array], Step]


def unbounded(model: Model, metric: Metric, firm: Mask | None = None) -> Solver:
    """Form the Gram matrix once, and return the step as a function of the demands."""
    space = model.jacobian.space
    if not len(model.weights):
        none, force = np.zeros(0), model.tilted(model.gradient)
        return lambda _: Step(none, none, model.gradient, none, lambda: -metric.apply(force))
    joint = metric.gram(model.jacobian, model.tilted(model.gradient))
    gram, drift = joint[:-1, :-1], joint[:-1, -1]
    drift = drift - gram @ model.weights  # J T ∇f
    gram[np.diag_indices_from(gram)] += model.ridge
    problem = MultiplierProblem(gram, model.equality, space.eps, firm)
    rounding = _rounding(model, metric, joint[-1, -1], problem.lengths)

    def solve(demand: Array) -> Step:
        multipliers, shortfall = problem.solve(drift - demand, model.weights != 0, rounding)
        residual = model.residual(multipliers)

        def direction() -> Tensor:
            return metric.apply(model.tilted(residual)).neg_()

        return Step(multipliers, shortfall, residual, gram.diagonal(), direction)

    return solve


def _rounding(model: Model, metric: Metric, slope: float, lengths: Array) -> Callable[[], float]:
    """How far rounding alone can set dependent constraints at odds, as a length in T⁻¹."""

    def estimate() -> float:
        space = model.jacobian.space
        ones = torch.ones_like(model.gradient)
        typical = space.dot(ones, metric.apply(ones)) / space.dot(ones, ones)
        position = (1 + space.norm(space.params)) / np.sqrt(max(typical, 1e-300))
        return 30 * space.eps * (position + np.sqrt(abs(slope)) + lengths @ np.abs(model.weights))

    return estimate
