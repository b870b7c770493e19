"""The quadratic program behind the FL step, and its solution where there are no bounds.

    d = argmin ∇fᵀd + ½ dᵀT⁻¹d   subject to   J d ≤ −b, with equality on the rows of equalities

The demand b says by how much each constraint should fall. It is κh in the plain FL step. The
solver works on the dual, which has one variable for each constraint:

    λ = argmin ½ λᵀGλ + λᵀ(J T ∇f − b)   with λ ≥ 0 on the rows of inequalities
    d = −T (∇f + Jᵀλ)

At κ = 1 these are equations (15) and (14) of Zhang, Raghunathan, Shamma and Li, "Constrained
Optimization From a Control Perspective via Feedback Linearization" (2025).
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_fl._core.optimizer.point import Outcome, Point
from torch_fl._core.parameters.bounds import Box
from torch_fl._core.qp.jacobian import Jacobian
from torch_fl._core.qp.metric import Metric
from torch_fl._core.qp.multipliers import MultiplierProblem
from torch_fl._core.types import Array, Mask


class Subproblem(NamedTuple):
    """The user's problem, linearized at one point."""

    jacobian: Jacobian
    gradient: Tensor  # ∇f + Jᵀλ⁻, as `.grad` holds it
    last_multipliers: Array  # λ⁻
    equality: Mask  # which constraints are equalities
    step_bounds: Box | None = None  # the parameters' bounds, as bounds on d
    ridge: Array | float = 0.0  # added to G's diagonal, it turns a constraint into a penalty
    gradient_shift: Tensor | None = None  # enters the step, but not the report

    @classmethod
    def at(cls, point: Point, box: Box | None) -> Subproblem:
        """Return the subproblem at the current parameters, which `box` bounds."""
        step_bounds = None
        if box is not None:
            lower, upper = box
            x = point.space.position()
            step_bounds = (lower - x, upper - x)
        return cls(
            jacobian=point.jacobian,
            gradient=point.space.gradient(),
            last_multipliers=point.weights,
            equality=point.layout.equality,
            step_bounds=step_bounds,
        )

    def gradient_at(self, multipliers: Array) -> Tensor:
        """Return ∇f + Jᵀλ for these multipliers."""
        return self.jacobian.add_transposed(self.gradient, multipliers - self.last_multipliers)

    def shifted(self, gradient: Tensor) -> Tensor:
        """Return `gradient` plus `gradient_shift`."""
        if self.gradient_shift is None:
            return gradient
        return gradient + self.gradient_shift

    def stationarity(self, gradient: Tensor) -> float:
        """Return the norm of `gradient`, without the part that points across a bound."""
        if self.step_bounds is not None:
            lower, upper = self.step_bounds
            gradient = gradient.clamp(-upper, -lower)
        return self.jacobian.space.norm([gradient])

    def outcome(self, step: FLStep) -> Outcome:
        """Return what the optimizer reports for `step`."""
        unmet = step.shortfall != 0
        return Outcome(step.multipliers, self.stationarity(step.gradient), unmet)

    def paused_outcome(self) -> Outcome:
        """Return what the optimizer reports when it takes no step."""
        return Outcome(self.last_multipliers, self.stationarity(self.gradient))


@dataclass
class FLStep:
    """A subproblem's solution for one demand."""

    multipliers: Array  # λ
    shortfall: Array  # the part of each demand that no direction can meet
    gradient: Tensor  # ∇f + Jᵀλ
    gram_diagonal: Array
    make_direction: Callable[[], Tensor]

    @classmethod
    def zero(cls, subproblem: Subproblem) -> FLStep:
        """Return the step that changes neither the parameters nor the multipliers."""
        zeros = np.zeros(len(subproblem.last_multipliers))
        return cls(
            multipliers=subproblem.last_multipliers,
            shortfall=zeros,
            gradient=subproblem.gradient,
            gram_diagonal=zeros,
            make_direction=lambda: 0 * subproblem.gradient,
        )

    @cached_property
    def direction(self) -> Tensor:
        """The direction d. It is computed on first use, as some steps need only the gradient."""
        return self.make_direction()


StepSolver = Callable[[Array], FLStep]  # from the demand to the step


def unbounded_solver(
    subproblem: Subproblem, metric: Metric, firm: Mask | None = None
) -> StepSolver:
    """Form the Gram matrix once, and return a solver that ignores `step_bounds`.

    Args:
        firm: the constraints that must still hold if the constraints contradict each other.
    """
    last_multipliers = subproblem.last_multipliers
    if not len(last_multipliers):
        return _unconstrained_solver(subproblem, metric)

    # With ∇L as one more row under J, one product gives G, J T ∇L and ∇Lᵀ T ∇L.
    products = metric.gram(subproblem.jacobian, subproblem.shifted(subproblem.gradient))
    gram = products[:-1, :-1]
    drift = products[:-1, -1] - gram @ last_multipliers  # J T ∇f
    squared_gradient_norm = products[-1, -1]

    gram[np.diag_indices_from(gram)] += subproblem.ridge
    dual = MultiplierProblem(gram, subproblem.equality, subproblem.jacobian.space.eps, firm)

    def rounding() -> float:
        return _rounding_error(subproblem, metric, squared_gradient_norm, dual.lengths)

    def solve(demand: Array) -> FLStep:
        multipliers, shortfall = dual.solve(drift - demand, last_multipliers != 0, rounding)
        gradient = subproblem.gradient_at(multipliers)

        def make_direction() -> Tensor:
            return metric.apply(subproblem.shifted(gradient)).neg_()

        return FLStep(multipliers, shortfall, gradient, gram.diagonal(), make_direction)

    return solve


def _unconstrained_solver(subproblem: Subproblem, metric: Metric) -> StepSolver:
    """Return a solver whose direction is −T ∇f."""
    empty = np.zeros(0)

    def make_direction() -> Tensor:
        return -metric.apply(subproblem.shifted(subproblem.gradient))

    def solve(demand: Array) -> FLStep:
        return FLStep(empty, empty, subproblem.gradient, empty, make_direction)

    return solve


def _rounding_error(
    subproblem: Subproblem, metric: Metric, squared_gradient_norm: float, row_norms: Array
) -> float:
    """Return by how much rounding alone can make dependent constraints contradict each other.

    The result is a distance in the norm of T⁻¹. The gradient and the rows are measured in T.
    """
    space = subproblem.jacobian.space
    ones = torch.ones_like(subproblem.gradient)
    typical_eigenvalue = space.dot(ones, metric.apply(ones)) / space.dot(ones, ones)
    from_position = (1 + space.norm(space.params)) / np.sqrt(max(typical_eigenvalue, 1e-300))
    from_gradient = np.sqrt(abs(squared_gradient_norm))
    from_multipliers = row_norms @ np.abs(subproblem.last_multipliers)
    return 30 * space.eps * (from_position + from_gradient + from_multipliers)
