"""FL-Gauss-Newton: T is the inverse of RᵀR + μD, with R the residuals' Jacobian, D diagonal."""

import math
from typing import Any, Unpack

import numpy as np
import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from torch_fl._core.autograd.broadcasts import refuse_outer_difference
from torch_fl._core.autograd.graph import Survey, reaches
from torch_fl._core.constraints.constraint import Constraints
from torch_fl._core.constraints.evaluation import Evaluation
from torch_fl._core.optimizer.base import Options
from torch_fl._core.optimizer.memory import Need, check_fits
from torch_fl._core.optimizer.point import Outcome, Point
from torch_fl._core.optimizer.report import Status
from torch_fl._core.parameters.space import Space, reals
from torch_fl._core.types import Bounds, Closure, NonFiniteError

from ..gauss_newton.derivatives import Derivatives
from ..gauss_newton.merit import Merit, Residuals
from ..gauss_newton.search import FIRST_DAMPING, Search
from ..step.subproblem import Model
from ..step.trials import TrialOptimizer


class FLGaussNewton(TrialOptimizer):
    """Least squares under constraints, with nothing to choose. It needs `step(closure)`.

    Args:
        lr: divides the damping, which adapts, so leave it at 1. A group with 0 stays where it is.
        bounds: `(lower, upper)` for the parameters themselves.
    """

    _tolerance = 0.0  # of the last step, relative to the residuals
    _first_damping = FIRST_DAMPING

    def __init__(
        self, params: ParamsT, lr: float = 1.0, *, bounds: Bounds = None, **options: Unpack[Options]
    ) -> None:
        super().__init__(params, {"lr": lr, "bounds": bounds}, **options)
        self._refuse_other_processes()

    def backward(  # type: ignore[override]
        self, residuals: Tensor, *, ineq: Constraints = None, eq: Constraints = None
    ) -> None:
        """Take the Jacobians for `step`, and add the Lagrangian's gradient to `.grad`.

        Args:
            residuals: a tensor of any shape. The objective is their mean square, or over several
                calls the sum of those.
        """
        super().backward(residuals, ineq=ineq, eq=eq)

    @property
    def converged(self) -> bool:
        """Whether the last step found the constraints met, and nothing to gain beyond rounding."""
        return self.report().status == Status.OK and self._remaining() < math.inf

    def _remaining(self) -> float:
        return self._run.scratch.get("remaining", math.inf)

    def _check(self, loss: Tensor, ineq: Constraints, eq: Constraints, space: Space) -> Evaluation:
        self._refuse_other_processes()
        residuals = checked_residuals(loss).to(torch.promote_types(loss.dtype, space.dtype))
        evaluation = super()._check(residuals.double().square().mean(), ineq, eq, space)
        evaluation.residuals = residuals
        return evaluation

    def _read(self, evaluation: Evaluation, space: Space) -> Point:
        point = super()._read(evaluation, space)
        point.extras.append(Residuals.of(evaluation.residuals, space))
        return point

    def _record(
        self, evaluation: Evaluation, space: Space, earlier: Point | None, scaler: object
    ) -> Point:
        self._check_memory(evaluation, space, earlier)
        if not reaches(evaluation.residuals, space.params):
            raise ValueError(
                "The residuals do not depend on this optimizer's trainable parameters."
            )
        refuse_outer_difference(evaluation.residuals)
        return super()._record(evaluation, space, earlier, None)

    def _differentiate(self, evaluation: Evaluation, point: Point, scale: float) -> None:
        space, layout = point.space, evaluation.layout
        derivatives = Derivatives(self._run.recorder.differentiator, space)
        blocks = [derivatives.jacobian(source) for source in evaluation.sources]
        point.rows, point.row_ids = torch.cat([space.no_rows, *blocks]), np.arange(layout.row_count)
        point.rows[torch.from_numpy(evaluation.row_share() == 0)] = 0
        for name, at in zip(layout.names, layout.rows, strict=True):
            _check_finite(point.rows[at], f"the gradient of constraint {name!r}")
        rows = derivatives.jacobian(evaluation.residuals)
        _check_finite(rows, "the gradient of the residuals")
        point.extras.append(Residuals.of(evaluation.residuals, space, rows))
        point.eps = Survey([evaluation.residuals, *evaluation.sources]).coarsest_eps()

    def _backpropagate(self, evaluation: Evaluation, point: Point, scale: float) -> None:
        """The rows have the gradient in them, which saves a pass."""
        if not point.skipped:
            space = point.space
            for p, (_, part) in zip(space.params, space.split(_gradient(point)), strict=True):
                p.grad = torch.zeros_like(p) if p.grad is None else p.grad
                reals(p.grad).add_(part)

    def _update(self, point: Point, state: dict[str, Any], closure: Closure | None) -> Outcome:
        if not point.calls:
            raise ValueError(
                "FLGaussNewton needs the residuals, not the gradient of their sum. Call "
                "optimizer.backward(residuals) in place of loss.backward()."
            )
        space, groups, closure = point.space, self.param_groups, self._require(closure)
        _refuse_other_gradients(point)
        box = space.box(groups)
        model = Model.at(point, box)
        self._run.scratch.pop("remaining", None)
        if self._is_paused():
            return Outcome(point.weights, model.stationarity(model.gradient))
        x = space.position()
        with self._trying(point, closure) as attempt:
            merit = Merit(point, attempt, box, self._run.history, state)
            search = Search(merit, attempt, x, space.setting(groups, "lr"), box)
            if "damping" not in state:
                search.check_repeatable()
            result = search.run(state.get("damping", self._first_damping), self._tolerance)
        space.assign(result.position)
        state["damping"], multipliers = result.damping, merit.multipliers(result.terms)
        if merit.is_feasible(result.terms, self._tolerance):
            self._run.scratch["remaining"] = result.remaining
        kept, unmet = merit.adapt(result.terms, result.gain, result.is_visible)
        stationarity = model.stationarity(model.residual(multipliers))
        return Outcome(multipliers, stationarity, unmet, result.stalled, kept)

    def _check_memory(self, evaluation: Evaluation, space: Space, earlier: Point | None) -> None:
        layout = evaluation.layout if earlier is None else earlier.layout.union(evaluation.layout)
        rows = evaluation.residuals.numel() + max(layout.size, layout.row_count)
        rows += sum(len(part.values) for part in earlier.extras) if earlier else 0
        # The Jacobian, two working copies, and a Gram matrix with its factor and a copy.
        size = rows * space.size * (space.dtype.itemsize + 16) + 24 * min(rows, space.size) ** 2
        # The last steps take a singular value decomposition, which needs as much again.
        need = Need(f"A step on the {rows} x {space.size} Jacobian", size, 2 * size)
        remedy = (
            "Use fewer points and draw them anew between steps, use a smaller model, or use "
            "FLQuasiNewton or Lagrangian on the mean square, which need no such Jacobian."
        )
        check_fits(need, self._setting("memory_limit"), space.device, remedy)

    def _refuse_other_processes(self) -> None:
        self._refuse_shards()
        if self._run.recorder.replicas.count > 1:
            raise ValueError(
                "FLGaussNewton needs all residuals in one process. Pass process_group=False to let "
                "each process fit a model of its own, or use FLQuasiNewton or Lagrangian."
            )


