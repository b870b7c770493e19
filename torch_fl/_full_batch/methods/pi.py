"""FL-PI: an approximate inverse of the Gram matrix, and an integral that makes up for it."""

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

from ..step.box import step_solver
from ..step.infeasibility import detect_windup
from ..step.optimizer import FLOptimizer, is_paused
from ..step.subproblem import Subproblem

_CG_RIDGE = 0.01  # keeps the multipliers' change bounded where rows depend on each other
_MAX_HALVINGS = 10


class FLPI(FLOptimizer):
    """For many constraints. Each step asks h to change by −(`gain` h + Σ `integral_gain` h).

    For the objective f and the constraints h, whose Jacobian is J, and with F ≈ (η JJᵀ)⁻¹:

        I⁺ = I + κᵢ h
        λ  = F (κₚ h + I⁺ − η J∇f),  clipped at 0 for inequalities
        x⁺ = x − η (∇f + Jᵀλ)

    This is the approximated FL-PI of appendix B.2, with κₚ = ηKp and κᵢ = η²Ki, in Zhang,
    Raghunathan, Shamma and Li, *Constrained Optimization From a Control Perspective via Feedback
    Linearization* (2025). The paper has no rule for inequalities. Here, what the clipping cuts
    off is fed back into the integral I, so that it does not wind up.

    Args:
        lr: η.
        gain: κₚ.
        integral_gain: κᵢ.
        inverse: F. "diagonal" and "cg" never form the m × m Gram matrix; "exact" solves with it.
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
        defaults = {
            "lr": lr,
            "gain": gain,
            "integral_gain": integral_gain,
            "inverse": inverse,
            "cg_iterations": cg_iterations,
            "bounds": bounds,
        }
        super().__init__(params, defaults, **options)

    def _check_gram_size(self, evaluation: Evaluation, space: Space) -> None:
        if self._setting("inverse") == "exact":
            super()._check_gram_size(evaluation, space)

    def _update(self, point: Point, state: dict[str, Any], closure: Closure | None) -> Outcome:
        space = point.space
        layout = point.layout
        groups = self.param_groups
        subproblem = Subproblem.at(point, space.box(groups))
        if is_paused(groups):
            return subproblem.paused_outcome()

        lr = space.setting(groups, "lr")
        integral_gain = self._setting("integral_gain")
        integral = self._run.history.recall(layout, "integral") * point.observed
        integral += integral_gain * point.values
        demand = point.gain(self._setting("gain")) * point.values + integral

        # The slack is what clipping λ cuts off, in the units of h.
        slack: Array
        inverse = self._setting("inverse")
        if inverse == "exact":
            step = step_solver(subproblem, Diagonal(lr))(demand)
            multipliers = step.multipliers
            slack = -point.jacobian.times(step.direction) - demand
            unmet = step.shortfall != 0
        elif inverse == "cg":
            iterations = self._setting("cg_iterations")
            multipliers, slack = _solve_by_cg(subproblem, lr, demand, layout, iterations)
            unmet = detect_windup(point, multipliers, state)
        else:
            multipliers, slack = _solve_by_diagonal(subproblem, lr, demand, layout)
            unmet = detect_windup(point, multipliers, state)

        if integral_gain:
            # Anti-windup: the slack raises an inactive constraint's integral, but never past 0.
            integral = np.minimum(integral + slack, np.maximum(integral, 0))

        gradient = subproblem.gradient_at(multipliers)
        stationarity = subproblem.stationarity(gradient)
        space.descend(gradient, groups)
        return Outcome(multipliers, stationarity, unmet, kept={"integral": integral})


def _solve_by_diagonal(
    subproblem: Subproblem, lr: Tensor, demand: Array, layout: Layout
) -> tuple[Array, Array]:
    """Return the multipliers and the slack for F = diag(G)⁻¹, the paper's equation (23)."""
    jacobian = subproblem.jacobian
    gram_diagonal = jacobian.gram_diagonal(lr)
    objective_gradient = subproblem.gradient_at(np.zeros(len(demand)))
    right_side = demand - jacobian.times(lr * objective_gradient)
    unclipped = np.divide(
        right_side, gram_diagonal, out=np.zeros(len(demand)), where=gram_diagonal > 0
    )
    multipliers = layout.project(unclipped)
    return multipliers, gram_diagonal * multipliers - right_side


def _solve_by_cg(
    subproblem: Subproblem, lr: Tensor, demand: Array, layout: Layout, iterations: int
) -> tuple[Array, Array]:
    """Return the multipliers and the slack from conjugate gradients, which start at λ⁻."""
    jacobian = subproblem.jacobian
    last_multipliers = subproblem.last_multipliers
    count = len(demand)
    zeros = torch.zeros_like(subproblem.gradient)

    def gram_times(vector: Array) -> Array:
        return jacobian.times(lr * jacobian.add_transposed(zeros, vector))

    # Solve G (λ − λ⁻) = residual for the multipliers that are free to change, on unit rows.
    residual = demand - jacobian.times(lr * subproblem.gradient)
    row_norms = np.sqrt(jacobian.gram_diagonal(lr))
    is_free = (layout.equality | (last_multipliers > 0) | (residual > 0)) & (row_norms > 0)
    scale = np.divide(1, row_norms, out=np.zeros(count), where=is_free)

    def scaled_gram_times(vector: Array) -> Array:
        return scale * gram_times(scale * vector) + _CG_RIDGE * vector

    operator = LinearOperator((count, count), scaled_gram_times, dtype=float)
    solution, _ = cg(operator, scale * residual, rtol=1e-10, maxiter=iterations)
    full_change = scale * solution

    # Clipping can spoil a long change, so halve it until the dual objective does not rise.
    for length in 0.5 ** np.arange(_MAX_HALVINGS):
        multipliers = layout.project(last_multipliers + length * full_change)
        change = multipliers - last_multipliers
        gram_change = gram_times(change)
        if change @ gram_change <= 2 * change @ residual:
            break

    is_active = layout.equality | (multipliers > 0)
    slack = np.where(is_active, 0, np.maximum(gram_change - residual, 0))
    return multipliers, slack
