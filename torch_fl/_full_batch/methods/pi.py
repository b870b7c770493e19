"""FL-PI: an approximate inverse of the Gram matrix, and an integral that makes up for it."""

from functools import partial
from typing import Any, Literal, Unpack

import numpy as np
import torch
from scipy.sparse.linalg import LinearOperator, cg
from torch import Tensor
from torch.optim.optimizer import ParamsT

from torch_fl._core.constraints.evaluation import Evaluation
from torch_fl._core.constraints.layout import Layout
from torch_fl._core.optimizer.base import Options
from torch_fl._core.optimizer.point import Outcome, Point
from torch_fl._core.parameters.space import Space
from torch_fl._core.qp.metric import Diagonal
from torch_fl._core.types import Array, Bounds, Closure

from ..step import standstill
from ..step.box import solver
from ..step.optimizer import FLOptimizer
from ..step.subproblem import Model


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
        defaults: dict[str, Any] = {"lr": lr, "gain": gain, "integral_gain": integral_gain}
        defaults |= {"inverse": inverse, "cg_iterations": cg_iterations, "bounds": bounds}
        super().__init__(params, defaults, **options)

    def _check_gram_size(self, evaluation: Evaluation, space: Space) -> None:
        if self._setting("inverse") == "exact":
            super()._check_gram_size(evaluation, space)

    def _update(self, point: Point, state: dict[str, Any], closure: Closure | None) -> Outcome:
        space, layout, groups = point.space, point.layout, self.param_groups
        model, lr = Model.at(point, space.box(groups)), space.setting(groups, "lr")
        if self._is_paused():
            return Outcome(point.weights, model.stationarity(model.gradient))
        integral = self._run.history.recall(layout, "integral") * point.observed
        integral += self._setting("integral_gain") * point.values
        demand = point.gain(self._setting("gain")) * point.values + integral

        clipped: Array
        if (inverse := self._setting("inverse")) == "exact":
            step = solver(model, Diagonal(lr))(demand)
            multipliers, unmet = step.multipliers, step.shortfall != 0
            clipped = -point.jacobian.times(step.direction) - demand
        else:
            iterations = self._setting("cg_iterations")
            invert = partial(_by_cg, iterations=iterations) if inverse == "cg" else _by_diagonal
            multipliers, clipped = invert(model, lr, demand, layout)
            unmet = standstill.unmet(point, multipliers, state)
        if self._setting("integral_gain"):
            # Keeps an inactive constraint's integral from winding up, but never past 0.
            integral = np.minimum(integral + clipped, np.maximum(integral, 0))

        residual = model.residual(multipliers)
        stationarity = model.stationarity(residual)
        space.descend(residual, groups)
        return Outcome(multipliers, stationarity, unmet, kept={"integral": integral})


def _by_diagonal(model: Model, lr: Tensor, demand: Array, layout: Layout) -> tuple[Array, Array]:
    """λ = diag(G)⁻¹ (demand − J T ∇f) clipped at 0, and the clipped amount in the units of h."""
    squares, zeros = model.jacobian.gram_diagonal(lr), np.zeros(len(demand))
    needed = demand - model.jacobian.times(lr * model.residual(zeros))
    multipliers = layout.project(np.divide(needed, squares, out=zeros, where=squares > 0))
    return multipliers, squares * multipliers - needed


def _by_cg(
    model: Model, lr: Tensor, demand: Array, layout: Layout, iterations: int
) -> tuple[Array, Array]:
    """The same from conjugate gradients on the rows that are free to move, from the last λ."""
    jacobian, origin = model.jacobian, torch.zeros_like(model.gradient)

    def gram_times(v: Array) -> Array:
        return jacobian.times(lr * jacobian.add_transposed(origin, v))

    missed, lengths = (
        demand - jacobian.times(lr * model.gradient),
        np.sqrt(jacobian.gram_diagonal(lr)),
    )
    free = (layout.equality | (model.weights > 0) | (missed > 0)) & (lengths > 0)
    unit = np.divide(1, lengths, out=np.zeros(len(demand)), where=free)
    # The ridge keeps the change bounded where rows depend on each other.
    operator = LinearOperator(
        (len(unit),) * 2, lambda v: unit * gram_times(unit * v) + 0.01 * v, dtype=float
    )
    change = unit * cg(operator, unit * missed, rtol=1e-10, maxiter=iterations)[0]
    for length in 0.5 ** np.arange(10):  # clipping can spoil a long step
        multipliers = layout.project(model.weights + length * change)
        taken = multipliers - model.weights
        if taken @ (effect := gram_times(taken)) <= 2 * taken @ missed:
            break
    return multipliers, np.where(
        layout.equality | (multipliers > 0), 0, np.maximum(effect - missed, 0)
    )
