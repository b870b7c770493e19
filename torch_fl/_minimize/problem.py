"""The functions, the variable and the bounds of one `minimize` call."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._parameters.bounds import checked_bounds
from .._torch_internals import version
from .._types import Bounds


class Problem:
    def __init__(
        self,
        fun: Callable[[Tensor], Tensor],
        eq: Callable[[Tensor], Any] | None,
        ineq: Callable[[Tensor], Any] | None,
        x0: Any,
        bounds: Bounds,
    ) -> None:
        for name, function in (("fun", fun), ("eq", eq), ("ineq", ineq)):
            if not callable(function) and (function is not None or name == "fun"):
                raise TypeError(f"{name} must be a function of one tensor, not {function!r}.")
        is_float = isinstance(x0, Tensor) and x0.is_floating_point()
        start = (x0 if is_float else torch.as_tensor(x0, dtype=torch.float64)).detach()
        if not start.numel() or not start.isfinite().all():
            raise ValueError("x0 must be finite and not empty.")
        self.bounds: tuple[Tensor, Tensor] | None = None
        if bounds is not None:
            lower, upper = checked_bounds(bounds, [start])
            self.bounds = lower.to(start), upper.to(start)
        self.x = (
            self._off_the_bounds(start)
            .clone(memory_format=torch.contiguous_format)
            .requires_grad_()
        )
        self.evaluations = 0
        self._functions = fun, eq, ineq
        self._last: tuple[int, Tensor, dict[str, Any]] | None = None

    def evaluate(self) -> tuple[Tensor, dict[str, Any]]:
        """The loss and the constraints. The trial that a search accepted is not evaluated again."""
        if self._last is None or self._last[0] != version(self.x):
            self._last = None
            fun, eq, ineq = self._functions
            loss = fun(self.x)
            self._last = (
                version(self.x),
                loss,
                {"eq": eq and eq(self.x), "ineq": ineq and ineq(self.x)},
            )
            self.evaluations += 1
        return self._last[1:]

    def forget(self) -> None:
        """A backward pass has freed the last evaluation's graph."""
        self._last = None

    def inside(self, x: Tensor) -> Tensor:
        return x if self.bounds is None else x.clamp(*self.bounds)

    def _off_the_bounds(self, x: Tensor) -> Tensor:
        """Move a start that touches a bound a little inside: on it, saddle points are common."""
        if self.bounds is None:
            return x
        lower, upper = self.bounds
        x = self.inside(x)
        margin = 0.01 * torch.minimum(x.abs().clamp(min=1), upper - lower)
        return self.inside(x + margin * (x == lower) - margin * (x == upper))

    def nudged(self, x: Tensor, attempt: int) -> Tensor:
        noise = torch.randn(x.shape, generator=torch.Generator().manual_seed(attempt)).to(x)
        return self.inside(x + 10.0 ** (attempt - 3) * (1 + x.abs()) * noise)
