"""The FL step inside the parameters' bounds.

Bounds cost no backward passes, and they hold even where the constraints cannot. Each kind of
metric has a solver that suits it.
"""

from dataclasses import replace
from functools import partial

import numpy as np
import torch
from scipy.linalg import block_diag
from scipy.optimize import brentq
from torch import Tensor

from torch_fl._core.devices import to_host
from torch_fl._core.parameters.bounds import Box
from torch_fl._core.qp.jacobian import Jacobian
from torch_fl._core.qp.metric import DENSE_UP_TO, Dense, Diagonal, LowRank
from torch_fl._core.qp.multipliers import MultiplierProblem
from torch_fl._core.types import Array

from .subproblem import FLStep, StepSolver, Subproblem, unbounded_solver

AnyMetric = Diagonal | Dense | LowRank

AT_BOUND = 1e-12  # the distance within which a variable counts as on its bound
_MAX_NEWTON_STEPS = 20
_MAX_ACTIVE_SETS = 10
_FALLBACK_RIDGE = 0.01  # as a share of G's diagonal


def step_solver(subproblem: Subproblem, metric: AnyMetric) -> StepSolver:
    """Return the function from a demand to the FL step, with or without bounds."""
    bounds = subproblem.step_bounds
    if bounds is None:
        return unbounded_solver(subproblem, metric)
    if isinstance(metric, Dense):
        return _solver_with_bounds_as_rows(subproblem, bounds, metric)
    if isinstance(metric, Diagonal):
        return partial(_solve_by_dual_newton, subproblem, bounds, metric)
    return partial(_solve_on_free_variables, subproblem, bounds, metric)


def clamped(x: Tensor, box: Box | None) -> Tensor:
    """Clamp `x` to the box in place, if there is a box, and return it."""
    if box is None:
        return x
    return x.clamp_(*box)


def _solver_with_bounds_as_rows(subproblem: Subproblem, bounds: Box, metric: Dense) -> StepSolver:
    """Return a solver for a dense metric, in which each finite bound is one more constraint.

    A dense metric means that there are few variables, and so few bounds.
    """
    lower, upper = map(to_host, bounds)
    with_upper = np.flatnonzero(upper < np.inf)
    # Two equal bounds make one equality, for which the upper bound's row stands.
    with_lower = np.flatnonzero((lower > -np.inf) & (lower < upper))

    # Bound i is the constraint signs[i] · d[variables[i]] ≤ distances[i].
    variables = np.concatenate([with_upper, with_lower])
    signs = np.repeat([1.0, -1.0], [len(with_upper), len(with_lower)])
    distances = np.concatenate([upper[with_upper], -lower[with_lower]])
    bound_count = len(variables)
    constraint_count = len(subproblem.last_multipliers)

    jacobian = subproblem.jacobian
    columns = torch.from_numpy(variables).to(subproblem.gradient.device)
    bound_rows = jacobian.rows.new_zeros(bound_count, len(lower))
    bound_rows.scatter_(1, columns[:, None], torch.from_numpy(signs).to(bound_rows)[:, None])
    bound_jacobian = Jacobian(bound_rows, None, jacobian.space)
    mix = None if jacobian.mix is None else block_diag(jacobian.mix, np.eye(bound_count))

    # Multipliers for the bounds that bind now start the active set, and keep the gradient small.
    outward_descent = -signs * to_host(subproblem.gradient)[variables]
    bound_multipliers = np.maximum(outward_descent, 0) * (distances <= AT_BOUND)

    constraint_ridge = np.broadcast_to(subproblem.ridge, constraint_count)
    extended = Subproblem(
        jacobian=Jacobian(torch.cat([jacobian.rows, bound_rows]), mix, jacobian.space),
        gradient=bound_jacobian.add_transposed(subproblem.gradient, bound_multipliers),
        last_multipliers=np.concatenate([subproblem.last_multipliers, bound_multipliers]),
        equality=np.concatenate([subproblem.equality, (lower == upper)[variables]]),
        ridge=np.concatenate([constraint_ridge, np.zeros(bound_count)]),
        gradient_shift=subproblem.gradient_shift,
    )
    is_bound = np.arange(constraint_count + bound_count) >= constraint_count
    solve_extended = unbounded_solver(extended, metric, firm=is_bound)

    def solve(demand: Array) -> FLStep:
        step = solve_extended(np.concatenate([demand, -distances]))
        direction = step.direction.clamp(*bounds)
        # Rounding would leave a variable just short of its active bound.
        is_active = step.multipliers[constraint_count:] != 0
        to_bounds = torch.from_numpy((signs * distances)[is_active]).to(direction)
        direction[variables[is_active]] = to_bounds
        multipliers = step.multipliers[:constraint_count]
        return FLStep(
            multipliers=multipliers,
            shortfall=step.shortfall[:constraint_count],
            gradient=subproblem.gradient_at(multipliers),
            gram_diagonal=step.gram_diagonal[:constraint_count],
            make_direction=lambda: direction,
        )

    return solve


