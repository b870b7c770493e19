"""The whole FL step on all the data: the loss falls along the bounds while the violations shrink.

With the loss's gradient g, the entries' values h and gradients J, and an inverse Hessian H:

    d = −H (g + Jᵀλ), where λ is the least for which J d ≤ −κ h.

An entry's gain κ is 1, unless that would take the step further than the gradients can be trusted.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse
from torch import Tensor

from torch_fl._core.qp.multipliers import MultiplierProblem
from torch_fl._core.types import Array

from .curvature import InverseHessian
from .linearization import Linearization, whole_rows
from .point import AuditedPoint, Selection
from .search import RepairSearch, check_finite

_STEPS = 100
_HISTORY = 10  # pairs of vectors for the inverse Hessian
_HALVINGS = 6  # of a step, before its direction is given up
_FAILURES = 3  # directions in a row that may be given up
_WINDOW = 5  # steps over which progress is measured
# Levels of the progress over that window, as shares of the loss.
_CONVERGED = 0.03  # less than this leaves little to gain
_PRECISE_TOLERANCE = 1e-4  # less than this ends the descent
_ROUGH_TOLERANCE = 1e-3  # the same for a model that can memorize
_COST_TOLERANCE = 0.05  # as a share of what the bounds have cost, if that is more
_COLLAPSED_SCALE = 1e-10  # of the first inverse Hessian; bounds that no step meets drive it to 0
_ARRIVED = 0.1  # the share of a constraint's first violation within which its bound is near
_MOST_DISTANCE = 5  # from the old weights, as a multiple of the distance on arrival
_TINY = 1e-150  # a squared length whose inverse is still safe to multiply
_DAMPING = 1e-4  # so that nearly dependent rows do no harm
_INWARD = 0.02  # of the distance to the bounds, so that many steps end inside
_SLOPE_CHANGE = 2  # the most by which one step may change a slope's estimate, either way
_FORGETTING = 0.5  # of the evidence for a slope, in each step


class DescentSettings(NamedTuple):
    """The scales that a descent starts with."""

    scale: float  # a first guess of the inverse Hessian
    radius: float  # of the first trust region

    can_memorize: bool  # whether a long descent would fit the samples, and harm the model


class DescentStep(NamedTuple):
    """A direction, and all that judges the points along it. Its arrays run through the rows."""

    chosen: Selection
    direction: Tensor
    gradient: Tensor  # of the Lagrangian
    multipliers: Array
    allowed: Array  # the excess that a gain below 1 leaves
    penalty: Array  # of the augmented Lagrangian: the loss's curvature as the row's value moves


class Move(NamedTuple):
    """The last step that was taken, from which the next one learns the curvature."""

    step: Tensor
    gradient: Tensor  # of the Lagrangian before it
    weights: sparse.csr_array  # of the entries' gradients in that


class Slopes:
    """How far each measured value moves for a unit move of its stand-in, by least squares."""

    def __init__(self, size: int) -> None:
        self.values = np.ones(size)
        self._evidence = np.zeros(size)

    def learn(self, here: AuditedPoint, there: AuditedPoint) -> None:
        smooth = np.nan_to_num(there.smooth_change(here))
        measured = np.nan_to_num(there.excess - here.excess)
        self._evidence = _FORGETTING * self._evidence + smooth**2
        correction = smooth * (measured - self.values * smooth) / self._evidence.clip(1e-300)
        corrected = self.values + correction
        self.values = corrected.clip(self.values / _SLOPE_CHANGE, self.values * _SLOPE_CHANGE)


class Descent:
    """Lowers the loss from one point, and ends near the bounds, on either side.

    Attributes:
        here: the last point.
        has_converged: whether more steps would gain little there.
        cost_bound: the first violations times the last multipliers. On a convex problem, the bounds
            cost no more than that.
    """

    def __init__(
        self, search: RepairSearch, start: AuditedPoint, settings: DescentSettings
    ) -> None:
        self.here = start
        self.has_converged = False
        self.cost_bound = 0.0
        self._search = search
        self._settings = settings
        self._radius = settings.radius
        # Each entry may have weights of its own, which the whole radius would throw far off.
        violated = int(np.count_nonzero(start.outside))
        self._entry_radius = settings.radius / math.sqrt(max(violated, 1))
        history = min(_HISTORY, whole_rows(search.metric) // 4)
        self._hessian = InverseHessian(search.metric.space, settings.scale, history)
        self._slopes = Slopes(len(start.excess))
        self._distance = 0.0  # to the bounds, lately
        self._last: Move | None = None
        self._arrival = math.inf  # the distance from the old weights at which the bounds were near

    @property
    def loss_size(self) -> float:
        """The unit of progress. A loss may be near 0 by chance, and then its change stands in."""
        return max(abs(self.here.loss), abs(self.here.loss - self._search.start.loss))

    def run(self) -> None:
        """Step until the loss has converged, or more steps would be useless or harmful."""
        gains: list[float] = []  # of the merit, in each step that was taken
        failures = 0
        for _ in range(_STEPS):
            step = self._step()
            there, gain = self._searched(step)
            if not failures:  # or else the curvature has been forgotten
                first_violations = abs(step.chosen.matrix) @ self._search.start.outside
                self.cost_bound = float(np.abs(step.multipliers) @ first_violations)
            if there is self.here:
                # At a minimum the step promises nothing. At a kink, earlier steps have led there.
                predicted_gain = -self._search.metric.space.dot(step.gradient, step.direction)
                is_flat = not failures and predicted_gain <= _CONVERGED * self.loss_size
                self.has_converged |= is_flat or len(gains) >= _WINDOW
                failures += 1
                if failures == _FAILURES:
                    return
                continue
            if self._hessian.scale < _COLLAPSED_SCALE * self._settings.scale:
                return
            failures = 0
            gains.append(gain)
            self.here = there
            recent_gain = sum(gains[-_WINDOW:]) if len(gains) >= _WINDOW else math.inf
            self.has_converged = recent_gain <= _CONVERGED * self.loss_size
            if self._is_memorizing():
                self.has_converged = True
                return
            if recent_gain <= self._negligible_gain() or self._has_enough(step):
                return

    def _negligible_gain(self) -> float:
        """Return the gain that is not worth a few more passes. It grows with the cost."""
        cost = self.here.loss - self._search.start.loss
        tolerance = _ROUGH_TOLERANCE if self._settings.can_memorize else _PRECISE_TOLERANCE
        least = tolerance * self.loss_size
        return min(max(_COST_TOLERANCE * cost, least), 10 * least)

    def _is_memorizing(self) -> bool:
        """Return whether the steps have gone on from repairing the model to memorizing the data.

        A repair turns the move that the bounds have forced. Memorizing makes it ever longer.
        """
        start = self._search.start
        distance = self._search.length(self._search.between(start, self.here))
        worst = np.zeros(len(start.audit.pools))
        np.maximum.at(worst, start.constraint_numbers, start.outside)
        limits = np.where(worst > 0, _ARRIVED * worst, np.inf)[start.constraint_numbers]
        if self._arrival == math.inf and np.all(self.here.outside <= limits):
            self._arrival = distance
        return self._settings.can_memorize and distance > _MOST_DISTANCE * self._arrival

    def _has_enough(self, step: DescentStep) -> bool:
        """Return whether the loss is back where it began, or will be once the bounds are met."""
        if not self._settings.can_memorize:
            return False
        enough = self._search.start.loss
        best = self._search.best
        if best is not None and best.loss <= enough:
            return True
        outside = abs(step.chosen.matrix) @ self.here.outside
        cost_to_come = outside @ (np.abs(step.multipliers) + step.penalty * outside)
        return self.here.loss + 2 * cost_to_come <= enough

    def _step(self) -> DescentStep:
        """Linearize here, and solve for the multipliers and the direction."""
        search = self._search
        chosen = search.begin_step(self.here)
        if self._last is not None:
            chosen = chosen.with_cut(self._last.weights, self.here.excess)
        linear = self._linearized(chosen)
        count = len(chosen.excess)

        lengths = np.sqrt(linear.gram.diagonal()[:count].clip(0))
        root_sizes = np.sqrt(np.diff(chosen.matrix.indptr))  # of each row's number of entries
        radius = np.minimum(self._radius, self._entry_radius * root_sizes)
        removed = np.minimum(chosen.outside, radius * lengths)  # κ h
        allowed = np.sign(chosen.excess) * (chosen.outside - removed)
        distance = np.max(removed / np.where(lengths > 0, lengths * root_sizes, np.inf))
        self._entry_radius = max(self._entry_radius, 2 * distance)
        self._distance = max(distance, self._distance / 2)
        room = np.where(chosen.equality, 0, _INWARD * self._distance * lengths)

        gram = self._hessian.gram(linear)
        check_finite(gram)
        coupling = gram[:count, :count]
        drift = gram[:count, -1]  # what the loss's own step takes off each row
        diagonal = coupling.diagonal().clip(0)
        penalty = 1 / np.where(diagonal > _TINY, diagonal, np.inf)
        damped = coupling + _DAMPING * np.diag(diagonal)
        problem = MultiplierProblem(damped, chosen.equality, search.metric.space.eps)
        wanted = chosen.excess - allowed + room
        multipliers = problem.solve(drift - wanted, chosen.outside > 0).multipliers

        weights = np.zeros(len(gram))
        weights[:count] = multipliers
        weights[-1] = 1
        gradient = linear.combined(weights)
        direction = -self._hessian.times(gradient)
        return DescentStep(chosen, direction, gradient, multipliers, allowed, penalty)

    def _linearized(self, chosen: Selection) -> Linearization:
        """Take the gradients here, and learn from how the last step changed the Lagrangian's."""
        search = self._search
        rows = self._sloped(chosen)
        if self._last is not None:
            rows = sparse.vstack([rows, self._last.weights], "csr")
        linear = Linearization(
            search.passes, search.metric, self.here, rows, len(chosen.singles), with_loss=True
        )
        check_finite(linear.gram)
        if self._last is not None:
            weights = np.zeros(len(linear.gram))
            weights[-2:] = 1  # the last step's Lagrangian: its weighted entries, and the loss
            is_free = search.metric.roots > 0
            change = (linear.combined(weights) - self._last.gradient) * is_free
            self._hessian.learn(self._last.step, change)
        if not linear.is_whole:
            self._hessian.forget()
        return linear

    def _sloped(self, chosen: Selection) -> sparse.csr_array:
        """Return the map from the stand-ins' changes to those expected of the rows."""
        return sparse.csr_array(chosen.matrix @ sparse.diags_array(self._slopes.values))

    def _searched(self, step: DescentStep) -> tuple[AuditedPoint, float]:
        """Return the first point along the step that lowers the merit, and by how much."""
        search = self._search
        here = self.here
        rows = self._sloped(step.chosen)
        others = _penalty_of_the_others(step, here)
        before = _merit(step, here.loss, step.chosen.excess) + float(others @ here.outside**2) / 2
        # Nothing is gained by leaving for a higher loss than is known inside.
        ceiling = math.inf if search.best is None else max(search.best.loss, here.loss)
        length = search.length(step.direction)
        share = min(1, 2 * self._radius / length) if length else 0
        for halvings in range(_HALVINGS if share else 0):
            there = search.tried(here, share * step.direction)
            # A count jumps, and need not follow its stand-in. The next step sees what is left.
            smooth_excess = step.chosen.excess + rows @ there.smooth_change(here)
            after = _merit(step, there.loss, smooth_excess)
            after += float(others @ there.outside**2) / 2
            if after < before and there.is_finite and there.loss <= ceiling:
                self._radius = share * length * (1 if halvings else 2)
                weights = sparse.csr_array(step.multipliers[None]) @ rows
                self._last = Move(search.between(here, there), step.gradient, weights)
                self._slopes.learn(here, there)
                return there, before - after
            share /= 2
        self._last = None
        self._hessian.forget()
        self._hessian.scale /= 4
        self._radius /= 4
        return here, 0.0


def _penalty_of_the_others(step: DescentStep, here: AuditedPoint) -> Array:
    """Return a penalty for each entry with no row of its own: the least in its constraint."""
    singles = step.chosen.singles
    penalty = step.penalty[: len(singles)]
    least = np.full(len(here.audit.pools), np.inf)
    np.minimum.at(least, here.constraint_numbers[singles], np.where(penalty > 0, penalty, np.inf))
    others = np.nan_to_num(least, posinf=0)[here.constraint_numbers]
    others[singles] = 0
    return others


def _merit(step: DescentStep, loss: float, excess: Array) -> float:
    """Return the augmented Lagrangian, which is about the loss that would be left at the bounds."""
    if not math.isfinite(loss):
        return math.inf
    excess = np.nan_to_num(excess) - step.allowed
    # An inequality that is further inside than this has no effect.
    floor = -step.multipliers / np.where(step.penalty > 0, step.penalty, np.inf)
    excess = np.where(step.chosen.equality, excess, np.maximum(excess, floor))
    return loss + float(excess @ (step.multipliers + step.penalty * excess / 2))
