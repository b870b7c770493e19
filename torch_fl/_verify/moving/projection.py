"""FL steps on all the data with no objective: each is the shortest that the gradients allow."""

import math

import numpy as np
from torch import Tensor

from torch_fl._core.qp.multipliers import MultiplierProblem

from .linearization import Linearization
from .point import AuditedPoint
from .search import RepairSearch, Stuck, check_finite

_STEPS = 100
_PATIENCE = 15  # steps without real progress
_INWARD = 0.05  # of the worst violation: a step that aimed at the bound would end on either side
_MOST_INWARD = 0.5  # that share doubles after each step with poor progress, up to this
_POOR_PROGRESS = 0.2  # a step is poor if it leaves this share of the least distance so far
_NO_PROGRESS = 0.9  # and idle if it leaves this share
_UPHILL = 3  # times the least distance so far, for each idle step
_MISJUDGED = 2**12  # how far off a stand-in's slope may be from the measured value's, either way
_DEEP = 0.25  # of the worst violation: a step that ends further inside is shortened
_FIRST_DAMPING = 1e-6
_TF32_ROUNDING = 2**-11


class Projection:
    """From one point to a near one that meets the goal.

    Args:
        is_near: whether a short step will do. Far outside, a gradient that has vanished would ask
            for an endless step, so a constraint's entries all take the unit of its steepest.
    """

    def __init__(self, search: RepairSearch, start: AuditedPoint, is_near: bool = False) -> None:
        self._search = search
        self._start = start
        self._metric = search.metric
        # The entries of one group share a unit: what a step of length 1 does to them.
        self._unit_groups = np.arange(len(start.excess)) if is_near else start.constraint_numbers
        self._units = np.zeros(self._unit_groups.max() + 1)
        self._least_distance = 0.0  # the least distance from the bounds so far, in those units
        self._worst_violation = 0.0  # the worst violation of an entry, likewise
        self._damping = _FIRST_DAMPING
        self._inward = _INWARD
        self._rounding = 100 * search.metric.space.eps * search.length(start.position)

    def run(self) -> AuditedPoint:
        """Return a point that meets the goal, or raise `Stuck`."""
        here = self._start
        idle = 0
        steps = 0
        while not here.met:
            if idle == _PATIENCE and self._turn_to_the_biases(here):
                idle = 0
            if idle == _PATIENCE or steps == _STEPS:
                raise Stuck(
                    f"after {steps} steps, {here.worst()}. The bounds may contradict each other, "
                    "or lie beyond this model's reach. Loosen them, or train under them first."
                )
            here = self._searched(here, self._direction(here), idle)
            steps += 1
            distance = self._distance(here)
            self._least_distance = self._least_distance or self._distance(self._start)
            # Counts move in jumps, so small steps can stall. Those that fail aim further inside.
            if distance >= _POOR_PROGRESS * self._least_distance:
                self._inward = min(2 * self._inward, _MOST_INWARD)
            if distance < _NO_PROGRESS * self._least_distance:
                self._least_distance = distance
                idle = 0
            else:
                idle += 1
        return here

    def _turn_to_the_biases(self, here: AuditedPoint) -> bool:
        """Let only the biases move from now on, if rounding may be all that is in the way.

        TF32 rounds a product's factors to ten bits, so the values jump as the weights move, by
        more than an equality's tolerance. A bias is added afterwards.
        """
        search = self._search
        is_near = self._distance(here) < _TF32_ROUNDING * search.length(here.position)
        if self._metric is not search.metric or not (is_near and here.equality.any()):
            return False
        self._metric = search.metric.of_the_biases() or search.metric
        self._damping = _FIRST_DAMPING
        return self._metric is not search.metric

    def _direction(self, here: AuditedPoint) -> Tensor:
        """Return the shortest step that takes the linearized entries a little inside."""
        search = self._search
        chosen = search.begin_step(here)
        linear = Linearization(
            search.passes, self._metric, here, chosen.matrix, len(chosen.singles)
        )
        check_finite(linear.gram)
        lengths = np.sqrt(linear.gram.diagonal().clip(0))
        is_outside = chosen.outside > 0
        if not lengths[is_outside].any():
            raise Stuck(
                f"{here.worst()}, and has no gradient. Give it a smooth stand-in that the "
                "trainable weights move, and pass the hard values as measured=."
            )
        groups = self._unit_groups[chosen.leaders]
        longest = np.zeros(len(self._units))
        np.maximum.at(longest, groups, lengths)
        self._units = np.where(self._units > 0, self._units, longest)
        units = longest[groups]
        worst = np.max(chosen.outside[units > 0] / units[units > 0])
        # It never falls far, or the end would be inside by rounding alone.
        self._worst_violation = max(worst, self._worst_violation / 10, self._rounding)
        room = np.where(chosen.equality, 0, self._inward * self._worst_violation * lengths)
        damped = linear.gram + self._damping * np.diag(units**2)
        problem = MultiplierProblem(damped, chosen.equality, search.metric.space.eps)
        multipliers = problem.solve(-(chosen.excess + room), is_outside).multipliers
        return -linear.combined(multipliers)

    def _searched(self, here: AuditedPoint, direction: Tensor, idle: int) -> AuditedPoint:
        """Return the best point along a direction, by halving or doubling the step.

        Counts have many shallow dips, so after `idle` steps one may also lead uphill.
        """
        before = self._distance(here)
        ceiling = max(before, self._least_distance * _UPHILL * idle)
        length = 1.0
        best = self._search.tried(here, direction)
        if self._distance(best) > ceiling:
            self._damping = min(max(10 * self._damping, 1e-3), 1)
            while length > 1 / _MISJUDGED and self._distance(best) > ceiling:
                length /= 2
                best = self._search.tried(here, length * direction)
        else:
            self._damping = max(self._damping / 10, 1e-9)
            is_short = before / 2 < self._distance(best) <= before
            while is_short and length < _MISJUDGED and not best.met:
                further = self._search.tried(here, 2 * length * direction)
                is_flat = self._distance(best) == before
                if self._distance(further) > (ceiling if is_flat else self._distance(best)):
                    break
                best = further
                length *= 2
        if self._distance(best) > ceiling:
            return here
        return self._shortened(here, best, length * direction) if best.met else best

    def _shortened(self, here: AuditedPoint, end: AuditedPoint, step: Tensor) -> AuditedPoint:
        """Bisect, until one of the entries that were outside is only just inside."""
        short = 0.0
        long = 1.0
        was_outside = here.outside > 0
        depths = _DEEP * self._worst_violation * self._units[self._unit_groups]
        while long - short > max(0.1 * long, 1 / _MISJUDGED) and not here.equality.any():
            if np.any(end.excess[was_outside] > -depths[was_outside]):
                break
            middle = (short + long) / 2
            trial = self._search.tried(here, middle * step)
            if trial.met:
                end = trial
                long = middle
            else:
                short = middle
        return end

    def _distance(self, point: AuditedPoint) -> float:
        """Return how far the bounds are, as the gradients tell it."""
        if point.met:
            return 0.0
        if not point.is_finite:
            return math.inf
        units = np.where(self._units > 0, self._units, self._units.max())
        return float(np.linalg.norm(point.outside / units[self._unit_groups]))
