"""`least_squares`: `minimize`'s twin for fits."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_fl._core.optimizer.memory import DEFAULT_LIMIT, Need, TooLargeError, check_fits
from torch_fl._core.optimizer.report import Status
from torch_fl._core.parameters import settings
from torch_fl._core.types import Array
from torch_fl._core.warnings import warn

from ..gauss_newton.merit import constraint_rows
from ..gauss_newton.search import FIRST_DAMPING
from ..minimize import plateau
from ..minimize.driver import MESSAGES, MinimizeResult
from ..minimize.mistakes import check_end, check_start
from ..minimize.problem import checked_options
from .covariance import Uncertainty, uncertainty
from .descent import BadStartError, End, FitDescent
from .escape import nearby_start
from .losses import Loss
from .problem import FitProblem

_ESCAPES = 3
_WARY = 1.0  # a first damping under which the first steps stay short
_MARGIN = 1e-4  # by which two objectives must differ to count as different
_MESSAGES = MESSAGES | {
    Status.OK: "No step would change the fit by more than the tolerance, or than rounding.",
    Status.STALLED: "No step makes progress, though this does not look like a minimum. Start where "
    "each parameter has an effect, use float64, and check that the model is smooth.",
}
_COVARIANCE_COPIES = 10  # matrices of its size that are held while it is computed
_TO_SAVE_MEMORY = (
    "Fit fewer parameters or fewer readings, or call minimize on the sum of squares, which needs "
    "neither the residuals' Jacobian nor a covariance."
)


@dataclass(frozen=True)
class LeastSquaresResult(MinimizeResult):
    """`fun` is half the sum of the squares, or of the robust losses: SciPy's `cost`.

    Attributes:
        covariance: of the flattened `x`, with the noise estimated from the residuals. It is 0
            across the constraints and bounds that bind. A parameter that the data do not determine
            has an infinite variance. Without `success` it is all NaN.
    """

    covariance: Tensor

    @property
    def standard_errors(self) -> Tensor:
        """The roots of the variances, in the shape of `x`."""
        return self.covariance.diagonal().sqrt().view_as(self.x)


class _Fit(NamedTuple):
    end: End
    uncertainty: Uncertainty

    @property
    def is_final(self) -> bool:
        """Whether it leaves no doubt, or no iterations with which to settle one."""
        is_sure = self.end.status is Status.OK and not self.uncertainty.undetermined.any()
        return is_sure or self.end.status in (Status.MAX_ITER, Status.STOPPED)


def least_squares(
    residuals: Callable[[Tensor], Tensor],
    x0: Any,
    *,
    eq: Callable[[Tensor], Any] | None = None,
    ineq: Callable[[Tensor], Any] | None = None,
    bounds: Any = None,
    loss: str | Callable[[Array], Array] = "linear",
    f_scale: float = 1.0,
    tol: float = 1e-9,
    max_iter: int = 1000,
    callback: Callable[[Tensor], object] | None = None,
    options: Mapping[str, Any] | None = None,
) -> LeastSquaresResult:
    """Minimize the squares of `residuals(x)`, subject to `eq(x) == 0`, `ineq(x) <= 0` and bounds.

    Args:
        residuals: a function of one tensor, which returns a tensor of any shape. Divide each
            residual by its reading's standard deviation, if these differ.
        x0: the start, in any shape. It is not changed. A float tensor keeps its dtype, and all else
            becomes float64.
        eq: a function of the same tensor, which returns constraints in any form.
        ineq: likewise.
        bounds: `(lower, upper)`, or as in SciPy. They hold at every point evaluated. A start on or
            outside one that is not 0 is moved 1% inside.
        loss: "linear", or for outliers "huber", "soft_l1", "cauchy", "arctan" or a function, as in
            SciPy's `least_squares`.
        f_scale: the size of residual from which a robust loss gives way.
        tol: it stops when a full step would change the residuals by this share of their norm.
        max_iter: the most iterations to take.
        callback: called with each new iterate. It may raise StopIteration.
        options: further arguments for `FLGaussNewton`, such as `memory_limit`. At its default,
            the covariance has room for 7,327 parameters.
    """
    if not callable(residuals):
        raise TypeError(f"residuals must be a function of one tensor, not {residuals!r}.")
    if not tol > 0 or max_iter < 0:
        raise ValueError(
            f"least_squares needs tol > 0 and max_iter >= 0, not {tol} and {max_iter}."
        )
    options = checked_options(options)
    rho = Loss(loss, f_scale)
    problem = FitProblem(residuals, eq, ineq, x0, bounds, rho)
    descent = FitDescent(problem, rho, tol, max_iter, callback, options)
    start = problem.off_the_bounds(problem.start.abs()).flatten()
    try:
        _check_covariance_fits(start, options)
        check_start(problem, start.view_as(problem.start))
        end, (covariance, undetermined) = _best_fit(descent, descent.off_a_plateau(start), rho)
    except TooLargeError as error:
        raise error.for_a_driver(_TO_SAVE_MEMORY) from None
    check_end(problem, end.x.view_as(problem.start))
    is_ok = end.status is Status.OK
    message = plateau.explanation(end.lost) if end.lost else _MESSAGES[end.status]
    if is_ok and undetermined.any():
        doubt = (
            f"The data do not determine entries {undetermined.nonzero().flatten().tolist()} of x: "
            "other values fit as well. Remove a parameter, add a constraint, or add data that "
            "bear on them."
        )
        warn(doubt)
        message += f" {doubt}"
    elif is_ok and covariance.isinf().any():
        message += " Too few residuals are left to estimate the noise, so the errors are infinite."
    return LeastSquaresResult(
        x=end.x.view_as(problem.start),
        fun=end.report.objective,
        multipliers=end.multipliers,
        violation=end.report.violation,
        kkt_gap=end.report.kkt_gap,
        nit=descent.iterations,
        nfev=problem.evaluations,
        njev=problem.gradients,
        success=is_ok,
        status=end.status,
        message=message,
        covariance=(covariance if is_ok else covariance * torch.nan).to(end.x.dtype),
    )


def _check_covariance_fits(x: Tensor, options: dict[str, Any]) -> None:
    """It is computed last, so without this check a whole fit would run before the failure."""
    limit = {"memory_limit": options.get("memory_limit", DEFAULT_LIMIT)}
    settings.check_values(limit, limit)
    size = _COVARIANCE_COPIES * 8 * len(x) ** 2
    # The fits from other starts keep their covariances too.
    need = Need(f"The covariance of {len(x):,} parameters", size, int(1.5 * size))
    check_fits(need, limit["memory_limit"], x.device, _TO_SAVE_MEMORY)


def _best_fit(descent: FitDescent, start: Tensor, loss: Loss) -> _Fit:
    """A start that shares a symmetry ends on a saddle, where the Jacobian lacks some rank."""
    best = first = _fit(descent, start, loss)
    for attempt in range(_ESCAPES):
        if best.is_final:
            break
        is_ok = best.end.status is Status.OK
        # Near an end on a plateau there is only more plateau.
        base = best.end.x if is_ok else start if first.end.lost else first.end.x
        try:
            fit = _fit(descent, nearby_start(base, descent.box, attempt), loss)
        except BadStartError:
            continue
        if _replaces(fit.end, best.end):
            best = fit
        elif is_ok:
            break
    if best.is_final:
        return best
    # A long first step may have leapt onto a plateau that is too wide for those escapes.
    wary = _fit(descent, start, loss, _WARY)
    return wary if _replaces(wary.end, best.end) else best


def _replaces(new: End, old: End) -> bool:
    is_lower = new.report.objective < (1 - _MARGIN) * old.report.objective
    # A success as high as a plateau is on that plateau.
    if new.status is Status.OK and old.status is not Status.OK and not old.lost:
        is_level = new.report.objective <= (1 + _MARGIN) * old.report.objective
        return is_level or old.status is Status.INFEASIBLE
    if new.status is Status.OK or new.report.violation <= old.report.violation:
        return is_lower or new.status is Status.STOPPED
    return new.status is Status.STOPPED


def _fit(descent: FitDescent, start: Tensor, loss: Loss, damping: float = FIRST_DAMPING) -> _Fit:
    end = descent.run(start, damping)
    point = descent.linearized(end.x)
    values, rows = point.extras[0]
    root = len(values) ** 0.5
    residuals, jacobian = root * values, root * rows.double()
    multipliers = torch.cat([values[:0], *(each.flatten() for each in end.multipliers.values())])
    binds = torch.from_numpy(point.layout.equality).to(values.device) | (multipliers > 0)
    is_at_a_bound = (end.x == descent.box[0]) | (end.x == descent.box[1])
    axes = torch.eye(len(end.x)).to(jacobian)
    binding = torch.cat([constraint_rows(point)[binds], axes[is_at_a_bound]])
    found = uncertainty(residuals, jacobian, binding, loss, max(point.eps, point.space.eps))
    if end.status is Status.OK and residuals.any() and not jacobian.any():
        end = end._replace(status=Status.STALLED)
    return _Fit(end, found)
