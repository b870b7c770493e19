"""FLGaussNewton's steps on one problem, until they can do no more."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_fl._core.devices import to_host
from torch_fl._core.optimizer.point import Point
from torch_fl._core.optimizer.report import Report, Status
from torch_fl._core.types import NonFiniteError

from ..gauss_newton.search import FIRST_DAMPING
from ..methods.gauss_newton import FLGaussNewton, checked_residuals
from ..minimize import plateau, units
from ..minimize.curvature import Curvature
from ..minimize.problem import Problem
from .losses import Loss

_PATIENCE = 20  # steps in which neither the objective nor the violation moves
_RETREATS = 12  # in a row, from points where the values are finite and the gradients are not
_MARGIN = 1e-6  # the share of the objective by which a point nearby must be lower to count
_MOST_RESTARTS = 10  # from such points


class BadStartError(ValueError):
    pass


class End(NamedTuple):
    status: Status
    x: Tensor  # flat
    report: Report
    multipliers: dict[str, Tensor]
    lost: tuple[int, ...] = ()  # the entries with no effect, after an end on a plateau


class FitDescent:
    """The objective is half the sum of the losses, as SciPy's is."""

    def __init__(
        self,
        problem: Problem,
        loss: Loss,
        tol: float,
        max_iter: int,
        callback: Callable[[Tensor], object] | None,
        options: dict[str, Any],
    ) -> None:
        self._problem, self._loss, self._tol = problem, loss, tol
        self._max_iter, self._callback, self._options = max_iter, callback, options
        self._x = problem.start.flatten().clone().requires_grad_()
        lower, upper, _ = torch.broadcast_tensors(problem.lower, problem.upper, problem.start)
        self.box = lower.flatten(), upper.flatten()
        self.iterations = 0
        self._trial: tuple[Tensor, Tensor, dict[str, Any]] | None = None

    def run(self, start: Tensor, damping: float) -> End:
        """Descend to a minimum. The steps also end on a plateau, a saddle or a maximum."""
        for _ in range(_MOST_RESTARTS):
            end = self._descend(start, damping)
            if end.status not in (Status.OK, Status.STALLED):
                return end
            finding = self._examine(end)
            if finding.lost:
                return end._replace(status=Status.STALLED, lost=finding.lost)
            if finding.lower is None:
                return end
            start = finding.lower.flatten()
        return end._replace(status=Status.STALLED)

    def off_a_plateau(self, start: Tensor) -> Tensor:
        """Return this start, or a lower one if some parameter's effect has faded there."""
        problem = self._problem
        x = start.view_as(problem.start)
        try:
            scales = units.measure(problem, x, None, problem.sizes(x))
        except NonFiniteError as error:
            raise self._bad_start(start) from error
        lower = plateau.better_start(problem, scales, _MARGIN) if self._max_iter else None
        return start if lower is None else lower.flatten()

    def _examine(self, end: End) -> plateau.PlateauFinding:
        problem = self._problem
        x = end.x.view_as(problem.start)
        parts = [to_host(each).ravel() for each in end.multipliers.values()]
        multipliers = np.concatenate([np.zeros(0), *parts])
        scales = units.measure(problem, x, multipliers, problem.sizes(x))
        curvature = Curvature(problem, scales, multipliers, scales.units)
        return plateau.examine(problem, scales, curvature, max(_MARGIN, self._tol), self._floor_of)

    def _floor_of(self, pinned: Problem) -> float | None:
        max_iter = plateau.PROFILE_ITERATIONS
        descent = FitDescent(pinned, self._loss, self._tol, max_iter, None, self._options)
        end = descent.run(pinned.start.flatten(), FIRST_DAMPING)
        if end.lost:
            return None
        return math.inf if end.status is Status.INFEASIBLE else end.report.objective

    def _descend(self, start: Tensor, damping: float) -> End:
        optimizer, ending = self._optimizer(start), None
        optimizer._first_damping = damping
        x, last, remaining, idle = start, Report(Status.NOT_STARTED), math.inf, 0
        while True:
            x, report = self._step(optimizer, x), optimizer.report()
            before, remaining = remaining, optimizer._remaining()
            idle = idle + 1 if self._is_level(report, last) else 0
            # No trial can confirm the last steps, so they go on while they shrink.
            if optimizer.converged and not self._tol**2 < remaining < before:
                ending = ending or Status.OK
            elif report.status is Status.INFEASIBLE or (idle and report.status is Status.STALLED):
                ending = ending or report.status
            elif self.iterations >= self._max_iter or (idle > _PATIENCE and not remaining < before):
                gave_up = Status.STALLED if idle > _PATIENCE else Status.MAX_ITER
                ending = ending or (Status.OK if optimizer.converged else gave_up)
            if ending:
                return End(ending, x, report, optimizer.multipliers)
            last, self.iterations = report, self.iterations + 1
            try:
                if self._callback is not None:
                    self._callback(self._x.detach().clone().view_as(self._problem.start))
            except StopIteration:
                ending = Status.STOPPED

    def linearized(self, x: Tensor) -> Point:
        """With the plain residuals."""
        optimizer = self._optimizer(x)
        with torch.enable_grad():
            residuals, constraints = self._evaluate()
            optimizer.backward(residuals, **constraints)
        self._problem.gradients, self._trial = self._problem.gradients + 1, None
        point = optimizer._run.held.take()
        assert point is not None
        return point

    def _optimizer(self, start: Tensor) -> FLGaussNewton:
        self._x.detach().copy_(start)
        self._x.grad = None
        bounds = self.box if self._problem.is_bounded else None
        optimizer = FLGaussNewton([self._x], bounds=bounds, process_group=False, **self._options)
        optimizer._tolerance = self._tol
        optimizer._run.recorder.is_confined = True  # the functions may call a model
        optimizer._run.history.warned = True  # the result tells how the run ended
        return optimizer

    def _step(self, optimizer: FLGaussNewton, last: Tensor) -> Tensor:
        """Move on, and return the point that was left, which the report describes."""

        def closure() -> None:
            optimizer.zero_grad()
            residuals, constraints = self._evaluate()
            scaled = self._loss.softened(residuals) * (len(residuals) / 2) ** 0.5
            optimizer.backward(scaled, **constraints)
            if self._x.grad is not None:
                self._problem.gradients, self._trial = self._problem.gradients + 1, None

        for _ in range(_RETREATS):
            x = self._x.detach().clone()
            try:
                optimizer.step(closure)
                return x
            except NonFiniteError as error:
                if x.equal(last):
                    raise self._bad_start(x) from error
                self._x.detach().copy_(x.lerp(last, 0.5))
                self._trial = None
        self._x.detach().copy_(last)
        optimizer.step(closure)
        return last

    def _bad_start(self, start: Tensor) -> BadStartError:
        self._x.detach().copy_(start)
        with torch.enable_grad():
            residuals, _ = self._evaluate()
        spoilt = (~residuals.isfinite()).nonzero().flatten().tolist()
        if spoilt:
            return BadStartError(
                f"{len(spoilt)} of the residuals are NaN or inf at the start, first entry "
                f"{spoilt[0]}. Remove missing data, and start inside the model's domain. At a "
                "reading of 0, write t * log(t) as torch.xlogy(t, t)."
            )
        return BadStartError(
            "A constraint or a derivative is NaN or inf at the start. Start inside the functions' "
            "domain, and away from its edge, as from 0 under a square root."
        )

    def _evaluate(self) -> tuple[Tensor, dict[str, Any]]:
        """The trial that a search accepted is not evaluated again."""
        if self._trial is None or not self._trial[0].equal(self._x):
            x = self._x.view_as(self._problem.start).clone()  # whose graph outlives a move
            residuals, constraints = self._problem.evaluate(x)
            flat = checked_residuals(residuals).flatten()
            self._trial = self._x.detach().clone(), flat, constraints
        return self._trial[1:]

    def _is_level(self, report: Report, last: Report) -> bool:
        is_same = math.isclose(report.objective, last.objective, rel_tol=100 * self._problem.eps)
        return is_same and report.violation >= 0.9 * last.violation
