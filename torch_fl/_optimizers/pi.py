"""FL-PI: an approximate inverse of the Gram matrix, and an integral that makes up for it."""

from typing import Any, Literal

import numpy as np
import torch
from scipy.sparse.linalg import LinearOperator, cg
from torch import Tensor
from torch.optim.optimizer import ParamsT
from typing_extensions import Unpack

from .. import _drift
from .._base import FLOptimizer, Options
from .._bounded import solver
from .._evaluation import Evaluation
from .._metric import Diagonal
from .._point import Outcome, Point
from .._subproblem import Model
from .._types import Array, Bounds, Closure


class FLPI(FLOptimizer):
    """For many constraints. Each step asks h to change by −(`gain` h + Σ `integral_gain` h).

    Args:
        inverse: "diagonal" and "cg" never form the m × m Gram matrix; "exact" solves with it.
        cg_iterations: conjugate-gradient iterations a step, from the last multipliers.
        bounds: `(lower, upper)` for the parameters themselves.
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float,
        gain: float,
        integral_gain: float,
        inverse: Literal["diagonal", "cg", "exact"] = "diagonal",
        *,
        cg_iterations: int = 10,
        bounds: Bounds = None,
        **options: Unpack[Options],
    ) -> None:
        defaults = {"lr": lr, "gain": gain, "integral_gain": integral_gain, "inverse": inverse}
        defaults |= {"cg_iterations": cg_iterations, "bounds": bounds}
        super().__init__(params, defaults, **options)

    def _check_gram_size(self, evaluation: Evaluation) -> None:
        if self._setting("inverse") == "exact":
            super()._check_gram_size(evaluation)

    def _update(self, point: Point, state: dict[str, Any], closure: Closure | None) -> Outcome:
        space, layout, groups = point.space, point.layout, self.param_groups
        model, lr = Model.at(point, space.box(groups)), space.setting(groups, "lr")
        if self._is_paused():
            return Outcome(point.weights, model.stationarity(model.gradient))
        integral = self._run.memory.recall(layout, "integral") * point.observed
        integral += self._setting("integral_gain") * point.values
        demand = point.gain(self._setting("gain")) * point.values + integral

        if self._setting("inverse") == "exact":
            step = solver(model, Diagonal(lr))(demand)
            multipliers, unmet = step.multipliers, step.shortfall != 0
            clipped = -point.jacobian.times(step.direction) - demand
        else:
            multipliers, clipped = self._approximate(model, lr, demand, point)
            unmet = _drift.unmet(point, multipliers, state)
        if self._setting("integral_gain"):
            integral += clipped  # or it would wind up while a constraint is inactive

        residual = model.residual(multipliers)
        stationarity = model.stationarity(residual)
        space.descend(residual, groups)
        return Outcome(multipliers, stationarity, unmet, kept={"integral": integral})

    def _approximate(
        self, model: Model, lr: Tensor, demand: Array, point: Point
    ) -> tuple[Array, Array]:
        """λ = F (demand − J T ∇f) clipped at 0, and the clipped amount in the units of h."""
        jacobian, zeros = model.jacobian, np.zeros(len(demand))
        squares = jacobian.gram_diagonal(lr)
        inverse = np.divide(1, squares, out=zeros.copy(), where=squares > 0)
        if self._setting("inverse") == "diagonal":
            wanted = inverse * (demand - jacobian.times(lr * model.residual(zeros)))
        else:
            missed = demand - jacobian.times(lr * model.gradient)
            free = model.equality | (model.weights > 0) | (missed > 0)
            unit, origin = np.sqrt(inverse) * free, torch.zeros_like(model.gradient)

            def unit_gram(v: Array) -> Array:
                # The ridge keeps the change bounded where rows depend on each other.
                return unit * jacobian.times(lr * jacobian.add_transposed(origin, unit * v)) + 0.01 * v

            operator = LinearOperator((len(unit),) * 2, unit_gram, dtype=float)
            change, _ = cg(operator, unit * missed, rtol=1e-10, maxiter=self._setting("cg_iterations"))
            wanted = model.weights + np.where(free, unit * change, inverse * missed)
        multipliers = point.layout.project(wanted)
        return multipliers, np.where(squares > 0, squares * (multipliers - wanted), -demand)
