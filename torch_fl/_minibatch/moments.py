"""Adam's update, by torch's own function, and Adam's own checkpoints."""

from itertools import chain
from typing import Any

import torch
from torch.optim.adam import adam

from torch_fl._core.parameters.space import reals

_HOW_TO_RUN = ("foreach", "fused", "capturable", "differentiable")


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
    tensors = [live, [p.grad for p in live], *([states[p][key] for p in live] for key in keys)]
    is_plain = all(reals(grad) is grad for grad in tensors[1])
    columns = tensors if is_plain else [list(map(reals, column)) for column in tensors]
    params, grads, means, squares, *maxima = columns
    foreach, fused = group.get("foreach"), group.get("fused")
    if fused is None:
        fused = may_fuse and foreach is None and all(p.is_cpu for p in live)
    fused = fused and all(t.is_contiguous() for t in chain(*columns))  # it ignores strides
    for p in live:  # only the fused kernel wants its counts on the device
        if not p.is_cpu:
            states[p]["step"] = states[p]["step"].to(p.device if fused else "cpu")
    adam(
        params,
        grads,
        means,
        squares,
        maxima[0] if amsgrad else [],
        [states[p]["step"] for p in live],
        foreach=foreach,
        fused=fused or None,
        decoupled_weight_decay=group.get("decoupled_weight_decay", True),
        amsgrad=amsgrad,
        beta1=group["betas"][0],
        beta2=group["betas"][1],
        lr=group["lr"],
        weight_decay=group["weight_decay"],
        eps=group["eps"],
        maximize=bool(group.get("maximize")),
    )


def adopted(state_dict: dict[str, Any], groups: list[dict[str, Any]]) -> dict[str, Any]:
    """A state dict of torch's Adam or AdamW, checked against our `groups`."""
    saved_groups = state_dict["param_groups"]
    names = [name for group in saved_groups for name in group["params"]]
    params = [p for group in groups for p in group["params"]]
    states = {name: dict(state) for name, state in state_dict["state"].items()}
    if [len(g["params"]) for g in saved_groups] != [len(g["params"]) for g in groups] or any(
        states.get(name, {}).get("exp_avg", p).shape != p.shape
        for name, p in zip(names, params, strict=True)
    ):
        raise ValueError(
            "This state_dict of Adam belongs to another model, or has other parameter groups. "
            "Build the model and the groups as they were when it was saved."
        )
    for state in states.values():
        if "step" in state:
            state["step"] = torch.tensor(float(state["step"]))
    kept = [{k: v for k, v in group.items() if k not in _HOW_TO_RUN} for group in saved_groups]
    return {"state": states, "param_groups": kept}
