"""FL-Gauss-Newton: the optimizer and its input checks. The `gauss_newton` package has its step."""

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
from ..step.optimizer import is_paused
from ..step.subproblem import Subproblem
from ..step.trials import TrialOptimizer


class FLGaussNewton(TrialOptimizer):
    """Least squares under constraints, with nothing to choose. It needs `step(closure)`.

    The residuals r and the constraints h form one sum of squares, an augmented Lagrangian:

        ‖r‖² + Σ (cᵢhᵢ + λᵢ / 2cᵢ)²

    An inequality's term counts only while it is positive. Each step is a Levenberg-Marquardt step
    on that sum, and the multipliers λ and the weights c adapt between steps. As c grows, the step
    becomes the FL step in the metric (RᵀR + μD)⁻¹, where R is the residuals' Jacobian, μ the
    damping and D a diagonal scaling.

    Args:
        lr: divides the damping, which adapts, so leave it at 1. A group with 0 stays where it is.
        bounds: `(lower, upper)` for the parameters themselves.
    """

    # `least_squares` sets these two.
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
        """Return the share of the merit that is left to gain, or inf if it has not converged."""
        return self._run.scratch.get("remaining", math.inf)

    def _check(self, loss: Tensor, ineq: Constraints, eq: Constraints, space: Space) -> Evaluation:
        """Check the arguments of `backward`. Here `loss` holds the residuals."""
        self._refuse_other_processes()
        residuals = checked_residuals(loss)
        residuals = residuals.to(torch.promote_types(residuals.dtype, space.dtype))
        mean_square = residuals.double().square().mean()
        evaluation = super()._check(mean_square, ineq, eq, space)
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
        return super()._record(evaluation, space, earlier, scaler=None)

    def _differentiate(self, evaluation: Evaluation, point: Point, scale: float) -> None:
        """Take the constraints' Jacobian, and put the residuals and theirs into `point.extras`."""
        space = point.space
        layout = evaluation.layout
        derivatives = Derivatives(self._run.recorder.differentiator, space)

        blocks = [derivatives.jacobian(source) for source in evaluation.sources]
        point.rows = torch.cat([space.no_rows, *blocks])
        point.row_ids = np.arange(layout.row_count)
        is_unobserved = torch.from_numpy(evaluation.row_share() == 0)
        point.rows[is_unobserved] = 0
        for name, row_slice in zip(layout.names, layout.rows, strict=True):
            _check_finite(point.rows[row_slice], f"the gradient of constraint {name!r}")

        residual_rows = derivatives.jacobian(evaluation.residuals)
        _check_finite(residual_rows, "the gradient of the residuals")
        point.extras.append(Residuals.of(evaluation.residuals, space, residual_rows))
        point.eps = Survey([evaluation.residuals, *evaluation.sources]).coarsest_eps()

    def _backpropagate(self, evaluation: Evaluation, point: Point, scale: float) -> None:
        """Add ∇L to `.grad`. It follows from the Jacobians, which saves a backward pass."""
        if point.skipped:
            return
        space = point.space
        gradient = _lagrangian_gradient(point, _objective_gradients(point))
        for param, (_, part) in zip(space.params, space.split(gradient), strict=True):
            if param.grad is None:
                param.grad = torch.zeros_like(param)
            reals(param.grad).add_(part)

    def _update(self, point: Point, state: dict[str, Any], closure: Closure | None) -> Outcome:
        if not point.calls:
            raise ValueError(
                "FLGaussNewton needs the residuals, not the gradient of their sum. Call "
                "optimizer.backward(residuals) in place of loss.backward()."
            )
        closure = self._require(closure)
        _refuse_other_gradients(point)

        space = point.space
        groups = self.param_groups
        box = space.box(groups)
        subproblem = Subproblem.at(point, box)
        self._run.scratch.pop("remaining", None)
        if is_paused(groups):
            return subproblem.paused_outcome()

        x = space.position()
        with self._trying(point, closure) as attempt:
            merit = Merit(point, attempt, box, self._run.history, state)
            search = Search(merit, attempt, x, space.setting(groups, "lr"), box)
            if "damping" not in state:
                search.check_repeatable()
            result = search.run(state.get("damping", self._first_damping), self._tolerance)
        space.assign(result.position)
        state["damping"] = result.damping

        multipliers = merit.multipliers(result.terms)
        if merit.is_feasible(result.terms, self._tolerance):
            self._run.scratch["remaining"] = result.remaining
        kept, unmet = merit.adapt(result.terms, result.gain, result.is_visible)
        stationarity = subproblem.stationarity(subproblem.gradient_at(multipliers))
        return Outcome(multipliers, stationarity, unmet, result.stalled, kept)

    def _check_memory(self, evaluation: Evaluation, space: Space, earlier: Point | None) -> None:
        """Refuse this call if a step on it and the `earlier` ones would not fit in memory."""
        layout = evaluation.layout
        residual_count = evaluation.residuals.numel()
        if earlier is not None:
            layout = earlier.layout.union(layout)
            residual_count += sum(len(residuals.values) for residuals in earlier.extras)
        rows = residual_count + max(layout.size, layout.row_count)

        # The Jacobian has two working copies, and the Gram matrix a factor and a copy.
        double = torch.float64.itemsize
        jacobian_size = rows * space.size * (space.dtype.itemsize + 2 * double)
        gram_size = 3 * double * min(rows, space.size) ** 2
        size = jacobian_size + gram_size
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
    """Return `residuals`, or raise unless they are a real tensor with a dimension and an entry."""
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
    # The sum is the quicker test, but it can overflow where no entry does.
    if not math.isfinite(rows.sum()) and not rows.isfinite().all():
        raise NonFiniteError(what)


def _objective_gradients(point: Point) -> list[Tensor]:
    """Return the gradient of each `backward` call's mean square."""
    return [residuals.gradient() for residuals in point.extras]


def _lagrangian_gradient(point: Point, objective_gradients: list[Tensor]) -> Tensor:
    objective_gradient = torch.stack(objective_gradients).sum(0)
    return point.jacobian.add_transposed(objective_gradient, point.weights)


def _refuse_other_gradients(point: Point) -> None:
    """Raise if `.grad` holds more than `backward` put there, as the step would ignore it."""
    space = point.space
    objective_gradients = _objective_gradients(point)
    expected = _lagrangian_gradient(point, objective_gradients)
    precisions = [torch.finfo(param.dtype) for param in space.params]
    coarsest = max(precisions, key=lambda precision: precision.eps)
    rounding = coarsest.eps**0.5 * space.norm([expected, *objective_gradients])
    # Near the solution, a gradient in float16 may be too small for `.grad` to hold.
    underflow = coarsest.tiny * coarsest.eps * point.calls * space.size**0.5
    if space.norm([space.gradient() - expected]) > rounding + underflow:
        raise ValueError(
            "FLGaussNewton steps by the residuals alone, but .grad holds something else, which "
            "it would ignore. Call zero_grad first, write any penalty as more residuals, and do "
            "not clip."
        )
