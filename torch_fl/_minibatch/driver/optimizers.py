"""Reads what the law must know of an optimizer from its parameter groups."""

from typing import Any

import torch
from torch.optim import ASGD, SGD, Adadelta, Adagrad, Adam, Adamax, NAdam, Optimizer, RAdam, RMSprop

from torch_fl._core.parameters.space import Groups

# These add their weight decay to the gradient, unless told to decouple it.
_COUPLED = (SGD, ASGD, Adam, Adamax, NAdam, RAdam, RMSprop, Adagrad, Adadelta)
_MAX_MOMENTUM = 0.999


def rates_of(groups: Groups) -> list[float]:
    """Return each group's lr. It is 1 if the optimizer sets its own, as its steps are measured."""
    return [1.0 if group.get("lr") is None else float(group["lr"]) for group in groups]


def sign_of(groups: Groups) -> int:
    """Return the sign of the constraints' part in `.grad`, which `maximize` negates as a whole."""
    directions = {bool(group.get("maximize")) for group in groups}
    if len(directions) > 1:
        raise ValueError(
            "Under constraints, maximize must be the same in all parameter groups, as they "
            "share one Lagrangian. Give the other player an optimizer of its own."
        )
    return -1 if directions.pop() else 1


def momentum_of(groups: Groups, density: float = 1) -> float:
    """Return the largest momentum β of any group.

    Args:
        density: the share of the rows that a step moves. The others keep their momentum meanwhile.
    """
    momentum = max(map(_group_momentum, groups))
    if density != 1:
        momentum = 1 - (1 - momentum) * density
    return min(momentum, _MAX_MOMENTUM)


def density_of(groups: Groups) -> float | None:
    """Return the share of the rows that a step of SparseAdam moves, or else None."""
    shares = []
    for group in groups:
        for parameter in group["params"]:
            grad = parameter.grad
            if grad is None:
                continue
            if not (grad.is_sparse and "betas" in group):
                return None
            shares.append(grad.coalesce().values().numel() / grad.numel())
    return max(shares, default=None)


def memory_of(groups: Groups) -> float:
    """Return the steps for which the optimizer remembers a gradient's size."""
    betas = groups[0].get("betas", (0.999,))
    return 1 / (1 - float(betas[-1]))


def _group_momentum(group: dict[str, Any]) -> float:
    """Return a group's momentum, found under the names that torch's schedulers know it by."""
    given = group.get("betas") or [group.get("momentum")]
    betas = [float(beta or 0) for beta in given]
    has_second_moment = group.get("eps") or betas[-1] > 0.995
    if has_second_moment or len(betas) == 1:
        return betas[0]
    # Then each beta is a momentum, as in Lion. This one has the mean of their memories.
    return 1 - len(betas) / sum(1 / (1 - beta) for beta in betas)


def sgd_edge_of(group: dict[str, Any]) -> float:
    """Return the lr times curvature at which torch's SGD diverges, or 0 for any other optimizer."""
    if "dampening" not in group:
        return 0
    momentum = float(group.get("momentum", 0))
    if group.get("nesterov"):
        gradient_factor = 1 + 2 * momentum
    else:
        gradient_factor = 1 - group["dampening"] if momentum > 0 else 1
    return 2 * (1 + momentum) / max(gradient_factor, 1e-3)


@torch.no_grad()
def divide_gradient(optimizer: Optimizer, divisor: float) -> None:
    """Divide the gradient, and with it any weight decay that the optimizer is about to add."""
    if not divisor > 1:
        return
    loss_scale = getattr(optimizer, "grad_scale", None)  # which a fused step has yet to undo
    for group in optimizer.param_groups:
        decay = _coupled_decay(optimizer, group)
        for parameter in group["params"]:
            if parameter.grad is None:
                continue
            parameter.grad.div_(divisor)
            if decay:
                scaled = parameter if loss_scale is None else parameter * loss_scale
                parameter.grad.add_(scaled, alpha=decay / divisor - decay)


def _coupled_decay(optimizer: Optimizer, group: dict[str, Any]) -> float:
    """Return the multiple of each parameter that the optimizer will in effect add to `.grad`."""
    if not isinstance(optimizer, _COUPLED) or group.get("decoupled_weight_decay"):
        return 0
    decay = group.get("weight_decay", 0)
    return -decay if group.get("maximize") else decay