def _solve_by_dual_newton(
    subproblem: Subproblem, bounds: Box, metric: Diagonal, demand: Array
) -> FLStep:
    """Return the step in a diagonal metric, by Newton's method on the dual function.

    For fixed multipliers the best direction is −T ∇L, clipped to the bounds. So the multipliers
    are the only unknowns.
    """
    jacobian = subproblem.jacobian
    space = jacobian.space
    equality = subproblem.equality
    ridge = subproblem.ridge

    gram_diagonal = jacobian.gram_diagonal(metric.diagonal)
    row_norms = np.sqrt(jacobian.gram_diagonal(subproblem.gradient.new_ones(())))
    rounding = 30 * space.eps * (1 + space.norm(space.params)) * row_norms
    tolerance = rounding + 1e-10 * np.abs(demand)

    multipliers = subproblem.last_multipliers
    for _ in range(_MAX_NEWTON_STEPS):
        unclipped = -metric.apply(subproblem.gradient_at(multipliers))
        direction = unclipped.clamp(*bounds)
        dual_gradient = jacobian.times(direction) + demand - ridge * multipliers
        is_active = equality | (multipliers > 0)
        kkt_error = np.where(is_active, np.abs(dual_gradient), dual_gradient)
        if (kkt_error <= tolerance)[gram_diagonal > 0].all():
            break

        # Only the variables that are not clipped give the dual function curvature.
        gram = jacobian.gram(metric.diagonal * (direction == unclipped))
        gram[np.diag_indices_from(gram)] += ridge + 1e-9 * gram_diagonal
        dual = MultiplierProblem(gram, equality)
        solution = dual.solve(-dual_gradient - gram @ multipliers, multipliers != 0)
        change = solution.multipliers - multipliers
        length = _dual_step_length(
            subproblem, bounds, metric, unclipped, demand - ridge * multipliers, change
        )
        multipliers = multipliers + length * change
    else:
        if space.size <= DENSE_UP_TO and not space.sharded:
            root = torch.diag(metric.diagonal.double().sqrt().expand(space.size))
            return _solver_with_bounds_as_rows(subproblem, bounds, Dense(root))(demand)
        if not np.any(ridge):
            # No direction inside the bounds meets the demand, so penalties take its place.
            fallback_ridge = _FALLBACK_RIDGE * gram_diagonal
            relaxed = subproblem._replace(ridge=fallback_ridge)
            step = _solve_by_dual_newton(relaxed, bounds, metric, demand)
            return replace(step, shortfall=step.shortfall + fallback_ridge * step.multipliers)

    # A constraint with no gradient falls short by its whole demand.
    shortfall = np.where(equality, demand, np.maximum(demand, 0)) * (gram_diagonal == 0)
    gradient = subproblem.gradient_at(multipliers)
    return FLStep(multipliers, shortfall, gradient, gram_diagonal, lambda: direction)


def _dual_step_length(
    subproblem: Subproblem,
    bounds: Box,
    metric: Diagonal,
    unclipped: Tensor,
    net_demand: Array,
    change: Array,
) -> float:
    """Return the share of a `change` in the multipliers at which the dual function peaks.

    Args:
        unclipped: −T ∇L before the change.
        net_demand: the demand less the ridge times the multipliers, before the change.
    """
    jacobian = subproblem.jacobian
    gradient_change = jacobian.add_transposed(torch.zeros_like(unclipped), change)
    direction_change = metric.apply(gradient_change)
    demand_slope = float(change @ net_demand)
    ridge_curvature = float(change @ (subproblem.ridge * change))

    def slope(length: float) -> float:
        direction = torch.add(unclipped, direction_change, alpha=-length).clamp_(*bounds)
        direction_slope = jacobian.space.dot(gradient_change, direction)
        return direction_slope + demand_slope - length * ridge_curvature

    if slope(1.0) < 0 < slope(0.0):
        return brentq(slope, 0, 1, xtol=1e-15, rtol=1e-4, disp=False)
    return 1.0


def _solve_on_free_variables(
    subproblem: Subproblem, bounds: Box, metric: LowRank, demand: Array
) -> FLStep:
    """Return the step in a limited-memory metric, as L-BFGS-B finds it.

    A step in the metric's diagonal part picks the active bounds. The whole metric then moves the
    other variables. If that gives no descent, the diagonal step stands.
    """
    jacobian = subproblem.jacobian
    lower, upper = bounds
    diagonal_step = _solve_by_dual_newton(subproblem, bounds, Diagonal(metric.diagonal), demand)
    attainable_demand = demand - diagonal_step.shortfall
    direction = diagonal_step.direction
    is_fixed = (direction == lower) | (direction == upper)

    for _ in range(_MAX_ACTIVE_SETS):
        fixed_part = direction * is_fixed
        reduced = subproblem._replace(
            gradient=subproblem.gradient + metric.coupling(fixed_part), step_bounds=None
        )
        solve = unbounded_solver(reduced, metric.restricted(~is_fixed))
        step = solve(attainable_demand + jacobian.times(fixed_part))
        if step.shortfall.any():
            break

        unclipped = fixed_part + step.direction
        direction = unclipped.clamp(lower, upper)
        if not torch.equal(direction, unclipped):
            is_fixed |= direction != unclipped
            continue

        gradient = subproblem.gradient_at(step.multipliers)
        if jacobian.space.dot(gradient, direction) >= 0:
            break
        return FLStep(
            multipliers=step.multipliers,
            shortfall=diagonal_step.shortfall,
            gradient=gradient,
            gram_diagonal=diagonal_step.gram_diagonal,
            make_direction=direction.clone,
        )
    return diagonal_step
