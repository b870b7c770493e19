"""FLAdam: Adam on the Lagrangian, with the FL step's multipliers approached a little at a time."""

from typing import Any, Unpack

import numpy as np
from torch.optim.optimizer import ParamsT

from .._constraints.evaluation import Evaluation
from .._step.optimizer import FLOptimizer, Options
from .._step.point import Outcome, Point
from .._stochastic import tracker
from .._stochastic.average import RowAverage
from .._stochastic.moments import Moments
from .._stochastic.steering import Steering
from .._types import Closure


class FLAdam(FLOptimizer):
    """For mini-batches: the default choice. With no constraints it is Adam, or AdamW.

    Args:
        weight_decay: decoupled, as in AdamW.
        gain: the share of a clear violation that one step aims to remove.
        refresh_every: take the whole Jacobian this often, in steps. None spreads the rows out so
            that they add little to the cost of training.
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float = 1e-3,
        betas: tuple[float, float] = (0.9, 0.999),
        eps: float = 1e-8,
        weight_decay: float = 0,
        *,
        gain: float = 0.1,
        refresh_every: int | None = None,
        **options: Unpack[Options],
    ) -> None:
        defaults = {"lr": lr, "betas": betas, "eps": eps, "weight_decay": weight_decay}
        super().__init__(
            params, defaults | {"gain": gain, "refresh_every": refresh_every}, **options
        )

    def _differentiate(self, evaluation: Evaluation, point: Point, scale: float) -> None:
        state = self._method_state(point.space)
        due = RowAverage(state, point.layout).due(point, self._setting("refresh_every"))
        if not len(due):
            return
        self._check_gram_size(evaluation)
        self._take_rows(evaluation, point, due, scale)
        if state.get("at_ceiling"):
            # The ceiling follows the objective's own gradient, which `.grad` does not show.
            loss, first = [evaluation.loss], np.arange(1)
            row = self._run.recorder.averaged_rows(loss, first, np.array([scale]), point.space)
            point.extras.append(point.space.norm([row.matrix]) / scale)

    def _update(self, point: Point, state: dict[str, Any], closure: Closure | None) -> Outcome:
        moments, layout = Moments(point.space, self.param_groups, self.state), point.layout
        moments.step(may_fuse=layout.size > 0)
        if not layout.size:
            return Outcome(point.weights, point.gradient_norm)
        state["time"] = state.get("time", 0) + 1
        state["energy"] = state.get("energy", 0.0) + point.gradient_norm**2
        multipliers, average = tracker.note(state, point), RowAverage(state, layout)
        if len(point.row_ids) or not average.is_aligned or average.is_time_to_steer():
            multipliers[:] = Steering(point, state, self.param_groups).run(
                multipliers, moments, average
            )
        return Outcome(multipliers.copy(), point.gradient_norm, state["unmet"])
