"""The functions, the start and the bounds of one `minimize` call, in the user's own units."""

import copy
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torch_fl._core.autograd.rows import one_hot
from torch_fl._core.constraints.evaluation import evaluate
from torch_fl._core.optimizer.recorder import Recorder
from torch_fl._core.parameters.bounds import checked_bounds
from torch_fl._core.parameters.replicas import Replicas
from torch_fl._core.types import Array, Indices

from .foreign import STAY_IN_TORCH, called


def checked_options(options: Mapping[str, Any] | None) -> dict[str, Any]:
    """Return a copy of the arguments for the optimizer."""
    copied = dict(options or {})
    # The optimizer would accept them, but it may work in other units than the user's.
    if "bounds" in copied:
        raise ValueError(
            'options does not take "bounds". Pass them as an argument of their own: bounds=...'
        )
    return copied


class Problem:
    name = "the objective"  # of what `fun` returns, in messages
    is_a_fit = False  # whether the objective is a sum of squares
    is_pinned = False

    def __init__(
        self,
        fun: Callable[[Tensor], Tensor],
        eq: Callable[[Tensor], Any] | None,
        ineq: Callable[[Tensor], Any] | None,
        x0: Any,
        bounds: Any,
    ) -> None:
        for name, function in (("fun", fun), ("eq", eq), ("ineq", ineq)):
            if not callable(function) and (function is not None or name == "fun"):
                raise TypeError(f"{name} must be a function of one tensor, not {function!r}.")
        if x0.is_complex() if isinstance(x0, Tensor) else np.iscomplexobj(x0):
            raise TypeError("x0 must be real. Pass its real and imaginary parts side by side.")
        is_float = isinstance(x0, Tensor) and x0.is_floating_point()
        start = (x0 if is_float else torch.as_tensor(x0, dtype=torch.float64)).detach()
        if not start.numel() or not start.isfinite().all():
            raise ValueError("x0 must be finite and not empty.")
        self.is_bounded = bounds is not None
        sides = checked_bounds(bounds if self.is_bounded else (None, None), [start])
        self.lower, self.upper = (side.to(start) for side in sides)
        self.start = self.inside(start).contiguous()
        self.eps = torch.finfo(start.dtype).eps
        self.evaluations = self.gradients = 0
        self.recorder = Recorder(Replicas(False))
        self.recorder.is_confined = True
        self._functions = fun, eq, ineq

    def evaluate(self, x: Tensor) -> tuple[Tensor, dict[str, Any]]:
        """The loss, and the keywords of `backward`."""
        fun, eq, ineq = self._functions
        self.evaluations += 1
        output = called(fun, x, self.name)
        constraints = {"eq": eq and called(eq, x, "eq"), "ineq": ineq and called(ineq, x, "ineq")}
        return output, constraints

    def objective(self, output: Tensor) -> Tensor:
        """Return the number to minimize, from what `fun` returned."""
        if not isinstance(output, Tensor):
            raise TypeError(f"The objective is a {type(output).__name__}. {STAY_IN_TORCH}")
        return output

    def sizes(self, x: Tensor, otherwise: Tensor | float = 1.0) -> Tensor:
        """Return how large each variable is, or was at the start."""
        sizes = torch.maximum(x.abs(), self.start.abs())
        # A variable that starts and ends at 0 is left with rounding, which is no size.
        is_zero = (self.start == 0) & (sizes <= self.eps**0.5 * otherwise)
        return sizes.where(~is_zero, otherwise)

    @contextmanager
    def pinned(self, start: Tensor, at: int) -> Iterator[Self]:
        """Yield the problem from another start, with one flat entry held where it is."""
        is_held = torch.zeros_like(start, dtype=torch.bool)
        is_held.view(-1)[at] = True
        other = copy.copy(self)
        other.start = start
        other.lower = start.where(is_held, self.lower)
        other.upper = start.where(is_held, self.upper)
        other.is_bounded = True
        other.is_pinned = True
        try:
            yield other
        finally:
            self.evaluations = other.evaluations
            self.gradients = other.gradients

    def inside(self, x: Tensor) -> Tensor:
        return x.clamp(self.lower, self.upper)

    def off_the_bounds(self, lengths: Tensor) -> Tensor:
        """The start, a little inside the bounds that it touches: there, saddles are common."""
        x, margin = self.start, 0.01 * torch.minimum(lengths, self.upper - self.lower)
        return self.inside(x + margin * (x == self.lower) - margin * (x == self.upper))


class Sample:
    """The functions at one point, and their derivatives on demand."""

    def __init__(self, problem: Problem, x: Tensor) -> None:
        self.x = x
        self._problem = problem
        self._recorder = problem.recorder
        self._is_differentiated = False
        leaf = x.clone().requires_grad_()
        with torch.enable_grad():
            output, constraints = problem.evaluate(leaf)
            loss = problem.objective(output)
            self._evaluation = evaluation = evaluate(loss, **constraints, share_rows=False)
        evaluation.read()
        self._space = self._recorder.space([{"params": [leaf]}])
        self.objective, self.values = evaluation.objective, evaluation.values
        self.layout, self.fault = evaluation.layout, evaluation.fault()

    def gradient(self, objective: float, weights: Array) -> Tensor:
        """Of `objective` times the loss, plus `weights` times the constraints."""
        self._problem.gradients += not self._is_differentiated
        self._is_differentiated = True
        evaluation, weights = self._evaluation, weights * self._evaluation.share
        parts = [np.full(1, objective), *(weights[at] for at in self.layout.entries)]
        seeds = [torch.from_numpy(part)[None] if part.any() else None for part in parts]
        sources = [evaluation.loss, *evaluation.sources]
        rows = self._recorder.averaged_rows(sources, 1, lambda _: seeds, self._space)
        return rows.matrix.view(self.x.shape).to(self.x)

    def objective_gradient(self) -> Tensor:
        return self.gradient(1, np.zeros(len(self.values)))

    def rows(self, ids: Indices) -> Tensor:
        sources = self._evaluation.sources
        seeds = one_hot(sources, ids, self._evaluation.share[ids])
        return self._recorder.averaged_rows(sources, len(ids), seeds, self._space).matrix
