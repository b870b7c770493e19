"""FL steps on all the data, with no objective: each is the shortest that the gradients allow."""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse
from torch import Tensor

from .._solve.multipliers import MultiplierProblem
from .._types import Array, Indices, Mask
from .audit import Audit
from .linearization import Linearization, most_entries
from .metric import Metric
from .passes import Passes
from .verdict import Verdict

_STEPS = 60
_PATIENCE = 6  # steps without real progress
_INWARD = 0.05  # of the worst violation: a step that aimed at the bound would end on either side
_FEW = 16  # entries, of which all are linearized, however far inside


class Stuck(Exception):
    """Its text says why, and what to do."""


class Point(NamedTuple):
    """Weights, and how all entries stand there. An `excess` of NaN asks for nothing."""

    position: Tensor
    audit: Audit
    verdict: Verdict
    excess: Array
    mixes: dict[str, sparse.csr_array]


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
        self._settings, self._has_moved = (confidence, tolerance), False
        self._announce("measuring")
        self.start = self._measured(metric.space.position())
        sizes = [mix.shape[0] for mix in self.start.mixes.values()]
        self._owners = np.repeat(np.arange(len(sizes)), sizes)
        self._equality = np.repeat(
            [pool.equality for pool in self.start.audit.pools.values()], sizes
        )
        self._was_outside = np.zeros(sum(sizes), bool)
        # For each constraint: what a step of length 1 does to it, so that all share one unit.
        self._lengths = np.zeros(len(sizes))
        self._damping, self._inward = 1e-6, _INWARD

    def run(self) -> Verdict:
        here, idle, least = self.start, 0, math.inf
        if here.verdict.met:
            return here.verdict
        _refuse_the_hopeless(here.verdict)
        for number in range(1, _STEPS + 1):
            self._announce(f"step {number}")
            here = self._searched(here, self._direction(here))
            self._assign(here.position)
            if here.verdict.met:
                return self._concluded(here, number)
            distance = self._distance(here)
            idle, least = (0, distance) if distance < 0.9 * least else (idle + 1, least)
            if idle == _PATIENCE:
                break
        raise Stuck(
            f"after {number} steps, {_worst(here.verdict)}. The bounds may contradict each other, "
            "or lie beyond this model's reach. Loosen them, or train under them first."
        )

    def restore(self) -> None:
        if self._has_moved:
            self._assign(self.start.position)

    def _direction(self, here: Point) -> Tensor:
        chosen = self._chosen(here)
        starts = np.searchsorted(self._owners, np.arange(len(here.mixes)))
        mixes = {
            name: mix[own - start]
            for number, (start, (name, mix)) in enumerate(
                zip(starts, here.mixes.items(), strict=True)
            )
            if len(own := chosen[self._owners[chosen] == number])
        }
        linear = Linearization(self._passes, here.audit, mixes, self._metric, self._memory_limit)
        if not np.isfinite(gram := linear.gram).all():
            raise Stuck("a constraint's gradient is NaN or inf. Look for a root or a log of 0.")
        lengths, excess = np.sqrt(gram.diagonal().clip(0)), here.excess[chosen]
        equality, is_outside = self._equality[chosen], self._outside(here)[chosen] > 0
        if not lengths[is_outside].any():
            raise Stuck(
                f"{_worst(here.verdict)}, and has no gradient. Give it a smooth stand-in that "
                "the trainable weights move, and pass the hard values as measured=."
            )
        longest = np.zeros(len(self._lengths))
        np.maximum.at(longest, self._owners[chosen], lengths)
        self._lengths = np.where(self._lengths > 0, self._lengths, longest)
        units = self._lengths[self._owners[chosen]]
        worst = np.max(self._outside(here)[chosen][units > 0] / units[units > 0])
        aim = excess + np.where(equality, 0, self._inward * worst * lengths)
        damped = gram + self._damping * np.diag(units**2)
        problem = MultiplierProblem(damped, equality, self._metric.space.eps)
        return linear.step(problem.solve(-aim, is_outside).multipliers)

    def _chosen(self, here: Point) -> Indices:
        """The entries to linearize: those that are or were outside, and the nearest others."""
        outside = self._outside(here)
        self._was_outside |= outside > 0
        nearness = np.where(self._equality, outside, np.nan_to_num(here.excess, nan=-np.inf))
        is_near = self._was_outside | self._equality
        ranks = np.zeros(len(outside))  # each constraint has its own units, so they take turns
        for number in range(len(self._lengths)):
            (own,) = np.nonzero(self._owners == number)
            ranks[own[np.argsort(-nearness[own])]] = np.arange(len(own))
            is_near[own] |= nearness[own] > -outside[own].max(initial=0)
        is_near |= ranks < _FEW
        (near,) = np.nonzero(is_near & np.isfinite(here.excess))
        order = np.lexsort((ranks[near], outside[near] == 0))
        return np.sort(near[order[: most_entries(self._metric, self._memory_limit)]])

    def _searched(self, here: Point, direction: Tensor) -> Point:
        """A stand-in's gradient may misjudge the distance by any factor, either way."""
        before, length = self._distance(here), 1.0
        best = self._tried(here, direction)
        if not best.verdict.met and self._distance(best) > before:
            self._damping = min(max(10 * self._damping, 1e-3), 10)
            while length > 1 / 16 and self._distance(best) >= before:
                length /= 2
                best = self._tried(here, length * direction)
        else:
            self._damping = max(self._damping / 10, 1e-9)
            while length < 1024 and not best.verdict.met and self._distance(best) > before / 2:
                further = self._tried(here, 2 * length * direction)
                if not further.verdict.met and self._distance(further) > self._distance(best):
                    break
                best, length = further, 2 * length
        if best.verdict.met:
            return self._shortened(here, best, length * direction)
        self._inward = min(2 * self._inward, 1)
        return best if self._distance(best) < 2 * before else here

    def _shortened(self, here: Point, end: Point, step: Tensor) -> Point:
        """Go back, if the step has ended much further inside than it began outside."""
        short, long, was_outside = 0.0, 1.0, self._outside(here) > 0
        for _ in range(4):
            if not np.all(end.excess[was_outside] < -0.5 * here.excess[was_outside]):
                break
            if self._equality.any():
                break
            middle = (short + long) / 2
            if (trial := self._tried(here, middle * step)).verdict.met:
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
        point = self._measured(self._metric.space.position())
        forms = ([mix.shape for mix in each.mixes.values()] for each in (point, here))
        if next(forms) != next(forms):
            raise ValueError("ineq and eq must give the same constraints in each pass.")
        return point

    def _measured(self, position: Tensor) -> Point:
        audit = self._passes.audit(*self._settings)
        readings, risk = audit.readings(), audit.risk
        with np.errstate(all="ignore"):
            demands = {
                name: pool.demands(readings[name], risk) for name, pool in audit.pools.items()
            }
        excess = np.concatenate([own.excess for own in demands.values()])
        mixes = {name: own.mix for name, own in demands.items()}
        return Point(
            position, audit, Verdict(readings, audit.confidence, audit.samples), excess, mixes
        )

    def _outside(self, point: Point) -> Array:
        return np.fmax(np.where(self._equality, np.abs(point.excess), point.excess), 0)

    def _distance(self, point: Point) -> float:
        """To the bounds, as the gradients tell it."""
        if any(np.isnan(own.value).any() for own in point.verdict._readings.values()):
            return math.inf
        units = np.where(self._lengths > 0, self._lengths, self._lengths.max())[self._owners]
        return float(np.linalg.norm(self._outside(point) / units))

    def _assign(self, position: Tensor) -> None:
        self._has_moved = True
        self._metric.space.assign(position)

    def _announce(self, stage: str) -> None:
        if self._passes.progress is not None:
            self._passes.progress.label = f"enforce, {stage}"

    def _concluded(self, end: Point, steps: int) -> Verdict:
        space, start = self._metric.space, self.start.position
        move, size = (math.sqrt(space.dot(v, v)) for v in (end.position - start, start))
        amount = f"{100 * move / size:.2g}% of their norm" if size else f"{move:.2g}"
        plural = "s" * (steps > 1)
        end.verdict._remark = f"enforce moved the weights by {amount}, in {steps} step{plural}."
        return end.verdict


def _refuse_the_hopeless(verdict: Verdict) -> None:
    for name, own in verdict._readings.items():
        reasons: list[tuple[Mask, str]] = [
            (own.count == 0, "no sample bears on {}. Add data for it, or merge groups."),
            (np.isnan(own.value), "{} is NaN or inf. Mask empty batches with observed=."),
            (own.excess == np.inf, "{} has too few samples or batches for an interval."),
        ]
        for marks, reason in reasons:
            if marks.any():
                raise Stuck(reason.format(_named(name, own.names[int(marks.argmax())])))


def _worst(verdict: Verdict) -> str:
    each = verdict._readings
    misses = {name: np.where(own.is_met, -np.inf, own.excess) for name, own in each.items()}
    name = max(misses, key=lambda name: misses[name].max(initial=-np.inf))
    at = int(misses[name].argmax())
    return f"{_named(name, each[name].names[at])} is outside by {misses[name][at]:.3g}"


def _named(constraint: str, entry: str) -> str:
    return f"constraint {constraint!r}" + f" ({entry})" * bool(entry)
