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
from .forecast import GOAL, SAFE_DEPTH, PilotForecast, is_saturated
from .path import Knot, Path

_STEPS = 20
_PATIENCE = 3  # steps in a row that may bring no new depth
_PROGRESS = 0.2  # the depth that a step must add to count as progress
_DEPTH_PER_STEP = 1.0  # from far outside, a step aims a third of the way instead
MOST_SETBACK = 0.5  # a step that loses more depth is halved
_HALVINGS = 4
_GUARDED_UP_TO = 0.5  # the depth up to which steps keep the other entries from failing
_OPPOSED_COSINE = -0.9  # gradients with a lower cosine belong to two sides of one gap
_EXACT_SHARE = 0.05  # the move that gains an exact entry one depth, as a share of a noisy one's
_DAMPING = 1e-3
_SLOPE_CHANGE = (0.4, 4)  # the least and the most by which a step may correct a slope


class PathBuilder:
    """Takes FL steps with no objective, each of which takes the shallowest entries deeper."""

    def __init__(
        self, training: Passes, metric: StepMetric, trained: AuditedPoint, forecast: PilotForecast
    ) -> None:
        self._training = training
        self._metric = metric
        self._trained = trained
        self._forecast = forecast
        self._here = forecast.start
        size = len(forecast.unit)
        self._slopes = np.ones(size)  # of the pilot's values, over the training rows' stand-ins
        # A count that has reached 0 or all cannot show the depth that further steps add.
        self._hidden_depth = np.zeros(size)
        self._radius = math.inf  # the longest step that may be tried next
        self._is_targeted = forecast.depths(forecast.start) < SAFE_DEPTH

    def run(self) -> Path:
        """Step until the targeted entries are safely inside, or progress ends. Return the path."""
        if self._is_targeted.any():
            self._choose_targets()
        path = Path(self._knot(), self._is_targeted)
        depth = path.depth(path.knots[0])
        deepest = depth
        idle = 0
        for number in range(1, _STEPS + 1):
            self._training.announce(f"certify, step {number}")
            if depth >= SAFE_DEPTH or idle == _PATIENCE or not self._step(depth):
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
        return self._forecast.depths(point) + self._hidden_depth * is_saturated(point)

    def _choose_targets(self) -> None:
        """Give the exact entries their units, and target only the shallower side of each gap."""
        forecast = self._forecast
        wanted = np.where(self._is_targeted | forecast.is_exact, forecast.unit, -forecast.unit)
        chosen, linear = self._linearized(wanted)
        entries = chosen.singles
        gram = linear.gram[: len(entries), : len(entries)]
        lengths = np.sqrt(np.nan_to_num(gram.diagonal()).clip(0))
        is_exact = forecast.is_exact[entries] & (lengths > 0)
        is_noisy = ~forecast.is_exact[entries] & (lengths > 0)
        if is_noisy.any():
            move_per_depth = np.median(forecast.unit[entries[is_noisy]] / lengths[is_noisy])
            forecast.unit[entries[is_exact]] = _EXACT_SHARE * move_per_depth * lengths[is_exact]
        depths = forecast.depths(forecast.start)
        self._is_targeted = depths < SAFE_DEPTH
        is_opposed = gram < _OPPOSED_COSINE * np.outer(lengths, lengths)
        is_shallower = depths[entries] < depths[entries, None]
        is_the_deeper_side = (is_opposed & is_shallower).any(1)
        self._is_targeted[entries[is_the_deeper_side]] = False

    def _linearized(self, wanted: Array) -> tuple[Selection, Linearization]:
        """Return the rows for a step that lowers each entry by `wanted`, with their gradients."""
        self._metric.space.assign(self._here.position)
        # The first audit's sums serve every step, as only the pilot's values steer.
        trained = AuditedPoint(self._here.position, self._trained.audit, GOAL)
        trained.ask_for(wanted)
        chosen = trained.selection(self._is_targeted, most_rows(self._metric))
        singles = len(chosen.singles)
        return chosen, Linearization(self._training, self._metric, trained, chosen.matrix, singles)

    def _step(self, depth: float) -> bool:
        """Take one step, and return whether there was one to take."""
        target = depth + max(_DEPTH_PER_STEP, -depth / 3)
        guard = min(target, 0) if depth <= _GUARDED_UP_TO else np.nan
        targets = np.where(self._is_targeted, target, guard)
        with np.errstate(invalid="ignore"):
            wanted = (targets - self._depths(self._here)) * self._forecast.unit
        has_to_fall = np.isfinite(wanted) & (wanted > 0) & np.isfinite(self._trained.excess)
        if not has_to_fall.any():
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
        first_share = min(1, self._radius / length)
        for share in first_share / 2 ** np.arange(_HALVINGS):
            there = self._forecast.measured(self._here, self._here.position + share * move)
            if self._depths(there)[self._is_targeted].min() > depth - MOST_SETBACK:
                break
        if not there.is_finite:
            return False
        self._radius = 2 * share * length
        count = len(chosen.singles)
        falls = share * (gram @ multipliers)[:count]
        self._learn(there, chosen.singles, falls, multipliers[:count] > 0)
        self._here = there
        return True

    def _learn(
        self, there: AuditedPoint, entries: np.ndarray, falls: Array, is_active: np.ndarray
    ) -> None:
        """Correct the slopes of some entries, and the hidden depths, after a step to `there`.

        Args:
            falls: how far the training rows' gradients say that their stand-ins have fallen.
            is_active: which of them had a multiplier in the step.
        """
        unit = self._forecast.unit[entries]
        expected = np.maximum(falls, 0) * self._slopes[entries]
        ends_saturated = is_saturated(there)[entries]
        stays_saturated = ends_saturated & is_saturated(self._here)[entries]
        self._hidden_depth[entries] += stays_saturated * expected / unit

        shows_its_slope = is_active & ~ends_saturated & (expected > 0)
        actual = (self._here.excess - there.excess)[entries]
        ratios = np.nan_to_num(actual[shows_its_slope] / expected[shows_its_slope], nan=1)
        # A count moves in jumps, so a step that asked for little tells little.
        trust = expected**2 / (expected**2 + (unit / 2) ** 2)
        corrections = np.clip(ratios, *_SLOPE_CHANGE) ** trust[shows_its_slope]
        self._slopes[entries[shows_its_slope]] *= corrections
