"""The line search of the Newton-type methods, and their way back to feasibility."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_fl._core.optimizer.point import Outcome, Point
from torch_fl._core.parameters.bounds import Box
from torch_fl._core.qp.metric import DENSE_UP_TO, Dense, Diagonal, LowRank
from torch_fl._core.types import Array, Mask

from .box import solver
from .give import Give, has_weak_rows
from .subproblem import Model, Solver, Step
from .trials import Attempt, Trial

_ARMIJO = 1e-4
_LONGEST = 10  # times the size of x: keeps a poor metric from leaving the region that it models
_SHORTEST = 1e-10
_FAR = 0.1  # times the size of x: a distance from the constraints


@dataclass
class Search:
    point: Point
    model: Model
    attempt: Attempt
    box: Box | None
    state: dict[str, Any]

    def __post_init__(self) -> None:
        self.x = self.point.space.position()
        self.give = Give(self.point, self.state)

    @property
    def violations(self) -> Array:
        """Of the constraints that are held exactly."""
        return self.point.layout.violations(self.point.values) * ~self.give.rows

    def run(self, metrics: list[Callable[[], Diagonal | Dense | LowRank]]) -> Outcome:
        """Step in the first metric that gives a descent, or else only reduce the violation."""
        point, state = self.point, self.state
        if np.linalg.norm(self.violations) > state.get("restore_to", np.inf):
            return self._restore()
        state.pop("restore_to", None)
        for metric in metrics:
            step, length = self._descend(metric())
            outcome = Outcome(step.multipliers, self.model.stationarity(step.residual))
            if length:
                stuck = length < 1e-3 and self._is_violated()
                state["short_steps"] = (state.get("short_steps", 0) + 1) * stuck
                if state["short_steps"] >= 5:
                    state["restore_to"] = 0.01 * float(np.linalg.norm(self.violations))
                left = point.layout.violations(point.values - step.shortfall).sum()
                at_least = left <= 1e-6 * self.violations.sum()
                return outcome._replace(unmet=(step.shortfall != 0) & at_least)
        if self.give.rows.any():
            self.give.adapt(point.values, 0.0, step.squares)
            point.space.assign(self.x)
            return outcome
        if self._is_violated():
            state["restore_to"] = 0.01 * float(np.linalg.norm(self.violations))
            return self._restore()
        point.space.assign(self.x)
        return outcome._replace(stalled=point.is_worth_a_step(step.residual, step.direction))

    def _descend(self, metric: Diagonal | Dense | LowRank) -> tuple[Step, float]:
        point, give = self.point, self.give
        solve = solver(self.model._replace(ridge=give.ridge), metric)
        step = solve(point.gain(1.0) * point.values)
        change, descent = self._slopes(step.direction)
        length = self._along(step, solve, change, descent)
        if length < 1 and not give.was_tried and (rows := self._rows_to_give_way(step)).any():
            give.begin(rows, step.squares)
            self.state.pop("penalized")
            return self._descend(metric)
        if length and give.rows.any():
            left = point.values + change
            gain = give.cost(point.values) - give.cost(left) - descent
            give.adapt(left, gain, step.squares)
        return step, length

    def _rows_to_give_way(self, step: Step) -> Mask:
        """The equalities, if they are nearly dependent and curved. Straight ones are no trouble."""
        point = self.point
        rows = point.layout.equality & (self._squared_slopes > 0)
        if not has_weak_rows(point, rows):
            return np.zeros_like(rows)
        reached = point.space.position()
        move = step.direction / max(1.0, float(step.direction.abs().max()))
        curvature = self._try(move).values - point.values - point.jacobian.times(move)
        point.space.assign(reached)
        is_straight = np.abs(curvature) <= point.eps**0.5 * np.sqrt(self._squared_slopes)
        return rows & ~is_straight[rows].all()

    def _slopes(self, direction: Tensor) -> tuple[Array, float]:
        """Of the constraints and of the objective, along it."""
        change = self.point.jacobian.times(direction)
        slope = self.point.space.dot(self.model.gradient, direction)
        return change, slope - float(self.point.weights @ change)

    def _along(self, step: Step, solve: Solver, change: Array, descent: float) -> float:
        """Backtrack on f + Σ μᵢ violationᵢ. Return the share of the step taken, or 0."""
        point, space, direction = self.point, self.point.space, step.direction
        penalties = self._penalties(step.multipliers) * ~self.give.rows
        is_astray, spared = self._astray(step.shortfall), (1 - point.gain(1.0)) * point.values

        def merit(trial: Trial) -> float:
            # A plunge is taken in stages, so that it can be told from an overflow.
            if not trial.is_finite() or trial.objective < -1e12 * (1 + abs(point.objective)):
                return np.inf
            violations = point.layout.violations(trial.values - step.shortfall)
            if is_astray(violations):
                return np.inf
            return (
                trial.objective
                + float(penalties @ violations)
                + self.give.cost(trial.values - spared)
            )

        start = merit(Trial(point.objective, point.values))
        slope = min(merit(Trial(point.objective + descent, point.values + change)) - start, 0)
        # Near a solution the decrease drowns in rounding, and the full step is the best guess.
        rounding = 10 * space.eps * (abs(start) + penalties @ self._noise)
        reach = float(direction.abs().max())
        if not 0 < reach < np.inf:
            return 0.0
        length = longest = min(1.0, _LONGEST * max(1.0, float(self.x.abs().max())) / reach)
        while length >= _SHORTEST * longest:
            enough = (
                start + _ARMIJO * length * slope + rounding * (length == 1 or -slope < rounding)
            )
            trial = self._try(length * direction)
            if (reached := merit(trial)) <= enough:
                return length
            # Second-order correction: the same step, with the curvature that it met taken off.
            linear = point.values + length * change
            if trial.is_finite() and (curvature := trial.values - linear).any():
                straightened = Trial(trial.objective + float(step.multipliers @ curvature), linear)
                if length == 1 or merit(straightened) <= enough:
                    bent = solve(point.gain(1.0) * point.values + curvature / length).direction
                    is_near = 0 < space.norm([bent - direction]) < space.norm([direction])
                    if is_near and merit(self._try(length * bent)) <= enough:
                        return length
            excess = reached - start - length * slope
            length *= (
                float(np.clip(-slope * length / (2 * excess), 0.1, 0.5))
                if 0 < excess < np.inf
                else 0.3
            )
        return 0.0

    def _astray(self, shortfall: Array) -> Callable[[Array], bool]:
        """Far outside, the merit may fall without limit, so steps may not lead farther out."""
        point, slopes = self.point, np.sqrt(self._squared_slopes) * ~self.give.rows
        weights = np.divide(1, slopes, out=np.zeros(len(slopes)), where=slopes > 0)
        distance = weights @ point.layout.violations(point.values - shortfall)
        is_far = distance > _FAR * max(1.0, float(self.x.abs().max()))
        return lambda violations: bool(is_far and weights @ violations > 1.01 * distance)

    def _penalties(self, multipliers: Array) -> Array:
        """Powell's rule: above each multiplier, and slow to fall."""
        names, sizes = self.point.layout.names, 1.01 * np.abs(multipliers)
        last = self.state["penalties"] if self.state.get("penalized") == names else sizes
        self.state["penalties"], self.state["penalized"] = (
            np.maximum(sizes, (last + sizes) / 2),
            names,
        )
        return self.state["penalties"]

    def _restore(self) -> Outcome:
        """A Levenberg-Marquardt step on the squared violations alone."""
        point, space, state = self.point, self.point.space, self.state
        zeros, size = np.zeros(point.layout.size), self.violations @ self.violations
        model = self.model._replace(gradient=torch.zeros_like(self.x), weights=zeros)
        metric: Dense | Diagonal = Diagonal(self.x.new_ones(()))
        if self.box is not None and space.size <= DENSE_UP_TO:
            metric = Dense(torch.eye(space.size, dtype=torch.float64, device=space.device))
        scale = self._squared_slopes[self.violations > 0].max()
        ridge = state.get("ridge", 1e-6 * scale) / 10
        outcome = Outcome(zeros, self.model.stationarity(self.model.residual(zeros)))
        for key in ("penalized", "short_steps"):
            state.pop(key, None)
        while 0 < ridge < 1e12 * scale:
            move = solver(model._replace(ridge=ridge), metric)(point.values).direction
            expected = point.layout.violations(point.values + point.jacobian.times(move))
            trial = self._try(move)
            if trial.is_finite():
                reached = point.layout.violations(trial.values)
                if size - reached @ reached > max(0.1 * (size - expected @ expected), 1e-9 * size):
                    state["ridge"] = max(ridge, 1e-12 * scale)
                    return outcome
            ridge *= 4
        state.pop("ridge", None)
        space.assign(self.x)
        return outcome._replace(unmet=self.violations > 0, stalled=True)

    def _try(self, move: Tensor) -> Trial:
        moved = self.x + move
        return self.attempt(moved if self.box is None else moved.clamp_(*self.box))

    @cached_property
    def _squared_slopes(self) -> Array:
        return self.point.jacobian.gram_diagonal(self.x.new_ones(()))

    @cached_property
    def _noise(self) -> Array:
        """The size of the terms behind each value, from which its rounding error follows."""
        return np.sqrt(self.point.jacobian.gram_diagonal(self.x.square()))

    def _is_violated(self) -> bool:
        return bool((self.violations > 1e3 * self.point.space.eps * (self._noise + 1)).any())
