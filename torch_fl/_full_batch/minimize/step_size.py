"""The optimizers behind `minimize`'s method names, with a step size for those that need one."""

import math
from collections.abc import Callable, Mapping
from typing import Any

from torch import Tensor

from torch_fl._core.optimizer.report import Report

from ..methods.aug_pdg import AugPDG
from ..methods.momentum import FLMomentum
from ..methods.newton import FLNewton
from ..methods.pi import FLPI
from ..methods.pi_pgd import PIPGD
from ..methods.proximal import FLProximal
from ..methods.quasi_newton import FLQuasiNewton
from ..methods.safe_flow import SafeGradientFlow
from .scaled import Scaled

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
_LESSON_EVERY = 15  # steps, at the least


def depends_on_units(name: str, options: Mapping[str, Any]) -> bool:
    """Whether an option, such as a step size, would mean something else in other units."""
    if name not in _METHODS:
        raise ValueError(f"Unknown method {name!r}. Choose from {', '.join(_METHODS)}.")
    sized = {"lr", "alpha", "rho", "gamma", "kp", "ki", "prox"}
    return is_first_order(name) and not sized.isdisjoint(options)


def is_first_order(name: str) -> bool:
    _, size_option, _ = _METHODS[name]
    return size_option is not None


class Method:
    """An optimizer and its step size.

    Where the user gives no step size, it starts at 1 and falls until the run makes progress.
    """

    def __init__(self, name: str, problem: Scaled, options: Mapping[str, Any]) -> None:
        self._class, size_option, self._settings = _METHODS[name]
        self._problem = problem
        self._options = {"process_group": False, **options}
        self._is_tuned = size_option is not None and size_option not in options
        self._size = float(options.get(size_option or "", 1.0))
        self._best: tuple[Report, Tensor] | None = None
        if problem.bounds is not None:
            self._options["bounds"] = problem.bounds
        self._restart()

    def _restart(self) -> None:
        settings = self._settings(self._size) | self._options
        self._optimizer = self._class([self._problem.variable], **settings)
        self._optimizer._run.recorder.is_confined = True  # the functions may call a model
        self._optimizer._run.history.warned = True  # the result tells how the run ended
        self._idle = 0
        self._untaught = 0
        self._lowest = math.inf
        self._least_gap = math.inf

    def residual(self, x: Tensor, gradient: Tensor) -> Tensor:
        """Return the Lagrangian's gradient, or with a prox its gradient mapping."""
        prox = self._options.get("prox")
        if prox is None:
            return gradient
        next_x = prox(x - self._size * gradient, self._size)
        return (x - next_x) / self._size

    def step(self) -> tuple[Report, dict[str, Tensor]]:
        """Take a step, and return the report and the multipliers of the point that it left."""
        problem = self._problem
        optimizer = self._optimizer
        x = problem.variable.detach().clone() if self._is_tuned else problem.variable

        def closure() -> Tensor:
            optimizer.zero_grad()
            loss, constraints = problem.evaluate()
            optimizer.backward(loss, **constraints)
            if problem.variable.grad is not None:
                problem.forget()
            return loss

        # PIPGD describes its last point by the multipliers that it used, not the next ones.
        before = optimizer.multipliers if self._class is PIPGD else {}
        optimizer.step(closure)
        report = optimizer.report()
        multipliers = optimizer.multipliers | before
        self._untaught += 1
        if self._is_tuned:
            self._watch(report, x)
        return report, multipliers

    def is_slow_to_learn(self) -> bool:
        """Whether BFGS's steps have cost several times what it takes to measure the Hessian."""
        num_variables = self._problem.variable.numel()
        num_constraints = len(self._problem.units.constraints)
        interval = max(_LESSON_EVERY, 4 * num_variables / (num_constraints + 1))
        is_due = self._untaught >= interval
        return is_due and "hessian" in self._optimizer._run.history.method

    def teach(self, hessian: Tensor | None) -> None:
        self._untaught = 0
        if hessian is not None:
            self._optimizer._run.history.method["hessian"] = hessian

    def back_off(self) -> bool:
        """Return to the best point with a smaller step size, if that is ours to choose."""
        if not self._is_tuned or self._best is None or self._size < _SMALLEST:
            return False
        self._size /= 3
        _, best_x = self._best
        self._problem.variable.detach().copy_(best_x)
        self._restart()
        return True

    def _watch(self, report: Report, x: Tensor) -> None:
        """Keep the best point, and back off if the run stalls or diverges."""
        self._idle += 1
        if self._best is None or report.kkt_gap < self._best[0].kkt_gap:
            self._best = report, x
        if report.kkt_gap < 0.999 * self._least_gap:  # a restart has lost the multipliers
            self._least_gap = report.kkt_gap
            self._idle = 0
        best_report, _ = self._best
        has_diverged = report.kkt_gap > 1e4 * max(best_report.kkt_gap, 1)
        is_lower = report.objective < self._lowest - 1e-9 * abs(report.objective)
        if report.violation < 1e-3 and is_lower:
            self._lowest = report.objective
            self._idle = 0
        elif self._idle > _PATIENCE or has_diverged:
            self.back_off()
