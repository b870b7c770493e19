"""Adam's update, by torch's own function."""

from typing import Any

import torch
from torch import Tensor
from torch.optim.adam import adam

from .._torch_internals import local


def step(group: dict[str, Any], states: Any, may_fuse: bool) -> None:
    """The fused kernel is faster, and differs from torch's default by rounding."""
    live = [p for p in group["params"] if p.requires_grad and p.grad is not None]
    amsgrad = bool(group.get("amsgrad"))
    keys = ["exp_avg", "exp_avg_sq", *["max_exp_avg_sq"] * amsgrad]
    for p in live:
        if keys[-1] not in (state := states[p]):
            if "exp_avg" not in state:
                state["step"] = torch.zeros((), dtype=torch.float32)
            state.update({key: torch.zeros_like(p) for key in keys if key not in state})
    params, grads = [local(p) for p in live], [local(p.grad).to_dense() for p in live]
    means, squares, *maxima = ([local(states[p][key]) for p in live] for key in keys)
    everything = params + grads + means + squares + sum(maxima, [])
    foreach, fused = group.get("foreach"), group.get("fused")
    if fused is None:
        fused = may_fuse and foreach is None
    adam(
        params,
        grads,
        means,
        squares,
        maxima[0] if amsgrad else [],
        [states[p]["step"] for p in live],
        foreach=foreach,
        fused=(fused and all(map(_can_fuse, everything))) or None,
        decoupled_weight_decay=group.get("decoupled_weight_decay", True),
        amsgrad=amsgrad,
        beta1=group["betas"][0],
        beta2=group["betas"][1],
        lr=group["lr"],
        weight_decay=group["weight_decay"],
        eps=group["eps"],
        maximize=bool(group.get("maximize")),
    )


def _can_fuse(tensor: Tensor) -> bool:
    """The kernel walks all tensors in memory order, and wants its step counts on their device."""
    return tensor.is_cpu and tensor.is_contiguous()
