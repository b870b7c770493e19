"""The functions of one `least_squares` call, as a problem with a scalar objective."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from ..methods.gauss_newton import checked_residuals
from ..minimize.problem import Problem
from .losses import Loss


class FitProblem(Problem):
    name = "the residuals"
    is_a_fit = True

    def __init__(
        self,
        residuals: Callable[[Tensor], Tensor],
        eq: Callable[[Tensor], Any] | None,
        ineq: Callable[[Tensor], Any] | None,
        x0: Any,
        bounds: Any,
        loss: Loss,
    ) -> None:
        super().__init__(residuals, eq, ineq, x0, bounds)
        self._loss = loss

    def objective(self, output: Tensor) -> Tensor:
        """Return half the sum of the losses, as SciPy does."""
        residuals = checked_residuals(output).flatten()
        return self._loss.softened(residuals).double().square().sum() / 2
