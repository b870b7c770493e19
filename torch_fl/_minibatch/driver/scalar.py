"""The scalar that has the loss's value and the Lagrangian's gradient.

Its backward pass hands the loss a gradient of 1, and each constraint its weight. Autograd then
leaves ∇f + Jᵀw in `.grad`, in a single pass.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_fl._core.devices import like

from .micro_batch import MicroBatch


class Scalar(torch.autograd.Function):
    """Passes the loss on, and asks `on_backward` for the gradients of the loss and constraints.

    The weights wait for the backward pass, as only then is it known which calls are part of a step.
    """

    @staticmethod
    def forward(
        ctx: Any, on_backward: Callable[[Tensor], list[Tensor]], loss: Tensor, *constraints: Tensor
    ) -> Tensor:
        ctx.on_backward = on_backward
        return loss.clone()

    @staticmethod
    def backward(ctx: Any, loss_scale: Tensor) -> Any:  # type: ignore[override]
        return None, *ctx.on_backward(loss_scale)


@np.errstate(invalid="ignore", over="ignore")  # NaN values are reported later
def input_gradients(micro_batch: MicroBatch, loss_scale: Tensor) -> list[Tensor]:
    """Return the scalar's gradient for the loss and for each constraint, and note the scale.

    Args:
        loss_scale: what the caller multiplied the scalar by. A caller who negates it has a reward
            to maximize under the same constraints, so only the loss gets its sign.
    """
    evaluation = micro_batch.evaluation
    weighted_constraints = zip(micro_batch.weights, evaluation.all_sources, strict=True)
    gradients = [loss_scale]
    if evaluation.shown.is_cpu:
        micro_batch.loss_scale = loss_scale.item()
        size = abs(micro_batch.loss_scale)
        for weights, constraint in weighted_constraints:
            gradients.append(torch.from_numpy((weights * size).reshape(constraint.shape)))
    else:  # reading the scale would wait for the device
        micro_batch.loss_scale = loss_scale
        size_on_device = loss_scale.abs().view(())
        for weights, constraint in weighted_constraints:
            scaled = like(weights, evaluation.shown) * size_on_device
            gradients.append(scaled.to(constraint).view(constraint.shape))
    return gradients
