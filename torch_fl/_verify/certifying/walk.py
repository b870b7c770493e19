"""Lays a path from the trained weights to ones that should be well inside on new data.

The training rows give the gradients. The pilot says how far each entry has to go. The rows that
will test the path have no part in it.
"""

import math

import numpy as np

from torch_fl._core.qp.multipliers import MultiplierProblem
from torch_fl._core.types import Array

from ..data.passes import Passes
from ..moving.linearization import Linearization, most_rows
from ..moving.metric import StepMetric
from ..moving.point import AuditedPoint, Selection
from .gauge import GOAL, SURE, Gauge, is_saturated
from .path import Knot, Path

_STEPS = 20
_PATIENCE = 3  # steps that bring no new depth
_PROGRESS = 0.2  # of depth, for a step to count as having brought some
_STRIDE = 1.0  # of depth, in a step; from far outside it is a third of the way
SETBACK = 0.5  # of depth: a step that loses more is halved
_HALVINGS = 4
_GUARDED = 0.5  # the depth up to which the entries that are not pushed are kept from failing
_OPPOSED = -0.9  # the cosine of two sides of one gap
_EXACT = 0.05  # of a noisy entry's way, which an exact one needs for as much depth
_DAMPING = 1e-3
_SLOPE_CHANGE = (0.4, 4)  # the least and the most by which a step may correct a slope


class Walk:
    """FL steps with no objective, each of which takes the shallowest entries one stride deeper."""

    def __init__(
        self, training: Passes, metric: StepMetric, trained: AuditedPoint, gauge: Gauge
    ) -> None:
        self._training = training
        self._metric = metric
        self._trained = trained
        self._gauge = gauge
        self._here = gauge.start
        size = len(gauge.unit)
        self._slopes = np.ones(size)  # of the pilot's values, over the training rows' stand-ins
        self._credit = np.zeros(size)  # the depth that steps should have added to a saturated count
        self._longest = math.inf
        self._is_pushed = gauge.depths(gauge.start) < SURE

    def run(self) -> Path:
        if self._is_pushed.any():
            self._survey()
        path = Path(self._knot(), self._is_pushed)
        deepest = depth = path.depth(path.knots[0])
        idle = 0
        for number in range(1, _STEPS + 1):
            self._training.announce(f"certify, step {number}")
            if depth >= SURE or idle == _PATIENCE or not self._step(depth):
                break
            knot = self._knot()
            path.add(knot)
            depth = path.depth(knot)
            idle = 0 if depth > deepest + _PROGRESS else idle + 1
            deepest = max(deepest, depth)
        path.end_at_the_deepest()
        return path

    def _knot(self) -> Knot:
        return Knot(self._here.position, self._depths(self._here), self._here.loss)

    def _depths(self, point: AuditedPoint) -> Array:
        return self._gauge.depths(point) + self._credit * is_saturated(point)

    def _survey(self) -> None:
        """Give the exact entries their units, and push only the shallower side of each gap."""
        gauge = self._gauge
        wanted = np.where(self._is_pushed | gauge.is_exact, gauge.unit, -gauge.unit)
        chosen, linear = self._linearized(wanted)
        entries = chosen.singles
        gram = linear.gram[: len(entries), : len(entries)]
        lengths = np.sqrt(np.nan_to_num(gram.diagonal()).clip(0))
        is_exact = gauge.is_exact[entries] & (lengths > 0)
        is_noisy = ~gauge.is_exact[entries] & (lengths > 0)
        if is_noisy.any():
            way = np.median(gauge.unit[entries[is_noisy]] / lengths[is_noisy])
            gauge.unit[entries[is_exact]] = _EXACT * way * lengths[is_exact]
        depths = gauge.depths(gauge.start)
        self._is_pushed = depths < SURE
        is_opposed = gram < _OPPOSED * np.outer(lengths, lengths)
        is_shallower = depths[entries] < depths[entries, None]
        self._is_pushed[entries[(is_opposed & is_shallower).any(1)]] = False

    def _linearized(self, wanted: Array) -> tuple[Selection, Linearization]:
        """Return the rows for a step that lowers each entry by `wanted`, with their gradients."""
        self._metric.space.assign(self._here.position)
        # The first audit's sums serve every step, as only the pilot's values steer.
        trained = AuditedPoint(self._here.position, self._trained.audit, GOAL)
        trained.ask_for(wanted)
        chosen = trained.selection(self._is_pushed, most_rows(self._metric))
        singles = len(chosen.singles)
        return chosen, Linearization(self._training, self._metric, trained, chosen.matrix, singles)

    def _step(self, depth: float) -> bool:
        """Take one step, and return whether there was one to take."""
        target = depth + max(_STRIDE, -depth / 3)
        guard = min(target, 0) if depth <= _GUARDED else np.nan
        targets = np.where(self._is_pushed, target, guard)
        with np.errstate(invalid="ignore"):
            wanted = (targets - self._depths(self._here)) * self._gauge.unit
        if not np.any(np.isfinite(wanted) & (wanted > 0) & np.isfinite(self._trained.excess)):
            return False
        chosen, linear = self._linearized(wanted)
        gram = linear.gram
        if not np.isfinite(gram).all():
            return False
        damped = gram + _DAMPING * np.diag(gram.diagonal())
        problem = MultiplierProblem(damped, chosen.equality, self._metric.space.eps)
        on_stand_ins = chosen.excess / self._slopes[chosen.leaders]
        multipliers = problem.solve(-on_stand_ins, chosen.outside > 0).multipliers
        length = math.sqrt(max(float(multipliers @ gram @ multipliers), 0))
        if not length:
            return False

        move = -self._metric.roots * linear.combined(multipliers)
        first = min(1, self._longest / length)
        for share in first / 2 ** np.arange(_HALVINGS):
            there = self._gauge.measured(self._here, self._here.position + share * move)
            if self._depths(there)[self._is_pushed].min() > depth - SETBACK:
                break
        if not there.is_finite:
            return False
        self._longest = 2 * share * length
        count = len(chosen.singles)
        falls = share * (gram @ multipliers)[:count]
        self._learn(there, chosen.singles, falls, multipliers[:count] > 0)
        self._here = there
        return True

    def _learn(
        self, there: AuditedPoint, entries: np.ndarray, falls: Array, is_active: np.ndarray
    ) -> None:
        """Compare how far some entries have fallen on the pilot with their stand-ins' `falls`."""
        unit = self._gauge.unit[entries]
        expected = np.maximum(falls, 0) * self._slopes[entries]
        is_stuck = is_saturated(there)[entries]
        self._credit[entries] += (is_stuck & is_saturated(self._here)[entries]) * expected / unit
        is_telling = is_active & ~is_stuck & (expected > 0)
        actual = (self._here.excess - there.excess)[entries]
        ratios = np.nan_to_num(actual[is_telling] / expected[is_telling], nan=1)
        # A count moves in jumps, so a step that asked for little tells little.
        trust = (expected**2 / (expected**2 + (unit / 2) ** 2))[is_telling]
        self._slopes[entries[is_telling]] *= np.clip(ratios, *_SLOPE_CHANGE) ** trust