def checked_residuals(residuals: object) -> Tensor:
    if not isinstance(residuals, Tensor):
        raise TypeError(
            f"The residuals are a {type(residuals).__name__}. Pass one tensor, computed from the "
            "parameters with torch operations. Join several with torch.cat or torch.stack."
        )
    if residuals.is_complex():
        raise TypeError("The residuals are complex. Pass torch.view_as_real(residuals).")
    if not residuals.dim():
        raise ValueError(
            "The residuals are a scalar, which looks like a loss. Pass the residuals themselves, "
            "before squaring and averaging. Give a single residual the shape (1,)."
        )
    if not residuals.numel():
        raise ValueError("There are no residuals. For constraints alone, pass 0 * a parameter.")
    return residuals


def _check_finite(rows: Tensor, what: str) -> None:
    if not math.isfinite(rows.sum()) and not rows.isfinite().all():
        raise NonFiniteError(what)


def _gradient(point: Point) -> Tensor:
    of_loss = torch.stack([part.gradient() for part in point.extras]).sum(0)
    return point.jacobian.add_transposed(of_loss, point.weights)


def _refuse_other_gradients(point: Point) -> None:
    """The step never reads `.grad`, so whatever else went into it would be lost in silence."""
    space = point.space
    expected = _gradient(point)
    parts = [part.gradient() for part in point.extras]
    coarsest = max((torch.finfo(p.dtype) for p in space.params), key=lambda info: info.eps)
    rounding = coarsest.eps**0.5 * space.norm([expected, *parts])
    # Near the solution, a gradient in float16 may be too small for `.grad` to hold.
    underflow = coarsest.tiny * coarsest.eps * point.calls * space.size**0.5
    if space.norm([space.gradient() - expected]) > rounding + underflow:
        raise ValueError(
            "FLGaussNewton steps by the residuals alone, but .grad holds something else, which "
            "it would ignore. Call zero_grad first, write any penalty as more residuals, and do "
            "not clip."
        )
