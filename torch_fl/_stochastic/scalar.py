"""The scalar that a call returns, and the constraints' weights in its gradient."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._step.history import History
from .calls import Call, Calls
from .law import Conditions, Gains
from .steering import Steering


class Scalar(torch.autograd.Function):
    """Has the loss's value and the Lagrangian's gradient.

    The weights wait for the backward pass: only then is it known whether earlier calls still count.
    """

    @staticmethod
    def forward(ctx: Any, weigh: Callable[[Tensor], Any], loss: Tensor, *sources: Tensor) -> Tensor:
        ctx.weigh = weigh
        return loss.clone()

    @staticmethod
    def backward(ctx: Any, scale: Tensor) -> Any:  # type: ignore[override]
        return None, *ctx.weigh(scale)


def weights(
    call: Call, calls: Calls, steering: Steering, history: History, now: Conditions, sign: int
) -> list[Tensor]:
    """Of each source's elements in this process's gradient, from values that stay on the device."""
    evaluation, layout, found = call.evaluation, call.evaluation.layout, []
    if not (names := evaluation.names):
        return []
    share = evaluation.share_on_device
    for block, at in zip(layout.blocks, layout.entries, strict=True):
        own, name = steering.controller(block), block.name
        if name not in calls.gains:
            calls.gains[name] = own.gains(
                history.multipliers(name, block.size), block.equality, now
            )
        running, count = calls.running(call, name, at)
        table = torch.from_numpy(np.array(calls.gains[name])).to(running)
        whole = own.forecast.whole(running, count, call.is_averaged)
        weight = Gains(*table.unbind()).weights(whole, block.equality)
        found.append(weight if share is None else weight * share[at])
    for part in evaluation.samples:
        kept = history.multipliers(part.name, part.size, part.ids)
        with np.errstate(invalid="ignore"):  # NaN values are reported later
            each = steering.sampler(part.name).weights(kept, part.equality, part.values, now)
        found.append(torch.from_numpy(each * part.share).to(evaluation.shown))
    factors = (sign * steering.boosts.get(name, 1) for name in names)
    return [w if factor == 1 else w * factor for w, factor in zip(found, factors, strict=True)]


def times(weights: Tensor, scale: Tensor, like: Tensor) -> Tensor:
    """A source's cotangent. On small models, even a call that does nothing shows in the time."""
    product = weights * (scale if scale.dim() < 2 else scale.view(()))
    if (product.dtype, product.device) != (like.dtype, like.device):
        product = product.to(like)
    return product if product.shape == like.shape else product.view(like.shape)
