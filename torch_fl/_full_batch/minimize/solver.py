"""The loop of `minimize`: step in fitting units, and now and then take a close look."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_fl._core.optimizer.report import Report, Status
from torch_fl._core.types import Array, NonFiniteError

from . import mistakes, optimality, plateau, units
from .curvature import Curvature
from .optimality import Gaps
from .problem import Problem
from .scaled import Scaled
from .step_size import Method, depends_on_units, is_first_order
from .units import LocalScales, Units

_HUGE = 1e20
_NUDGES = 3  # from a point of least violation, and likewise from saddles
_RESCALINGS = 8
_RETREATS = 12  # in a row, from points where the values are finite and the gradients are not
_PATIENCE = 30  # iterations in which neither the objective nor the KKT gap improves
_LOOK_EVERY = 25  # iterations


class Look(NamedTuple):
    scales: LocalScales
    multipliers: Array
    gaps: Gaps


class Solver:
    def __init__(self, problem: Problem, name: str, options: Mapping[str, Any], tol: float) -> None:
        self._problem = problem
        self._name = name
        self._options = options
        self._tol = tol
        self._may_rescale = not depends_on_units(name, options)
        first = units.at_the_start(problem)
        self._first = first
        if not problem.is_pinned:
            mistakes.check_start(problem, first.sample.x)
        self.lost: tuple[int, ...] = ()  # the entries with no effect, after an end on a plateau
        self._lengths = first.units.lengths
        self._nudges = 0
        self._escapes = 0
        self._rescalings = 0
        self.iterations = 0
        self._last_good: Tensor | None = None  # the last point with finite derivatives
        self._retreats = 0
        self._saddle: Look | None = None
        self._floor = np.inf  # below the last point from which it followed a valley
        self._restart(first.sample.x, first.units)

    def run(
        self, max_iter: int, callback: Callable[[Tensor], object] | None
    ) -> tuple[Status, Look]:
        if max_iter:
            self._leave_a_plateau()
        ending = None
        while True:
            x = self._scaled.position()
            method = self._method
            try:
                report, multipliers = method.step()
            except NonFiniteError:
                if not (method.back_off() or self._retreat(x)):
                    raise
                continue
            self._last_good = x
            self._retreats = 0
            self._history.append(report)
            if ending is None and self.iterations >= max_iter:
                ending = Status.MAX_ITER
            trouble = self._trouble(x)
            is_due = report.kkt_gap <= self._target or len(self._history) % _LOOK_EVERY == 0
            if ending or trouble or is_due or method.is_slow_to_learn():
                look = self._look(x, self._scaled.multipliers(multipliers))
                if ending is Status.STOPPED:
                    return ending, look
                status = self._verdict(look, trouble, is_last=bool(ending)) or ending
                if status:
                    return self._or_the_saddle(status, look)
                if self._method.is_slow_to_learn():
                    curvature = self._curvature(look, self._scaled.units)
                    self._method.teach(curvature.convex_hessian())
            self.iterations += 1
            try:
                if callback is not None:
                    callback(self._scaled.position())
            except StopIteration:
                ending = Status.STOPPED

    def _restart(self, x: Tensor, fitting: Units) -> None:
        """Start a new optimizer at x, in the `fitting` units if they suit the method."""
        unscaled = Units(torch.ones_like(x), 1.0, np.ones_like(fitting.constraints))
        # A first-order method cannot unlearn a rough guess, and passable units may well be better.
        if not self._may_rescale or (is_first_order(self._name) and not fitting.differs(unscaled)):
            fitting = unscaled
        self._scaled = Scaled(self._problem, self._first.sample.layout, fitting, x)
        self._method = Method(self._name, self._scaled, self._options)
        self._history: list[Report] = []
        self._gaps: list[float] = []  # the absolute one at each look
        # The optimizer's own KKT gap at which both of ours may be small enough.
        typical_length = float(fitting.lengths.median())
        target = self._tol * min(1, typical_length / fitting.objective)
        self._target = max(target, 100 * self._problem.eps)

    def _leave_a_plateau(self) -> None:
        if "prox" in self._options or self._problem.is_pinned:
            return
        lower = plateau.better_start(self._problem, self._first, self._tol)
        if lower is not None:
            self._first = self._start_afresh(lower)

    def _retreat(self, x: Tensor) -> bool:
        """Go half the way back, as from 0 under a root, or from a slope too large for its unit."""
        if self._last_good is None or is_first_order(self._name) or self._retreats >= _RETREATS:
            return False
        self._retreats += 1
        self._start_afresh(x.lerp(self._last_good, 0.5))
        return True

    def _look(self, x: Tensor, multipliers: Array) -> Look:
        scales = units.measure(self._problem, x, multipliers, self._lengths)
        least = 1e-10 * self._first.units.objective
        gaps = optimality.gaps(self._problem, scales, multipliers, least, self._method.residual)
        return Look(scales, multipliers, gaps)

    def _curvature(self, look: Look, fitting: Units) -> Curvature:
        return Curvature(self._problem, look.scales, look.multipliers, fitting)

    def _trouble(self, x: Tensor) -> Status | None:
        """Return the reason why the optimizer can do no more, or None if it can go on."""
        report = self._history[-1]
        if self._is_unbounded(x):
            return Status.UNBOUNDED
        if report.status is not Status.OK:
            return report.status
        if self._is_idle() or self._history[-3:] == [report] * 3:
            return Status.STALLED
        return None

    def _is_unbounded(self, x: Tensor) -> bool:
        """Whether x is feasible, and the objective has fallen hugely or at a huge distance."""
        report = self._history[-1]
        first = self._first.units
        depth = -report.objective * self._scaled.units.objective / max(first.objective, 1)
        size = float((x.abs() / first.lengths.clamp(min=1)).max())
        scaled_size = float(self._scaled.variable.detach().abs().max())
        is_feasible = report.violation <= self._tol * max(1, scaled_size)
        has_fallen = report.objective < self._history[0].objective
        has_run_away = size > _HUGE**0.75 and has_fallen
        return is_feasible and (depth > _HUGE or has_run_away)

    def _is_idle(self) -> bool:
        """Whether the last `_PATIENCE` steps improved neither the objective nor the KKT gap."""
        earlier = self._history[-2 * _PATIENCE : -_PATIENCE]
        recent = self._history[-_PATIENCE:]
        if not earlier:
            return False
        objective = recent[-1].objective
        rounding = 100 * self._problem.eps * max(abs(objective), 1e-3)
        is_level = all(abs(report.objective - objective) <= rounding for report in recent)
        recent_gap = min(report.kkt_gap for report in recent)
        earlier_gap = min(report.kkt_gap for report in earlier)
        return is_level and recent_gap >= earlier_gap

    def _verdict(self, look: Look, trouble: Status | None, is_last: bool) -> Status | None:
        """Return the final status, or None to go on, perhaps elsewhere or in other units."""
        gaps = look.gaps
        tol = self._tol
        x = look.scales.sample.x
        fitting = look.scales.units
        if trouble is Status.UNBOUNDED:
            return trouble
        if trouble is Status.INFEASIBLE and gaps.relative_violation <= tol:
            trouble = None if len(self._history) < _PATIENCE else Status.STALLED
        # In large units the absolute gap may never be met. It is pursued while it falls.
        rounding = 100 * self._problem.eps
        is_precise = gaps.relative <= rounding
        self._gaps.append(gaps.absolute)
        is_falling = gaps.absolute > tol and np.argmin(self._gaps) >= len(self._gaps) - 2
        is_done = trouble or is_last or is_precise or not is_falling
        if gaps.relative <= max(tol, rounding) and is_done:
            return self._at_a_kkt_point(look, is_last, may_escape=not is_last)
        used = self._scaled.units
        is_misfit = fitting.differs(used) if trouble else fitting.reshapes(used)
        may_rescale = self._may_rescale and self._rescalings < _RESCALINGS
        if is_misfit and may_rescale and not is_last:
            self._rescalings += 1
            self._lengths = fitting.lengths
            self._restart(x, fitting)
        elif trouble is Status.INFEASIBLE and self._nudges < _NUDGES and not is_last:
            # Where the constraints' gradients vanish, the violation may be at a maximum.
            self._nudges += 1
            generator = torch.Generator().manual_seed(self._nudges)
            noise = torch.randn(x.shape, generator=generator, device="cpu")
            move = 10.0 ** (self._nudges - 3) * (self._first.units.lengths + x.abs()) * noise.to(x)
            self._restart(self._problem.inside(x + move), used)
        elif trouble and gaps.is_rounding:
            return self._at_a_kkt_point(look, is_last, may_escape=False)
        elif trouble is Status.STALLED and not is_last and self._ends_a_bounce(x):
            self._history.clear()
        elif trouble:
            return trouble
        elif self._history[-1].kkt_gap <= self._target:
            excess = max(gaps.absolute, gaps.relative) / tol
            self._target = self._history[-1].kkt_gap / (2 * excess)
        return None

    def _ends_a_bounce(self, x: Tensor) -> bool:
        """Back off from a step of twice the right length, which ends as high as it began."""
        move = (self._scaled.position() - x) / self._problem.sizes(x)
        has_moved = bool(move.abs().max() > self._problem.eps**0.5)
        return has_moved and self._method.back_off()

    def _at_a_kkt_point(self, look: Look, is_last: bool, may_escape: bool) -> Status | None:
        """Return OK only if the point is a minimum too, and None to go on from a lower one."""
        if "prox" in self._options:  # the objective's values leave out its term
            return Status.OK
        curvature = self._curvature(look, look.scales.units)
        if self._go_lower(look, curvature, may_escape):
            return None
        finding = self._examine(look, curvature)
        if finding.is_bottomless:
            return Status.UNBOUNDED
        if finding.lower is None:
            self.lost = finding.lost
            return Status.STALLED if finding.lost else Status.OK
        if not is_last:
            self._start_afresh(finding.lower)
        return None

    def _examine(self, look: Look, curvature: Curvature) -> plateau.PlateauFinding:
        return plateau.examine(self._problem, look.scales, curvature, self._tol, self._floor_of)

    def _floor_of(self, pinned: Problem) -> float | None:
        solver = Solver(pinned, self._name, self._options, self._tol)
        _, look = solver.run(plateau.PROFILE_ITERATIONS, None)
        if solver.lost:
            return None
        is_feasible = look.gaps.relative_violation <= max(self._tol, 100 * pinned.eps)
        return look.scales.sample.objective if is_feasible else np.inf

    def _start_afresh(self, x: Tensor) -> LocalScales:
        """Restart at x in new units. Those measured on a plateau do not hold beyond it."""
        scales = units.measure(self._problem, x, None, self._problem.sizes(x))
        self._lengths = scales.units.lengths
        self._rescalings = 0
        self._restart(x, scales.units)
        return scales

    def _go_lower(self, look: Look, curvature: Curvature, may_escape: bool) -> bool:
        """Restart from a lower point if the curvature shows one, and return whether it did.

        The KKT conditions also hold on a saddle, and nearly so all along a narrow valley.
        """
        if may_escape and self._escapes < _NUDGES and not self._is_above_the_saddle(look):
            x = curvature.way_down()
            if x is not None:
                self._escapes += 1
                self._saddle = look
                self._restart(x, look.scales.units)
                return True

        objective = look.scales.sample.objective
        least_size = self._tol * min(1, self._first.units.objective)
        size = max(abs(objective), least_size)
        # A valley takes many steps, so each may gain much less than the tolerance.
        least_fall = size * max(self._tol / 100, 100 * self._problem.eps)
        if objective < self._floor:
            x = curvature.way_along(least_fall)
            if x is not None:
                self._floor = objective - least_fall / 2
                self._lengths = look.scales.units.lengths
                self._restart(x, look.scales.units)
                return True
        return False

    def _is_above_the_saddle(self, look: Look) -> bool:
        saddle = self._saddle
        return saddle is not None and look.scales.sample.objective >= saddle.scales.sample.objective

    def _or_the_saddle(self, status: Status, look: Look) -> tuple[Status, Look]:
        """Return this result, or the apparent saddle that the run left if that is a minimum.

        If leaving it led to nothing lower, the curvature there was an error of the estimate.
        """
        saddle = self._saddle
        if saddle is None or not self._is_above_the_saddle(look):
            return status, look
        curvature = self._curvature(saddle, saddle.scales.units)
        finding = self._examine(saddle, curvature)
        if finding.is_a_minimum:
            return Status.OK, saddle
        return status, look
