"""The optimizers behind `minimize`'s method names, with a step size for those that need one."""

import math
import warnings
from collections.abc import Callable, Mapping
from typing import Any

from torch import Tensor

from .._optimizers.aug_pdg import AugPDG
from .._optimizers.momentum import FLMomentum
from .._optimizers.newton import FLNewton
from .._optimizers.pi import FLPI
from .._optimizers.pi_pgd import PIPGD
from .._optimizers.proximal import FLProximal
from .._optimizers.quasi_newton import FLQuasiNewton
from .._optimizers.safe_flow import SafeGradientFlow
from .._step.report import Report
from .problem import Problem

# Each method, the option that sets its step size, and its settings for a step size t.
_METHODS: dict[str, tuple[Any, str | None, Callable[[float], dict[str, Any]]]] = {
    "fl-quasi-newton": (FLQuasiNewton, None, lambda t: {}),
    "fl-newton": (FLNewton, None, lambda t: {}),
    "fl-proximal": (FLProximal, "lr", lambda t: {"lr": t}),
    "fl-momentum": (FLMomentum, "lr", lambda t: {"lr": t}),
    "fl-pi": (FLPI, "lr", lambda t: {"lr": t, "gain": 0.5, "integral_gain": 0.05, "inverse": "cg"}),
    "safe-gradient-flow": (SafeGradientFlow, "lr", lambda t: {"lr": t, "alpha": 0.5 / t}),
    "aug-pdg": (AugPDG, "lr", lambda t: {"lr": t, "rho": max(t, 1.0)}),
    "pi-pgd": (PIPGD, "gamma", lambda t: {"lr": 1.0, "gamma": t, "kp": 1.0, "ki": min(t, 0.5)}),
}
_PATIENCE = 100  # steps with neither a lower KKT gap nor a lower feasible objective
_SMALLEST = 1e-14


class Method:
    """Where the user gives no step size, it starts at 1 and falls until the run makes progress."""

    def __init__(self, name: str, problem: Problem, options: Mapping[str, Any]) -> None:
        if name not in _METHODS:
            raise ValueError(f"Unknown method {name!r}. Choose from {', '.join(_METHODS)}.")
        self._class, size_option, self._settings = _METHODS[name]
        self._problem, self._options = problem, {"process_group": False, **options}
        self._is_tuned = size_option is not None and size_option not in options
        self._size = float(options.get(size_option or "", 1.0))
        self._best: tuple[Report, Tensor] | None = None
        self.steps = 0
        if problem.bounds is not None:
            self._options["bounds"] = problem.bounds
        self.restart(problem.x)

    def restart(self, x: Tensor) -> None:
        self._problem.x.data.copy_(x)
        self._problem.forget()
        self._optimizer = self._class(
            [self._problem.x], **self._settings(self._size) | self._options
        )
        self._idle, self._lowest = 0, math.inf

    def step(self) -> tuple[Report, dict[str, Tensor]]:
        """Move on, and describe the point that was left."""
        problem, optimizer = self._problem, self._optimizer
        x = problem.x.detach().clone() if self._is_tuned else problem.x

        def closure() -> Tensor:
            optimizer.zero_grad()
            loss, constraints = problem.evaluate()
            optimizer.backward(loss, **constraints)
            if problem.x.grad is not None:
                problem.forget()
            return loss

        # PIPGD describes its last point by the multipliers that it used, not the next ones.
        before = optimizer.multipliers if self._class is PIPGD else {}
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Infeasible: ")
            optimizer.step(closure)
        self.steps += 1
        report, multipliers = optimizer.report(), optimizer.multipliers | before
        if self._is_tuned:
            self._watch(report, x)
        return report, multipliers

    def back_off(self) -> bool:
        """Return to the best point with a smaller step size, if that is ours to choose."""
        if not self._is_tuned or self._best is None or self._size < _SMALLEST:
            return False
        self._size /= 3
        self.restart(self._best[1])
        return True

    def _watch(self, report: Report, x: Tensor) -> None:
        self._idle += 1
        if self._best is None or report.kkt_gap < 0.999 * self._best[0].kkt_gap:
            self._best, self._idle = (report, x), 0
        if report.violation < 1e-3 and report.objective < self._lowest - 1e-9 * abs(
            report.objective
        ):
            self._lowest, self._idle = report.objective, 0
        elif self._idle > _PATIENCE or report.kkt_gap > 1e4 * max(self._best[0].kkt_gap, 1):
            self.back_off()
