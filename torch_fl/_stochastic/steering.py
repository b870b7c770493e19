"""One update of FLAdam's multipliers, from the window of steps since the last."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from torch import Tensor

from .._solve.jacobian import Jacobian
from .._solve.multipliers import MultiplierProblem
from .._step.point import Point
from .._types import Array
from .average import RowAverage
from .moments import Moments
from .tracker import Tracker

_RELAXATION = 0.3  # ρ: the share of the way to the FL step's multipliers, for each step
_LONG_STEP = 0.01  # an lr at which a network soon leaves the linear range of its rows
_RIDGE = 0.01
_LARGEST_CHANGE = 0.3  # of JᵀΔλ for each step, relative to a typical gradient
_CEILING = 300  # of a constraint's force, relative to the objective's


class Steering:
    def __init__(
        self, point: Point, state: dict[str, Any], groups: Sequence[dict[str, Any]]
    ) -> None:
        self._point, self._state, self._settings = point, state, groups[0]
        self._lr = max(float(group["lr"]) for group in groups)
        self._span = state["time"] - state.get("steered_at", 0)
        state["steered_at"] = state["time"]
        state["peak_lr"] = max(state.get("peak_lr", 0.0), self._lr)

    def run(self, multipliers: Array, moments: Moments, average: RowAverage) -> Array:
        point, state = self._point, self._state
        if not average.is_aligned:
            average.align(point)
            state.update(gram=None, fall=None, unmet=None)
        is_first = state["rows"] is point.rows
        if is_first:
            average.absorb(point)
        energies, tracker = average.energies(), Tracker(state, point.layout, self._span)
        self._match_second_moment(moments, force=float(multipliers**2 @ energies))
        jacobian = Jacobian(state["rows"], point.layout.mix, point.space)
        velocity = None
        if self._lr:
            metric, size = moments.metric(self._lr)
            self._refresh_gram(jacobian, metric, size)
            velocity = moments.velocity_(metric, self._lr)
            fall = self._fall(jacobian.times(velocity))
            moved = self._solve(multipliers, tracker, fall, size)
            # The first rows share their batch, and so their noise, with the gradient.
            multipliers = self._capped(multipliers if state["time"] == 1 else moved, energies)
        if len(point.row_ids) and not is_first:  # for that reason, these only count from now on
            average.absorb(point)
            state.update(gram=None, fall=None if velocity is None else jacobian.times(velocity))
        return multipliers

    def _solve(self, multipliers: Array, tracker: Tracker, fall: Array, size: float) -> Array:
        """λ = argmin ½ ΔλᵀGΔλ − ρ Δλᵀ(K h − J T ∇L), within a trust region."""
        point, state = self._point, self._state
        gram = state["gram"]
        speed, gain = np.sqrt(gram.diagonal()), point.gain(self._settings["gain"])
        stiffness = np.abs(multipliers) * speed / size
        demand = tracker.demand(fall, speed, stiffness, gain, self._lr, state["peak_lr"])
        state["unmet"] = tracker.unmet(speed, self._lr)

        free = tracker.seen & (speed > 0)
        if not free.all():
            gram = gram * np.outer(free, free)
        pace = (1 - (1 - _RELAXATION) ** self._span) * size
        pace *= min(max(0.75 * _LONG_STEP / self._lr, 0.75), 1)  # or the loop would oscillate
        linear = -(pace * demand + gram @ multipliers) * free
        wanted = MultiplierProblem(gram, point.layout.equality).solve(linear, multipliers != 0)[0]
        change = (wanted - multipliers) * free
        length = math.sqrt(max(change @ gram @ change, 0)) / size
        if length > (radius := _LARGEST_CHANGE * math.sqrt(self._span) * tracker.boost.max()):
            tracker.owe((1 - radius / length) * (gram @ change) / pace, speed)
            change *= radius / length
        return multipliers + change

    def _refresh_gram(self, jacobian: Jacobian, metric: Tensor, size: float) -> None:
        """The stored matrix is G times `size`, which stays put as the gradients grow or shrink."""
        state, time = self._state, self._state["time"]
        if state["gram"] is None or time - state["gram_time"] > min(time / 4, 40):
            gram = jacobian.gram(metric, dtype=jacobian.space.dtype) * size
            gram[np.diag_indices_from(gram)] *= 1 + _RIDGE
            state["gram"], state["gram_time"] = gram, time

    def _fall(self, now: Array) -> Array:
        """J T ∇L over the window, recovered from J T m at its two ends."""
        before, self._state["fall"] = self._state["fall"], now
        kept = self._settings["betas"][0] ** self._span
        return now if before is None else (now - kept * before) / (1 - kept)

    def _capped(self, multipliers: Array, energies: Array) -> Array:
        """Far above the objective's own gradient, a larger force no longer changes Adam's step."""
        point, state = self._point, self._state
        pulls = [state.get("objective_pull", self._settings["eps"]), sum(point.extras)]
        if not point.weights.any():
            pulls.append(point.gradient_norm)
        state["objective_pull"] = pull = max(filter(math.isfinite, pulls))
        ceiling = _CEILING * pull / np.sqrt(np.where(energies > 0, energies, np.inf))
        state["at_ceiling"] = bool((np.abs(multipliers) > 0.9 * ceiling).any())
        return np.clip(multipliers, -ceiling, ceiling) if state["at_ceiling"] else multipliers

    def _match_second_moment(self, moments: Moments, force: float) -> None:
        """After λ overshoots, v would remember it for a thousand steps, and slow them all.

        So shrink v, as far as both the recent gradients and the fall in `force`, the multipliers'
        part of their squared length, bear out. Likewise let it keep up with a rising λ where its
        lag would make the steps long.
        """
        state, span = self._state, self._span
        energy = state.pop("energy") / span
        weight, remembered, remembered_force, recent = state.get("energies", (0.0, 0.0, 0.0, 0.0))
        weight = self._settings["betas"][1] ** span * weight + span
        remembered += (energy - remembered) * span / weight
        remembered_force += (force - remembered_force) * span / weight
        recent += (energy - recent) * max(1 - 0.9**span, span / weight)
        factor, surge = 1.0, max(1.0, _LONG_STEP / max(self._lr, 1e-30)) ** 2 * remembered
        if force > remembered_force > 0 and recent > surge > 0:
            factor = min(recent / surge, force / remembered_force)
        elif remembered_force > force and remembered > recent:
            explained = (remembered_force - force) / max(remembered, remembered_force)
            factor = max(recent / remembered, 1 - explained, 0.9**span)
        if factor != 1:
            moments.rescale(factor)
            remembered, remembered_force = remembered * factor, remembered_force * factor
        state["energies"] = [weight, remembered, remembered_force, recent]
