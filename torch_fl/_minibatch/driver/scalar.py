"""The scalar that has the loss's value and the Lagrangian's gradient."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_fl._core.types import is_on_the_host

from ..law.gains import Gains, forecast, sample_gains
from ..law.state import EMPTY, State
from ..law.tuning import Tuning
from .calls import Call, Calls


class Scalar(torch.autograd.Function):
    """The weights wait for the backward pass: only then is it known which calls still count."""

    @staticmethod
    def forward(ctx: Any, weigh: Callable[[Tensor], Any], loss: Tensor, *sources: Tensor) -> Tensor:
        ctx.weigh = weigh
        return loss.clone()

    @staticmethod
    def backward(ctx: Any, scale: Tensor) -> Any:  # type: ignore[override]
        return None, *ctx.weigh(scale)


@np.errstate(invalid="ignore", over="ignore")  # NaN values are reported later
def weights(call: Call, calls: Calls, s: State, t: Tuning) -> list[Any]:
    """Of each constraint in this process's gradient. Nothing here waits for a device."""
    evaluation = call.evaluation
    whole = _of_entries(call, calls, s, t) if len(s.cohort) else EMPTY
    each = [whole[entries] for entries in evaluation.layout.entries]
    for part in evaluation.samples:
        own, holds = sample_gains(s, part.name, part.ids, part.equality, calls.now, t)
        each.append(own.weights(part.values) * holds * part.share)
    evaluation.drop_graph()
    return [w if factor == 1 else w * factor for w, factor in zip(each, call.factors, strict=True)]


def _of_entries(call: Call, calls: Calls, s: State, t: Tuning) -> Any:
    """They follow the step's values so far, or their forecast."""
    evaluation, at = call.evaluation, call.places
    shown = evaluation.shown, evaluation.seen, evaluation.share_on_device
    xp: Any = np if is_on_the_host(evaluation.shown) else torch
    values, seen, share = (v if v is None or xp is torch else v.numpy() for v in shown)
    placed: Any = np.asarray if xp is np else lambda own: torch.as_tensor(own).to(evaluation.shown)
    call.totals = totals = placed(np.zeros((2, len(s.cohort))))
    totals[0, at], totals[1, at] = values, 1 if seen is None else placed(seen)
    whole = totals[0, at]
    if len(calls.calls) > 1:
        earlier = placed(calls.calls[-2].totals)
        totals[:, : earlier.shape[1]] += earlier
        whole = totals[0, at] / (totals[1, at].clip(1) if call.is_averaged else 1)
    if (table := forecast(s, len(calls.calls) - 1, call.is_averaged, t)) is not None:
        last, slope, then = placed(table[:, at])
        whole = last + slope * (whole - then)
    is_all = xp is np and isinstance(at, slice)
    own = calls.gains if is_all else Gains(*placed(np.array(calls.gains)[:, at]))
    return own.weights(whole, xp) if share is None else own.weights(whole, xp) * share


@np.errstate(invalid="ignore", over="ignore")
def cotangents(call: Call, scale: Tensor) -> list[Tensor]:
    """A caller who negates the scalar has a reward to maximize, so the sign is the loss's alone."""
    pairs, like = zip(call.weights, call.evaluation.all_sources, strict=True), call.evaluation.shown
    if is_on_the_host(like):
        call.scale = scale.item()
        size = abs(call.scale)
        return [scale, *(torch.from_numpy((w * size).reshape(h.shape)) for w, h in pairs)]
    call.scale, length = scale, scale.abs().view(())
    return [scale, *((torch.as_tensor(w).to(like) * length).to(h).view(h.shape) for w, h in pairs)]
