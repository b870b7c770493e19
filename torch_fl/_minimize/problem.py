"""The functions, the start and the bounds of one `minimize` call, in the user's own units."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._autograd.rows import one_hot
from .._constraints.evaluation import evaluate
from .._parameters.bounds import checked_bounds
from .._parameters.replicas import Replicas
from .._step.recorder import Recorder
from .._types import Array, Indices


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
        self._functions = fun, eq, ineq

    def evaluate(self, x: Tensor) -> tuple[Tensor, dict[str, Any]]:
        """The loss, and the keywords of `backward`."""
        fun, eq, ineq = self._functions
        self.evaluations += 1
        return fun(x), {"eq": eq and eq(x), "ineq": ineq and ineq(x)}

    def inside(self, x: Tensor) -> Tensor:
        return x.clamp(self.lower, self.upper)

    def off_the_bounds(self, lengths: Tensor) -> Tensor:
        """The start, a little inside the bounds that it touches: there, saddles are common."""
        x, margin = self.start, 0.01 * torch.minimum(lengths, self.upper - self.lower)
        return self.inside(x + margin * (x == self.lower) - margin * (x == self.upper))


class Sample:
    """The functions at one point, and their derivatives on demand."""

    def __init__(self, problem: Problem, x: Tensor) -> None:
        self.x, self._recorder = x, problem.recorder
        leaf = x.clone().requires_grad_()
        with torch.enable_grad():
            loss, constraints = problem.evaluate(leaf)
            self._evaluation = evaluation = evaluate(loss, **constraints, share_rows=False)
        evaluation.read()
        problem.gradients += 1
        self._space = self._recorder.space([{"params": [leaf]}])
        self.objective, self.values = evaluation.objective, evaluation.values
        self.layout, self.fault = evaluation.layout, evaluation.fault()

    def gradient(self, objective: float, weights: Array) -> Tensor:
        """Of `objective` times the loss, plus `weights` times the constraints."""
        evaluation, weights = self._evaluation, weights * self._evaluation.share
        parts = [np.full(1, objective), *(weights[at] for at in self.layout.entries)]
        seeds = [torch.from_numpy(part)[None] if part.any() else None for part in parts]
        sources = [evaluation.loss, *evaluation.sources]
        rows = self._recorder.averaged_rows(sources, 1, lambda _: seeds, self._space)
        return rows.matrix.view(self.x.shape).to(self.x)

    def rows(self, ids: Indices) -> Tensor:
        sources = self._evaluation.sources
        seeds = one_hot(sources, ids, self._evaluation.share[ids])
        return self._recorder.averaged_rows(sources, len(ids), seeds, self._space).matrix
