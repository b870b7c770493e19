"""The FL step inside a box. Bounds cost no autograd rows, and never give way."""

from dataclasses import replace

import numpy as np
import torch
from scipy.linalg import block_diag
from scipy.optimize import brentq
from torch import Tensor

from torch_fl._core.parameters.bounds import Box
from torch_fl._core.qp.jacobian import Jacobian
from torch_fl._core.qp.metric import DENSE_UP_TO, Dense, Diagonal, LowRank
from torch_fl._core.qp.multipliers import MultiplierProblem
from torch_fl._core.types import Array, to_host

from .subproblem import Model, Solver, Step, unbounded

_NEWTON_STEPS = 20


def solver(model: Model, metric: Diagonal | Dense | LowRank) -> Solver:
    """The step as a function of the demands, with or without a box."""
    room = model.room
    if room is None:
        return unbounded(model, metric)
    if isinstance(metric, Dense):
        return _with_bounds_as_rows(model, room, metric)
    if isinstance(metric, Diagonal):
        return lambda demand: _by_dual_newton(model, room, metric, demand)
    return lambda demand: _on_a_face(model, room, metric, demand)


def _with_bounds_as_rows(model: Model, room: Box, metric: Dense) -> Solver:
    """A dense metric means few variables, so each finite bound can be one more constraint."""
    lower, upper = map(to_host, room)
    above, below = (
        np.flatnonzero(upper < np.inf),
        np.flatnonzero((lower > -np.inf) & (lower < upper)),
    )
    which = np.concatenate([above, below])
    signs = np.repeat([1.0, -1.0], [len(above), len(below)])
    distance = np.concatenate([upper[above], -lower[below]])
    jacobian, m = model.jacobian, len(model.weights)
    index = torch.from_numpy(which).to(model.gradient.device)
    walls = jacobian.rows.new_zeros(len(which), len(lower))
    walls.scatter_(1, index[:, None], torch.from_numpy(signs).to(walls)[:, None])
    mix = None if jacobian.mix is None else block_diag(jacobian.mix, np.eye(len(which)))
    # Multipliers for the bounds that bind now start the active set, and keep the gradient small.
    touching = distance <= 1e-12
    guess = np.maximum(-signs * to_host(model.gradient)[which], 0) * touching
    joint = Model(
        Jacobian(torch.cat([jacobian.rows, walls]), mix, jacobian.space),
        Jacobian(walls, None, jacobian.space).add_transposed(model.gradient, guess),
        np.concatenate([model.weights, guess]),
        np.concatenate([model.equality, (lower == upper)[which]]),
        ridge=np.concatenate([np.broadcast_to(model.ridge, m), np.zeros(len(which))]),
        tilt=model.tilt,
    )
    solve_jointly = unbounded(joint, metric, firm=np.arange(m + len(which)) >= m)

    def solve(demand: Array) -> Step:
        step = solve_jointly(np.concatenate([demand, -distance]))
        direction = step.direction.clamp(*room)
        binding = step.multipliers[m:] != 0
        direction[which[binding]] = torch.from_numpy((signs * distance)[binding]).to(direction)
        multipliers = step.multipliers[:m]
        residual = model.residual(multipliers)
        return Step(multipliers, step.shortfall[:m], residual, step.squares[:m], lambda: direction)

    return solve


def _by_dual_newton(model: Model, room: Box, metric: Diagonal, demand: Array) -> Step:
    """For fixed multipliers the move is a clipped gradient step, so search for them alone."""
    jacobian, space, equality = model.jacobian, model.jacobian.space, model.equality
    squares = jacobian.gram_diagonal(metric.diagonal)
    multipliers = model.weights
    size = 1 + space.norm(space.params)
    rounding = 30 * space.eps * size * np.sqrt(jacobian.gram_diagonal(model.gradient.new_ones(())))

    def slope(
        t: float, start: Tensor, push: Tensor, shift: Tensor, at_0: float, bend: float
    ) -> float:
        """Of the dual function, along a change of the multipliers."""
        return space.dot(push, torch.add(start, shift, alpha=-t).clamp_(*room)) + at_0 - t * bend

    for _ in range(_NEWTON_STEPS):
        residual = model.residual(multipliers)
        free_move = -metric.apply(residual)
        move = free_move.clamp(*room)
        excess = jacobian.times(move) + demand - model.ridge * multipliers
        missed = np.where(equality | (multipliers > 0), np.abs(excess), excess)
        if (missed <= rounding + 1e-10 * np.abs(demand))[squares > 0].all():
            break
        gram = jacobian.gram(metric.diagonal * (move == free_move))
        gram[np.diag_indices_from(gram)] += model.ridge + 1e-9 * squares
        problem = MultiplierProblem(gram, equality)
        change = problem.solve(-excess - gram @ multipliers, multipliers != 0)[0] - multipliers
        offset = float(change @ (demand - model.ridge * multipliers))
        curvature = float(change @ (model.ridge * change))
        push = jacobian.add_transposed(torch.zeros_like(move), change)
        line = (free_move, push, metric.apply(push), offset, curvature)
        if slope(1.0, *line) < 0 < slope(0.0, *line):
            change *= brentq(slope, 0, 1, line, xtol=1e-15, rtol=1e-4, disp=False)
        multipliers = multipliers + change
    else:
        if space.size <= DENSE_UP_TO and not space.sharded:
            root = torch.diag(metric.diagonal.double().sqrt().expand(space.size))
            return _with_bounds_as_rows(model, room, Dense(root))(demand)
        if not np.any(model.ridge):  # the box leaves no way, so let the constraints give way
            step = _by_dual_newton(model._replace(ridge=0.01 * squares), room, metric, demand)
            return replace(step, shortfall=step.shortfall + 0.01 * squares * step.multipliers)
    shortfall = np.where(equality, demand, np.maximum(demand, 0)) * (squares == 0)
    return Step(multipliers, shortfall, model.residual(multipliers), squares, lambda: move)


def _on_a_face(model: Model, room: Box, metric: LowRank, demand: Array) -> Step:
    """As in L-BFGS-B: a diagonal step picks the binding bounds, then the metric moves the rest."""
    safe = _by_dual_newton(model, room, Diagonal(metric.diagonal), demand)
    move, demand = safe.direction, demand - safe.shortfall
    fixed = (move == room[0]) | (move == room[1])
    for _ in range(10):
        held = move * fixed
        face = model._replace(gradient=model.gradient + metric.coupling(held), room=None)
        step = unbounded(face, metric.restricted(~fixed))(demand + model.jacobian.times(held))
        if step.shortfall.any():
            break
        free_move = held + step.direction
        move = free_move.clamp(*room)
        if torch.equal(move, free_move):
            residual = model.residual(step.multipliers)
            if model.jacobian.space.dot(residual, move) >= 0:
                break
            return Step(step.multipliers, safe.shortfall, residual, safe.squares, move.clone)
        fixed |= move != free_move
    return safe
