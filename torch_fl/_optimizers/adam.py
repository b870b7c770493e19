"""FLAdam: Adam on the Lagrangian, with multipliers from a PI law whose gains are measured."""

import math
from dataclasses import asdict
from typing import Any, Unpack

import numpy as np
import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from .._autograd.rows import Rows
from .._constraints.evaluation import Evaluation
from .._parameters.settings import if_given
from .._parameters.space import Space
from .._step.optimizer import FLOptimizer, Options
from .._step.point import Outcome, Point
from .._stochastic import moments
from .._stochastic.law import Conditions
from .._stochastic.prober import Prober, norms_of
from .._stochastic.schedule import Probe
from .._stochastic.steering import Call, Steering, calls_of, weights_on_device
from .._types import Array, Bounds, Closure


class FLAdam(FLOptimizer):
    """For mini-batches: the default choice. With no constraints it is Adam, or AdamW.

    Args:
        weight_decay: decoupled, as in AdamW, unless `decoupled_weight_decay` is False.
        gain: how fast violations are asked to fall: at most this share of one in a step.
        refresh_every: measure every constraint's gradient this often, in steps. None spreads the
            measurements out so that they add little to the cost of training.
        bounds: `(lower, upper)` for the parameters themselves.

    The other arguments are those of `torch.optim.Adam`.
    """

    _is_stochastic = True

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor = 1e-3,
        betas: tuple[float | Tensor, float | Tensor] = (0.9, 0.999),
        eps: float = 1e-8,
        weight_decay: float = 0,
        amsgrad: bool = False,
        *,
        gain: float = 0.1,
        refresh_every: int | None = None,
        bounds: Bounds = None,
        maximize: bool = False,
        decoupled_weight_decay: bool = True,
        foreach: bool | None = None,
        fused: bool | None = None,
        capturable: bool = False,
        differentiable: bool = False,
        **options: Unpack[Options],
    ) -> None:
        defaults: dict[str, Any] = {"lr": lr, "betas": betas, "eps": eps}
        defaults |= {"weight_decay": weight_decay, "gain": gain, "refresh_every": refresh_every}
        defaults |= if_given(
            bounds=bounds,
            amsgrad=amsgrad or None,
            maximize=maximize or None,
            decoupled_weight_decay=decoupled_weight_decay and None,
            foreach=foreach,
            fused=fused,
            capturable=capturable or None,
            differentiable=differentiable or None,
        )
        super().__init__(params, defaults, **options)

    def _record(
        self, evaluation: Evaluation, space: Space, earlier: Point | None, scaler: Any
    ) -> Point:
        is_plain = not (
            earlier
            or scaler
            or evaluation.samples
            or space.sharded
            or self._run.recorder.replicas.count > 1
            or space.gradients()  # a NaN could not be taken out of these again
            or any(own.forecast.calls > 1 for own in self._steering(space).controllers.values())
        )
        if is_plain:
            return self._record_with_one_read(evaluation, space)
        return super()._record(evaluation, space, earlier, scaler)

    def _record_with_one_read(self, evaluation: Evaluation, space: Space) -> Point:
        """Work the weights out on the device, and read all that the step needs after the pass."""
        steering = self._steering(space)
        gains = steering.gains(evaluation, self._run.history, self._conditions(steering))
        weights = weights_on_device(evaluation, gains)
        weights = -weights if gains and self._sign() < 0 else weights
        due, rows = self._probe(evaluation, evaluation.seen, space, 1.0)
        norms = norms_of(rows.matrix, space) if due else rows.matrix
        self._run.recorder.backpropagate(evaluation, weights, space)
        numbers = evaluation.read(norms.view(-1), space.norms(space.gradients()))
        of_probes, of_gradients = numbers[: norms.numel()], numbers[norms.numel() :]

        point = Point.of(evaluation, space, np.zeros(evaluation.layout.size))
        point.extras = calls_of(evaluation, gains)
        point.know_gradient_norm(math.hypot(*of_gradients))
        fault = evaluation.fault()
        if due:
            point.probes = dict(zip(due, rows.matrix, strict=True))  # another call may add to them
            point.norms = dict(zip(due, of_probes.reshape(norms.shape), strict=True))
            fault = fault or (None if np.isfinite(of_probes).all() else point.gradient_fault())
        if fault is not None and self._setting("nonfinite") == "raise":
            for p in space.params:
                p.grad = None
            raise fault
        point.skipped = fault is not None
        return point

    def _weights(self, evaluation: Evaluation, earlier: Point | None, space: Space) -> Array:
        steering, history = self._steering(space), self._run.history
        now, calls = self._conditions(steering), self._calls(evaluation, space)
        sign = self._sign() if calls or evaluation.samples else 1
        with np.errstate(invalid="ignore"):  # NaN values are reported next
            for part in evaluation.samples:
                kept = history.multipliers(part.name, part.size, part.ids)
                sampler = steering.sampler(part.name)
                part.weights = sign * sampler.weights(kept, part.equality, part.values, now)
            return sign * steering.weights(evaluation, (earlier.extras if earlier else []) + calls)

    def _differentiate(self, evaluation: Evaluation, point: Point, scale: float) -> None:
        point.extras = self._calls(evaluation, point.space)
        due, rows = self._probe(evaluation, torch.from_numpy(evaluation.share), point.space, scale)
        if due and not math.isfinite(point.space.norm([rows.matrix])):
            raise point.gradient_fault()
        point.probes = dict(zip(due, rows.matrix, strict=True))

    def _calls(self, evaluation: Evaluation, space: Space) -> list[Call]:
        if not evaluation.layout.blocks:
            return []
        steering = self._steering(space)
        now = self._conditions(steering)
        return calls_of(evaluation, steering.gains(evaluation, self._run.history, now))

    def _probe(
        self, evaluation: Evaluation, share: Tensor | None, space: Space, scale: float
    ) -> tuple[list[Probe], Rows]:
        prober = Prober(self._steering(space), self._run.history, space)
        if not (due := prober.due(evaluation, every := self._setting("refresh_every"))):
            return due, Rows(space.no_rows, 0.0)
        if every:
            columns = space.whole_size // space.shard_count
            self._check_size("Jacobian", evaluation, len(due), columns, space.dtype.itemsize)
        sources, seeds = prober.seeds(due, evaluation, share, scale)
        rows = self._run.recorder.averaged_rows(sources, len(due), seeds, space)
        if scale != 1:
            rows.matrix.div_(scale)
        return due, rows

    def _update(self, point: Point, state: dict[str, Any], closure: Closure | None) -> Outcome:
        space, groups, history = point.space, self.param_groups, self._run.history
        steering = state["steering"] = self._steering(space)
        now, is_constrained = self._conditions(steering), bool(point.layout.size or point.samples)
        norms = point.norms or {
            probe: space.total(norms_of(row[None], space))[0] for probe, row in point.probes.items()
        }
        point.probes.clear()  # to make room for the moments
        for group in groups:
            moments.step(group, self.state, may_fuse=is_constrained)
        if not (is_constrained and now.lr):
            return Outcome(history.recall(point.layout, "multiplier"), point.gradient_norm)

        prober = Prober(steering, history, space)
        weights = {probe: prober.weigh(probe, point) for probe in norms}
        gain, memory = float(self._setting("gain")), 1 - float(self._setting("betas")[1])
        multipliers, unmet = steering.advance(point, history, now, gain, memory)
        if norms:  # they share their batch with this step's values, so they count from the next
            lr_shares = np.array([float(lr) / now.lr for lr in space.per_parameter(groups, "lr")])
            for probe, own in norms.items():
                prober.absorb(probe, own, weights[probe], lr_shares)
        return Outcome(multipliers, point.gradient_norm, unmet)

    def _steering(self, space: Space) -> Steering:
        return self._method_state(space).get("steering") or Steering()

    def _conditions(self, steering: Steering) -> Conditions:
        groups = self.param_groups
        momentum = max(float(group["betas"][0]) for group in groups)
        return steering.conditions(max(float(group["lr"]) for group in groups), momentum)

    def _sign(self) -> int:
        """Of the constraints' part in `.grad`, which Adam negates as a whole when it maximizes."""
        ways = {bool(group.get("maximize")) for group in self.param_groups}
        if len(ways) > 1:
            raise ValueError(
                "Under constraints, maximize must be the same in all parameter groups, as they "
                "share one Lagrangian. Give the other player an optimizer of its own."
            )
        return -1 if ways.pop() else 1

    def _adopted(self, state_dict: dict[str, Any]) -> dict[str, Any]:
        if not all({"betas", "amsgrad"} <= group.keys() for group in state_dict["param_groups"]):
            return super()._adopted(state_dict)
        return moments.adopted(state_dict, self.param_groups)

    def _plain(self, state: dict[str, Any]) -> dict[str, Any]:
        return {key: asdict(steering) for key, steering in state.items()}

    def _revived(self, saved: dict[str, Any]) -> dict[str, Any]:
        """Format 1 has the estimates of another law instead. The first steps measure them anew."""
        return {"steering": Steering.from_dict(saved["steering"])} if "steering" in saved else {}
