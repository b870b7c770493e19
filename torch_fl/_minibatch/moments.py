"""Adam's update, by torch's own function, and Adam's own checkpoints."""

from itertools import chain
from typing import Any

import torch
from torch import Tensor
from torch.optim.adam import adam

from torch_fl._core.parameters.space import reals

_HOW_TO_RUN = ("foreach", "fused", "capturable", "differentiable")


def step(group: dict[str, Any], states: Any, may_fuse: bool) -> None:
    """Take Adam's step on one parameter group.

    Args:
        states: the optimizer's `state`, by parameter.
        may_fuse: whether to use the fused kernel on the CPU unasked. It is faster, and differs
            from torch's default by rounding.
    """
    params = [param for param in group["params"] if param.requires_grad and param.grad is not None]
    amsgrad = bool(group.get("amsgrad"))
    moment_keys = ["exp_avg", "exp_avg_sq"]
    if amsgrad:
        moment_keys.append("max_exp_avg_sq")
    for param in params:
        if moment_keys[-1] not in states[param]:
            _add_moments(states[param], param, moment_keys)

    grads = [param.grad for param in params]
    columns = [params, grads]
    columns += [[states[param][key] for param in params] for key in moment_keys]
    if not all(reals(grad) is grad for grad in grads):  # some are complex, sparse or sharded
        columns = [list(map(reals, column)) for column in columns]

    fused = group.get("fused")
    if fused is None:
        fused = may_fuse and group.get("foreach") is None and all(param.is_cpu for param in params)
    # The fused kernel ignores strides.
    fused = fused and all(tensor.is_contiguous() for tensor in chain(*columns))
    for param in params:
        if not param.is_cpu:  # only the fused kernel wants its counts on the device
            states[param]["step"] = states[param]["step"].to(param.device if fused else "cpu")

    real_params, real_grads, means, mean_squares = columns[:4]
    adam(
        real_params,
        real_grads,
        means,
        mean_squares,
        columns[4] if amsgrad else [],
        [states[param]["step"] for param in params],
        foreach=group.get("foreach"),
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


def _add_moments(state: dict[str, Any], param: Tensor, moment_keys: list[str]) -> None:
    """Add the moments that a parameter's state lacks, as zeros."""
    if "exp_avg" not in state:
        state["step"] = torch.zeros((), dtype=torch.float32, device="cpu")
    for key in moment_keys:
        if key not in state:
            state[key] = torch.zeros_like(param)


def adopted(state_dict: dict[str, Any], groups: list[dict[str, Any]]) -> dict[str, Any]:
    """Return a state dict of torch's Adam or AdamW in our form, or raise if it does not fit."""
    if not _fits(state_dict, groups):
        raise ValueError(
            "This state_dict of Adam belongs to another model, or has other parameter groups. "
            "Build the model and the groups as they were when it was saved."
        )
    states = {name: dict(state) for name, state in state_dict["state"].items()}
    for state in states.values():
        if "step" in state:
            state["step"] = torch.tensor(float(state["step"]), device="cpu")
    saved_groups = [
        {key: value for key, value in group.items() if key not in _HOW_TO_RUN}
        for group in state_dict["param_groups"]
    ]
    return {"state": states, "param_groups": saved_groups}


def _fits(state_dict: dict[str, Any], groups: list[dict[str, Any]]) -> bool:
    """Return whether a state dict has these groups' sizes, and their parameters' shapes."""
    saved_groups = state_dict["param_groups"]
    saved_sizes = [len(group["params"]) for group in saved_groups]
    if saved_sizes != [len(group["params"]) for group in groups]:
        return False
    names = [name for group in saved_groups for name in group["params"]]
    params = [param for group in groups for param in group["params"]]
    for name, param in zip(names, params, strict=True):
        state = state_dict["state"].get(name, {})
        if "exp_avg" in state and state["exp_avg"].shape != param.shape:
            return False
    return True
