"""FL-quasi-Newton: the FL step whose metric is the inverse of a BFGS estimate."""

from typing import Any, Unpack

from torch.optim.optimizer import ParamsT

from torch_fl._core.optimizer.base import Options
from torch_fl._core.optimizer.point import Outcome, Point
from torch_fl._core.parameters.space import Space
from torch_fl._core.qp.bfgs import DenseBFGS, LimitedBFGS
from torch_fl._core.qp.metric import DENSE_UP_TO
from torch_fl._core.types import Bounds, Closure

from ..step.box import AnyMetric
from ..step.line_search import SQPLineSearch
from ..step.optimizer import is_paused
from ..step.restoration import is_restoring
from ..step.subproblem import Subproblem
from ..step.trials import TrialOptimizer

_DEFAULT_HISTORY = 10  # steps


class FLQuasiNewton(TrialOptimizer):
    """For full batches, with no step size to choose. It needs `step(closure)`.

    For the objective f and the constraints h, whose Jacobian is J:

        T  = η B⁻¹,  where B is a damped BFGS estimate of the Lagrangian's Hessian
        λ  = argmin ½ λᵀJTJᵀλ + λᵀ(JT∇f − h),  with λ ≥ 0 for inequalities
        x⁺ = x − t T (∇f + Jᵀλ),  where a line search chooses the length t

    This is equation (14) of Zhang, Raghunathan, Shamma and Li, *Constrained Optimization From a
    Control Perspective via Feedback Linearization* (2025). The metric and the line search are
    not from that paper.

    Args:
        lr: η, which scales the metric. The line search starts from it, so leave it at 1.
        history: how many past steps a limited-memory estimate keeps. None takes a dense estimate
            for up to 1,000 parameters, and 10 steps above that.
        bounds: `(lower, upper)` for the parameters themselves.
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float = 1.0,
        *,
        history: int | None = None,
        bounds: Bounds = None,
        **options: Unpack[Options],
    ) -> None:
        super().__init__(params, {"lr": lr, "history": history, "bounds": bounds}, **options)
        self._refuse_shards()

    def _update(self, point: Point, state: dict[str, Any], closure: Closure | None) -> Outcome:
        space = point.space
        groups = self.param_groups
        box = space.box(groups)
        subproblem = Subproblem.at(point, box)
        if is_paused(groups):
            return subproblem.paused_outcome()

        x = space.position()
        bfgs = self._bfgs(state, space)
        if state.get("names") == point.layout.names and (x != state["x"]).any():
            # Both gradients are at the last step's multipliers, as the secant equation needs.
            x_change = x - state["x"]
            gradient_change = subproblem.gradient - state["residual"]
            bfgs.learn(x_change, gradient_change)

        lr = space.setting(groups, "lr")

        def learned_metric() -> AnyMetric:
            return bfgs.metric(lr)

        def restarted_metric() -> AnyMetric:
            bfgs.forget()
            return bfgs.metric(lr)

        metrics = [restarted_metric] if bfgs.is_blank() else [learned_metric, restarted_metric]
        with self._trying(point, self._require(closure)) as attempt:
            outcome = SQPLineSearch(point, subproblem, attempt, box, state).run(metrics)

        state["x"] = x
        state["residual"] = subproblem.gradient_at(outcome.multipliers)
        state["names"] = point.layout.names
        if is_restoring(state):
            # Steps that only lower the violations say nothing about the Lagrangian.
            bfgs.forget()
            state.pop("scale", None)
            del state["names"]
        return outcome

    def _bfgs(self, state: dict[str, Any], space: Space) -> DenseBFGS | LimitedBFGS:
        """Return the estimate B, which keeps its numbers in `state`."""
        history = self._setting("history")
        if history or space.size > DENSE_UP_TO:
            return LimitedBFGS(state, space, history or _DEFAULT_HISTORY)
        return DenseBFGS(state, space)
