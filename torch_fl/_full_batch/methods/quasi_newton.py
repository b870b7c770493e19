"""FL-quasi-Newton: T is the inverse of a BFGS estimate of the Lagrangian's Hessian."""

from typing import Any, Unpack

from torch.optim.optimizer import ParamsT

from torch_fl._core.optimizer.base import Options
from torch_fl._core.optimizer.point import Outcome, Point
from torch_fl._core.qp.bfgs import DenseBFGS, LimitedBFGS
from torch_fl._core.qp.metric import DENSE_UP_TO
from torch_fl._core.types import Bounds, Closure

from ..step.line_search import Search
from ..step.subproblem import Model
from ..step.trials import TrialOptimizer


class FLQuasiNewton(TrialOptimizer):
    """For full batches, with no step size to choose. It needs `step(closure)`.

    Args:
        lr: scales the metric. The line search starts from it, so leave it at 1.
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
        space, history = point.space, self._setting("history")
        box, lr = space.box(self.param_groups), space.setting(self.param_groups, "lr")
        model, x = Model.at(point, box), space.position()
        if self._is_paused():
            return Outcome(point.weights, model.stationarity(model.gradient))
        bfgs: DenseBFGS | LimitedBFGS = DenseBFGS(state, space)
        if history or space.size > DENSE_UP_TO:
            bfgs = LimitedBFGS(state, space, history or 10)
        # `.grad` is at the last step's multipliers, as its residual was: the two differ by B s.
        if state.get("names") == point.layout.names and (x != state["x"]).any():
            bfgs.learn(x - state["x"], model.gradient - state["residual"])

        def afresh() -> Any:
            bfgs.forget()
            return bfgs.metric(lr)

        metrics = [afresh] if bfgs.is_blank() else [lambda: bfgs.metric(lr), afresh]
        with self._trying(point, self._require(closure)) as attempt:
            outcome = Search(point, model, attempt, box, state).run(metrics)
        state.update(x=x, residual=model.residual(outcome.multipliers), names=point.layout.names)
        if "restore_to" in state:  # such steps say nothing about the Lagrangian
            bfgs.forget()
            state.pop("scale", None), state.pop("names")
        return outcome
