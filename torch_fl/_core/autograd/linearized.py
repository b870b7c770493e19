"""Values and gradients that were computed elsewhere, as a differentiable tensor."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor


def linearized(params: Iterable[Tensor] | Tensor, values: Any, gradients: Any) -> Tensor:
    """A tensor equal to `values`, whose gradient with respect to `params` is `gradients`.

    It is the first-order model at the parameters' present values: it has no curvature, and must be
    made anew after each step.

    Args:
        params: one tensor, or several.
        values: a tensor, array or number, of any shape.
        gradients: for each parameter, a tensor or array of shape `values.shape + parameter.shape`.
            For one parameter, just that one.
    """
    if isinstance(params, Tensor):
        params = [params]
        gradients = [gradients]
    params = list(params)
    gradients = list(gradients)
    if not params or len(params) != len(gradients):
        raise ValueError(
            f"Got {len(gradients)} gradients for {len(params)} parameters. Pass one each."
        )
    if any(p.is_complex() for p in params):
        raise TypeError("linearized takes real tensors. Pass torch.view_as_real(parameter).")
    dtype = torch.promote_types(params[0].dtype, torch.float32)
    device = params[0].device
    result = torch.as_tensor(values, dtype=dtype, device=device).detach()
    for index, (p, given) in enumerate(zip(params, gradients, strict=True)):
        gradient = torch.as_tensor(given, dtype=dtype, device=device).detach()
        if gradient.shape != result.shape + p.shape:
            raise ValueError(
                f"Gradient {index} has shape {tuple(gradient.shape)}, but needs the values' shape "
                f"followed by its parameter's: {tuple(result.shape + p.shape)}."
            )
        zero = (p - p.detach()).to(device, dtype).reshape(-1)
        result = result + (gradient.reshape(*result.shape, p.numel()) * zero).sum(-1)
    return result
