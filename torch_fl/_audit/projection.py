"""FL steps on all the data, with no objective: each is the shortest that the gradients allow."""

import math
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from torch import Tensor

from .._solve.multipliers import MultiplierProblem
from .linearization import Linearization, most_entries
from .metric import Metric
from .passes import Passes
from .point import Point
from .verdict import Verdict

_STEPS = 100
_PATIENCE = 15  # steps without real progress
_INWARD = 0.05  # of the worst violation: a step that aimed at the bound would end on either side
_DEEPEST = 0.5  # that share grows to this
_UPHILL = 3  # times the least distance so far, for each idle step
_MISJUDGED = 2**12  # how far off a stand-in's slope may be from the measured value's, either way
_DEEP = 0.25  # of the worst violation: a step that ends further inside is shortened
_FAR = 0.5  # of the weights' norm: a longer move makes another model


class Stuck(Exception):
    """Its text says why, and what to do."""


class Projection:
    def __init__(
        self,
        passes: Passes,
        metric: Metric,
        confidence: float | None,
        tolerance: float | None,
        memory_limit: float,
    ) -> None:
        self._passes, self._metric, self._memory_limit = passes, metric, memory_limit
        self._settings = confidence, tolerance
        self._has_moved = self.has_gone_far = False
        passes.announce("enforce, measuring")
        self.start = self._measured()
        self._was_outside = self.start.outside > 0
        # What a step of length 1 does to each constraint, so that all share one unit.
        self._units = np.zeros(len(self.start.readings))
        self._least = self._worst = 0.0  # in that unit: the least distance, and the worst entry's
        self._damping, self._inward = 1e-6, _INWARD
        space, position = metric.space, self.start.position
        self._size = math.sqrt(space.dot(position, position))
        self._rounding = 100 * space.eps * self._size

    def run(self) -> Verdict:
        with self.undone_on_failure():
            return self._stepped()

    @contextmanager
    def undone_on_failure(self) -> Iterator[None]:
        try:
            yield
        except BaseException:
            if self._has_moved:
                self._assign(self.start.position)
            raise

    def _stepped(self) -> Verdict:
        here, idle = self.start, 0
        if here.met:
            return here.verdict
        if flaw := here.flaw():
            raise Stuck(flaw)
        for number in range(1, _STEPS + 1):
            self._passes.announce(f"enforce, step {number}")
            here = self._searched(here, self._direction(here), idle)
            self._assign(here.position)
            if here.met:
                return self._concluded(here, number)
            distance, least = self._distance(here), self._least or self._distance(self.start)
            # Counts move in jumps, so small steps can stall. Those that fail aim further inside.
            self._inward = min(self._inward * (1 if distance < 0.2 * least else 2), _DEEPEST)
            idle, self._least = (0, distance) if distance < 0.9 * least else (idle + 1, least)
            if idle == _PATIENCE:
                break
        raise Stuck(
            f"after {number} steps, {here.worst()}. The bounds may contradict each other, or lie "
            "beyond this model's reach. Loosen them, or train under them first."
        )

    def _direction(self, here: Point) -> Tensor:
        metric, limit = self._metric, self._memory_limit
        self._was_outside |= here.outside > 0
        chosen = here.nearest(self._was_outside, most_entries(metric, limit))
        linear = Linearization(self._passes, here.audit, here.mixes(chosen), metric, limit)
        if not np.isfinite(gram := linear.gram).all():
            raise Stuck("a constraint's gradient is NaN or inf. Look for a root or a log of 0.")
        lengths, owners = np.sqrt(gram.diagonal().clip(0)), here.owners[chosen]
        equality, outside = here.equality[chosen], here.outside[chosen]
        if not lengths[outside > 0].any():
            raise Stuck(
                f"{here.worst()}, and has no gradient. Give it a smooth stand-in that the "
                "trainable weights move, and pass the hard values as measured=."
            )
        longest = np.zeros(len(self._units))
        np.maximum.at(longest, owners, lengths)
        self._units = np.where(self._units > 0, self._units, longest)
        units = longest[owners]
        worst = np.max(outside[units > 0] / units[units > 0])
        # It never falls far, or the end would be inside by rounding alone.
        self._worst = max(worst, self._worst / 10, self._rounding)
        aim = here.excess[chosen] + np.where(equality, 0, self._inward * self._worst * lengths)
        damped = gram + self._damping * np.diag(units**2)
        problem = MultiplierProblem(damped, equality, metric.space.eps)
        return linear.step(problem.solve(-aim, outside > 0).multipliers)

    def _searched(self, here: Point, direction: Tensor, idle: int) -> Point:
        """Counts have many shallow dips, so after `idle` steps one may also lead uphill."""
        before, length = self._distance(here), 1.0
        ceiling = max(before, self._least * _UPHILL * idle)
        best = self._tried(here, direction)
        if self._distance(best) > ceiling:
            self._damping = min(max(10 * self._damping, 1e-3), 1)
            while length > 1 / _MISJUDGED and self._distance(best) > ceiling:
                length /= 2
                best = self._tried(here, length * direction)
        else:
            self._damping = max(self._damping / 10, 1e-9)
            is_short = before / 2 < self._distance(best) <= before
            while is_short and length < _MISJUDGED and not best.met:
                further = self._tried(here, 2 * length * direction)
                is_flat = self._distance(best) == before
                if self._distance(further) > (ceiling if is_flat else self._distance(best)):
                    break
                best, length = further, 2 * length
        if self._distance(best) > ceiling:
            return here
        return self._shortened(here, best, length * direction) if best.met else best

    def _shortened(self, here: Point, end: Point, step: Tensor) -> Point:
        """Bisect, until one of the entries that were outside is only just inside."""
        short, long, was_outside = 0.0, 1.0, here.outside > 0
        depths = _DEEP * self._worst * self._units[here.owners]
        while long - short > max(0.1 * long, 1 / _MISJUDGED) and not here.equality.any():
            if np.any(end.excess[was_outside] > -depths[was_outside]):
                break
            middle = (short + long) / 2
            if (trial := self._tried(here, middle * step)).met:
                end, long = trial, middle
            else:
                short = middle
        return end

    def _tried(self, here: Point, step: Tensor) -> Point:
        position = here.position + step
        if self._metric.box is not None:
            position, wanted = position.clamp(*self._metric.box), position
            self._metric.roots[position != wanted] = 0  # the next step will not count on these
        self._assign(position)
        point = self._measured()
        if not np.array_equal(point.owners, here.owners):
            raise ValueError("ineq and eq must give the same constraints in each pass.")
        return point

    def _distance(self, point: Point) -> float:
        """To the bounds, as the gradients tell it."""
        if point.met or not point.is_finite:
            return 0 if point.met else math.inf
        units = np.where(self._units > 0, self._units, self._units.max())
        return float(np.linalg.norm(point.outside / units[point.owners]))

    def _assign(self, position: Tensor) -> None:
        self._has_moved = True
        self._metric.space.assign(position)

    def _measured(self) -> Point:
        audit = self._passes.audit(*self._settings)
        return Point(self._metric.space.position(), audit, self._passes.spares_unobserved)

    def _concluded(self, end: Point, steps: int) -> Verdict:
        step = end.position - self.start.position
        move = math.sqrt(self._metric.space.dot(step, step))
        percent = float(f"{100 * move / (self._size or 1):.2g}")
        amount = f"{percent:g}% of their norm" if self._size else f"{move:.2g}"
        plural = "s" * (steps > 1)
        end.verdict._remark = f"enforce moved the weights by {amount}, in {steps} step{plural}."
        self.has_gone_far = move > _FAR * self._size > 0
        if self.has_gone_far:
            end.verdict._remark += (
                " A move this long may have ruined the model: measure its loss again. Train under "
                "the bounds for longer, loosen them, or merge small groups."
            )
        return end.verdict
