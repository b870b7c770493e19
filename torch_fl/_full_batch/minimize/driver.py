"""`minimize`: a SciPy-style driver for the full-batch optimizers."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torch_fl._core.devices import rounds_products
from torch_fl._core.optimizer.memory import TooLargeError
from torch_fl._core.optimizer.report import Status

from . import plateau
from .mistakes import check_end
from .problem import Problem, checked_options
from .solver import Solver

MESSAGES = {
    Status.OK: "The KKT conditions hold to the tolerance, or to the limit of rounding.",
    Status.INFEASIBLE: "No nearby point violates the constraints less. Check that they can all be "
    "met, or try another start.",
    Status.UNBOUNDED: "The objective falls without limit. Add the missing bounds or constraints.",
    Status.STALLED: "No step makes progress, though the KKT gap is above the tolerance. Use "
    "float64, check that the problem is smooth and its gradients right, or raise tol.",
    Status.MAX_ITER: "The iteration limit was reached. Raise max_iter, or go on from x.",
    Status.STOPPED: "The callback raised StopIteration.",
}
_UNDER_TF32 = (
    " Matrix products on this device are rounded to about three digits, as under TF32. For more, "
    'call torch.set_float32_matmul_precision("highest") first.'
)
_TO_SAVE_MEMORY = (
    'To do without a dense Hessian, use method="fl-quasi-newton". To shrink the Jacobian and the '
    "Gram matrix, merge constraints, or pass limits on single variables as bounds=. "
    'method="aug-pdg" keeps none of the three.'
)


@dataclass(frozen=True)
class MinimizeResult:
    """`fun`, `multipliers`, `violation` and `kkt_gap` all describe the solution `x`.

    `nit`, `nfev` and `njev` count iterations, evaluations and gradients. `message` explains
    `status`.
    """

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
    bounds: Any = None,
    method: str = "fl-quasi-newton",
    tol: float = 1e-6,
    max_iter: int = 1000,
    callback: Callable[[Tensor], object] | None = None,
    options: Mapping[str, Any] | None = None,
) -> MinimizeResult:
    """Minimize `fun(x)` subject to `eq(x) == 0`, `ineq(x) <= 0` and `lower <= x <= upper`.

    Args:
        fun: a function of one tensor, which returns a scalar.
        x0: the start, in any shape. It is not changed. A float tensor keeps its dtype, and all else
            becomes float64.
        eq: a function of the same tensor, which returns constraints in any form.
        ineq: likewise.
        bounds: `(lower, upper)`, or as in SciPy. They hold at every point evaluated. A start on or
            outside them is moved 1% inside.
        method: "fl-quasi-newton", which needs first derivatives only, or "fl-newton",
            "fl-proximal", "fl-momentum", "fl-pi", "safe-gradient-flow", "aug-pdg" or "pi-pgd".
        tol: the KKT gap at which to stop, both as it is and relative to the size of its terms.
        max_iter: the most iterations to take.
        callback: called with each new iterate. It may raise StopIteration.
        options: further arguments for the optimizer. Without a step size, the first-order methods
            start at 1, and back off until they make progress.
    """
    if not tol > 0 or max_iter < 0:
        raise ValueError(f"minimize needs tol > 0 and max_iter >= 0, not {tol} and {max_iter}.")
    options = checked_options(options)
    problem = Problem(fun, eq, ineq, x0, bounds)
    try:
        solver = Solver(problem, method, options, tol)
        status, (scales, multipliers, gaps) = solver.run(max_iter, callback)
    except TooLargeError as error:
        raise error.for_a_driver(_TO_SAVE_MEMORY) from None
    if status is not Status.UNBOUNDED:
        check_end(problem, scales.sample.x)
    x = scales.sample.x
    layout = scales.sample.layout
    joined = torch.from_numpy(multipliers).to(x.device, torch.promote_types(x.dtype, torch.float32))
    named = zip(layout.blocks, layout.entries, strict=True)
    return MinimizeResult(
        x=x,
        fun=scales.sample.objective,
        multipliers={block.name: joined[at].view(block.shape) for block, at in named},
        violation=gaps.violation,
        kkt_gap=gaps.absolute,
        nit=solver.iterations,
        nfev=problem.evaluations,
        njev=problem.gradients,
        success=status is Status.OK,
        status=status,
        message=_message(status, solver.lost, x),
    )


def _message(status: Status, lost: tuple[int, ...], x: Tensor) -> str:
    if status is Status.STALLED and lost:
        return plateau.explanation(lost)
    is_unfinished = status in (Status.STALLED, Status.MAX_ITER)
    if is_unfinished and x.dtype == torch.float32 and rounds_products(x.device):
        return MESSAGES[status] + _UNDER_TF32
    return MESSAGES[status]
