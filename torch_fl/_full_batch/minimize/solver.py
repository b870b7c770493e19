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
        self._problem, self._name, self._options, self._tol = problem, name, options, tol
        self._may_rescale = not depends_on_units(name, options)
        self._first = first = units.at_the_start(problem)
        if not problem.is_pinned:
            mistakes.check_start(problem, first.sample.x)
        self.lost: tuple[int, ...] = ()  # the entries with no effect, after an end on a plateau
        self._lengths = first.units.lengths
        self._nudges = self._escapes = self._rescalings = self.iterations = 0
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
            x, method = self._scaled.position(), self._method
            try:
                report, multipliers = method.step()
            except NonFiniteError:
                if not (method.back_off() or self._retreat(x)):
                    raise
                continue
            self._last_good = x
            self._retreats = 0
            self._history.append(report)
            ending = ending or (Status.MAX_ITER if self.iterations >= max_iter else None)
            trouble = self._trouble(x)
            is_due = report.kkt_gap <= self._target or len(self._history) % _LOOK_EVERY == 0
            if ending or trouble or is_due or method.is_slow_to_learn():
                look = self._look(x, self._scaled.multipliers(multipliers))
                if ending is Status.STOPPED:
                    return ending, look
                if status := self._verdict(look, trouble, is_last=bool(ending)) or ending:
                    return self._or_the_saddle(status, look)
                if self._method.is_slow_to_learn():
                    self._method.teach(self._curvature(look, self._scaled.units).convex_hessian())
            self.iterations += 1
            try:
                if callback is not None:
                    callback(self._scaled.position())
            except StopIteration:
                ending = Status.STOPPED

    def _restart(self, x: Tensor, fitting: Units) -> None:
        own = Units(torch.ones_like(x), 1.0, np.ones_like(fitting.constraints))
        # A first-order method cannot unlearn a rough guess, and passable units may well be better.
        if not self._may_rescale or (is_first_order(self._name) and not fitting.differs(own)):
            fitting = own
        self._scaled = Scaled(self._problem, self._first.sample.layout, fitting, x)
        self._method = Method(self._name, self._scaled, self._options)
        self._history: list[Report] = []
        self._gaps: list[float] = []  # the absolute one at each look
        # The optimizer's own KKT gap at which both of ours may be small enough.
        self._target = self._tol * min(1, float(fitting.lengths.median()) / fitting.objective)
        self._target = max(self._target, 100 * self._problem.eps)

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
        """Why the optimizer can do no more, if so."""
        history, first = self._history, self._first.units
        report = history[-1]
        depth = -report.objective * self._scaled.units.objective / max(first.objective, 1)
        size = float((x.abs() / first.lengths.clamp(min=1)).max())
        reach = float(self._scaled.variable.detach().abs().max())
        is_feasible = report.violation <= self._tol * max(1, reach)
        is_lowest = report.objective < history[0].objective
        if is_feasible and (depth > _HUGE or (size > _HUGE**0.75 and is_lowest)):
            return Status.UNBOUNDED
        if report.status is not Status.OK:
            return report.status
        earlier, recent = history[-2 * _PATIENCE : -_PATIENCE], history[-_PATIENCE:]
        rounding = 100 * self._problem.eps * max(abs(report.objective), 1e-3)
        is_idle = (
            len(earlier) > 0
            and all(abs(r.objective - report.objective) <= rounding for r in recent)
            and min(r.kkt_gap for r in recent) >= min(r.kkt_gap for r in earlier)
        )
        return Status.STALLED if is_idle or history[-3:] == [report] * 3 else None

    def _verdict(self, look: Look, trouble: Status | None, is_last: bool) -> Status | None:
        """None to go on, perhaps from another point or in other units."""
        gaps, tol, x, fitting = look.gaps, self._tol, look.scales.sample.x, look.scales.units
        if trouble is Status.UNBOUNDED:
            return trouble
        if trouble is Status.INFEASIBLE and gaps.relative_violation <= tol:
            trouble = None if len(self._history) < _PATIENCE else Status.STALLED
        # In large units the absolute gap may never be met. It is pursued while it falls.
        is_precise = gaps.relative <= 100 * self._problem.eps
        self._gaps.append(gaps.absolute)
        is_falling = gaps.absolute > tol and np.argmin(self._gaps) >= len(self._gaps) - 2
        is_done = trouble or is_last or is_precise or not is_falling
        if gaps.relative <= max(tol, 100 * self._problem.eps) and is_done:
            return self._at_a_kkt_point(look, is_last, may_escape=not is_last)
        used = self._scaled.units
        is_misfit = fitting.differs(used) if trouble else fitting.reshapes(used)
        if is_misfit and self._may_rescale and self._rescalings < _RESCALINGS and not is_last:
            self._rescalings, self._lengths = self._rescalings + 1, fitting.lengths
            self._restart(x, fitting)
        elif trouble is Status.INFEASIBLE and self._nudges < _NUDGES and not is_last:
            # Where the constraints' gradients vanish, the violation may be at a maximum.
            self._nudges += 1
            noise = torch.randn(x.shape, generator=torch.Generator().manual_seed(self._nudges))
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
        return bool(move.abs().max() > self._problem.eps**0.5) and self._method.back_off()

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
        """Units that were measured on a plateau say nothing about the land beyond it."""
        scales = units.measure(self._problem, x, None, self._problem.sizes(x))
        self._lengths = scales.units.lengths
        self._rescalings = 0
        self._restart(x, scales.units)
        return scales

    def _go_lower(self, look: Look, curvature: Curvature, may_escape: bool) -> bool:
        """The KKT conditions also hold on a saddle, and nearly so all along a narrow valley."""
        may_escape = may_escape and self._escapes < _NUDGES and not self._is_above_the_saddle(look)
        objective, tol = look.scales.sample.objective, self._tol
        size = max(abs(objective), tol * min(1, self._first.units.objective))
        least_fall = size * max(tol / 100, 100 * self._problem.eps)  # a valley takes many steps
        if may_escape and (x := curvature.way_down()) is not None:
            self._escapes, self._saddle = self._escapes + 1, look
        elif objective < self._floor and (x := curvature.way_along(least_fall)) is not None:
            self._floor, self._lengths = objective - least_fall / 2, look.scales.units.lengths
        else:
            return False
        self._restart(x, look.scales.units)
        return True

    def _is_above_the_saddle(self, look: Look) -> bool:
        saddle = self._saddle
        return saddle is not None and look.scales.sample.objective >= saddle.scales.sample.objective

    def _or_the_saddle(self, status: Status, look: Look) -> tuple[Status, Look]:
        """If leaving it led to nothing lower, the curvature there was an error of the estimate."""
        saddle = self._saddle
        if saddle is None or not self._is_above_the_saddle(look):
            return status, look
        finding = self._examine(saddle, self._curvature(saddle, saddle.scales.units))
        if finding.is_a_minimum:
            return Status.OK, saddle
        return status, look
