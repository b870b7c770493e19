"""`minimize`: a SciPy-style driver for the full-batch optimizers."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._step.report import Report, Status
from .._types import Bounds, NonFiniteError
from .problem import Problem
from .step_size import Method

_HUGE = 1e20
_NUDGES = 3
_PATIENCE = 30  # iterations in which neither the objective nor the KKT gap improves

_MESSAGES = {
    Status.OK: "The KKT conditions hold to the tolerance.",
    Status.INFEASIBLE: "No nearby point violates the constraints less. Check that they can all be "
    "met, or try another start.",
    Status.UNBOUNDED: "The objective falls without limit. Add the missing bounds or constraints.",
    Status.STALLED: "No step makes progress, though the KKT gap is above the tolerance. Use "
    "float64, rescale the problem, check that it is smooth, or raise tol.",
    Status.MAX_ITER: "The iteration limit was reached. Raise max_iter, or go on from x.",
    Status.STOPPED: "The callback raised StopIteration.",
}


@dataclass(frozen=True)
class MinimizeResult:
    """`fun`, `multipliers`, `violation` and `kkt_gap` all describe `x`."""

    x: Tensor
    fun: float
    multipliers: dict[str, Tensor]
    violation: float
    kkt_gap: float
    nit: int
    nfev: int  # points at which the functions were evaluated
    njev: int  # points at which they were differentiated
    success: bool
    status: Status
    message: str


def minimize(
    fun: Callable[[Tensor], Tensor],
    x0: Any,
    *,
    eq: Callable[[Tensor], Any] | None = None,
    ineq: Callable[[Tensor], Any] | None = None,
    bounds: Bounds = None,
    method: str = "fl-quasi-newton",
    tol: float = 1e-6,
    max_iter: int = 1000,
    callback: Callable[[Tensor], object] | None = None,
    options: Mapping[str, Any] | None = None,
) -> MinimizeResult:
    """Minimize `fun(x)` subject to `eq(x) == 0`, `ineq(x) <= 0` and `lower <= x <= upper`.

    Args:
        x0: the start, which is not changed. A float tensor keeps its dtype; all else is float64.
        eq, ineq: return whatever `optimizer.backward` takes.
        bounds: `(lower, upper)`. They hold at every point evaluated.
        method: an optimizer's name in lower case with hyphens, such as "fl-newton".
        tol: the KKT gap at which to stop.
        callback: called with each new iterate. It may raise StopIteration.
        options: further arguments for the optimizer, such as `lr`.
    """
    if not tol > 0 or max_iter < 0:
        raise ValueError(f"minimize needs tol > 0 and max_iter >= 0, not {tol} and {max_iter}.")
    problem = Problem(fun, eq, ineq, x0, bounds)
    driver = Method(method, problem, options or {})
    nit = nudges = 0
    history: list[Report] = []
    while True:
        x = problem.x.detach().clone()
        try:
            report, multipliers = driver.step()
        except NonFiniteError:
            if not driver.back_off():
                raise
            continue
        history.append(report)
        status = _verdict(history, tol, x)
        if status is Status.INFEASIBLE and nudges < _NUDGES and nit < max_iter:
            # Where the constraints' gradients vanish, the violation may be at a maximum.
            nudges, status = nudges + 1, None
            driver.restart(problem.nudged(x, nudges))
        if status is None and nit >= max_iter:
            status = Status.MAX_ITER
        if status is not None:
            break
        nit += 1
        if callback is not None:
            try:
                callback(problem.x.detach().clone())
            except StopIteration:
                x, status = problem.x.detach().clone(), Status.STOPPED
                report, multipliers = driver.step()
                break
    return MinimizeResult(
        x=x,
        fun=report.objective,
        multipliers=multipliers,
        violation=report.violation,
        kkt_gap=report.kkt_gap,
        nit=nit,
        nfev=problem.evaluations,
        njev=driver.steps,
        success=status is Status.OK,
        status=status,
        message=_MESSAGES[status],
    )


def _verdict(history: list[Report], tol: float, x: Tensor) -> Status | None:
    report = history[-1]
    if report.kkt_gap <= tol:
        return Status.OK
    size = float(x.abs().max())
    is_feasible = report.violation <= tol * max(1, size)
    if is_feasible and (report.objective < -_HUGE or size > _HUGE**0.75):
        return Status.UNBOUNDED
    if report.status is Status.INFEASIBLE and report.violation > tol:
        return Status.INFEASIBLE
    earlier, recent = history[-2 * _PATIENCE : -_PATIENCE], history[-_PATIENCE:]
    rounding = 100 * torch.finfo(x.dtype).eps * max(abs(report.objective), 1e-3)
    is_idle = (
        len(earlier) > 0
        and all(abs(r.objective - report.objective) <= rounding for r in recent)
        and min(r.kkt_gap for r in recent) >= min(r.kkt_gap for r in earlier)
    )
    return Status.STALLED if is_idle or report.status is Status.STALLED else None
