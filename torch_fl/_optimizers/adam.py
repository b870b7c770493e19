"""FLAdam: Adam on the Lagrangian, with the FL step's multipliers approached a little at a time."""

from typing import Any

import numpy as np
from torch.optim.optimizer import ParamsT
from typing_extensions import Unpack

from .._base import FLOptimizer, Options
from .._evaluation import Evaluation
from .._jacobian import Jacobian
from .._multipliers import MultiplierProblem
from .._point import Outcome, Point
from .._stochastic.average import RowAverage
from .._stochastic.moments import Moments, forgetting
from .._stochastic.tracker import Tracker
from .._types import Array, Closure, Mask

_RELAXATION = 0.2  # ρ: the share of the way to the FL step's multipliers that one step goes
_RIDGE = 0.01
_LARGEST_CHANGE = 0.3  # of JᵀΔλ, relative to a typical gradient
_CEILING = 300  # of a constraint's force, relative to the objective's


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
        self._check_gram_size(evaluation)
        state, layout = self._method_state(point.space), point.layout
        active = layout.equality | (point.weights > 0) | (point.values > 0)
        every = self._setting("refresh_every")
        due = RowAverage(state, layout).due(active, point.observed, point.space, every)
        self._take_rows(evaluation, point, due, scale)
        if state.get("at_ceiling") and len(due):
            # The ceiling follows the objective's own gradient, which `.grad` does not show.
            loss, first = [evaluation.loss], np.arange(1)
            row = self._run.recorder.averaged_rows(loss, first, np.array([scale]), point.space)
            point.extras.append(point.space.norm([row]) / scale)

    def _update(self, point: Point, state: dict[str, Any], closure: Closure | None) -> Outcome:
        moments, layout = Moments(point.space, self.param_groups, self.state), point.layout
        if not layout.size:
            moments.step(may_fuse=False)
            return Outcome(point.weights, point.gradient_norm)
        lr = max(float(group["lr"]) for group in self.param_groups)
        state["time"] = state.get("time", 0) + 1
        state["peak_lr"] = max(state.get("peak_lr", 0.0), lr)
        average = RowAverage(state, layout)
        if not average.is_aligned:
            average.align(point)
            state.pop("gram", None)
        is_fresh = state["rows"] is point.rows
        if is_fresh:
            average.absorb(point)

        energies = average.energies()
        force = float(point.weights**2 @ energies)
        factor = forgetting(state, point.gradient_norm**2, force, self._setting("betas")[1])
        if factor < 1:
            moments.shrink(factor)
        moments.step(may_fuse=True)

        multipliers, unmet = point.weights, None
        if lr and state["time"] > 1:
            multipliers, unmet = self._steer(point, state, moments, energies, lr)
        if (
            len(point.row_ids) and not is_fresh
        ):  # only now: rows from this batch would share its noise with ∇L
            average.absorb(point)
            state.pop("gram", None)
        return Outcome(multipliers, point.gradient_norm, unmet)

    def _steer(
        self, point: Point, state: dict[str, Any], moments: Moments, energies: Array, lr: float
    ) -> tuple[Array, Mask | None]:
        """λ = argmin ½ ΔλᵀGΔλ − ρ Δλᵀ(K h − J T ∇L), within a trust region and a ceiling."""
        jacobian = Jacobian(state["rows"], point.layout.mix, point.space)
        metric, size = moments.metric(lr)
        if "gram" not in state or state["time"] - state["gram_time"] > min(state["time"] / 8, 20):
            gram = jacobian.gram(metric, dtype=point.space.dtype) * size  # T falls as `size` grows
            gram[np.diag_indices_from(gram)] *= 1 + _RIDGE
            state["gram"], state["gram_time"] = gram, state["time"]
        fall = jacobian.times(moments.descent_(metric, lr))
        gram, tracker = state["gram"], Tracker(state, point)
        speed, gain = np.sqrt(gram.diagonal()), point.gain(self._setting("gain"))
        demand = tracker.demand(fall, speed, gain, lr, state["peak_lr"])

        linear = -_RELAXATION * size * demand - gram @ point.weights
        wanted = self._problem(gram, point).solve(linear * point.observed, point.weights != 0)[0]
        change = wanted - point.weights
        length = np.sqrt(max(change @ gram @ change, 0)) / size
        multipliers = point.weights + change * (_LARGEST_CHANGE / max(length, _LARGEST_CHANGE))

        pulls = [state.get("objective_pull", 0.0), sum(point.extras)]
        if not point.weights.any():
            pulls.append(point.gradient_norm)
        state["objective_pull"] = pull = max(*filter(np.isfinite, pulls), self._setting("eps"))
        ceiling = _CEILING * pull / np.sqrt(np.where(energies > 0, energies, np.inf))
        saturated = (np.abs(multipliers) >= 0.9 * ceiling) & point.observed
        state["at_ceiling"] = bool((saturated & (energies > 0)).any())
        return np.clip(multipliers, -ceiling, ceiling), tracker.unmet(saturated)

    def _problem(self, gram: Array, point: Point) -> MultiplierProblem:
        """The solver for the observed entries. It keeps its factorization while G stays."""
        if not point.observed.all():
            return MultiplierProblem(
                gram * np.outer(point.observed, point.observed), point.layout.equality
            )
        scratch = self._run.scratch
        if scratch.get("gram") is not gram:
            scratch.update(gram=gram, problem=MultiplierProblem(gram, point.layout.equality))
        return scratch["problem"]
