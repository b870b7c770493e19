"""The valid range of every setting."""

import math
from collections.abc import Callable
from numbers import Integral, Real
from typing import Any

from torch import Tensor

from ..devices import CPU, to_device
from .bounds import checked_bounds

Rule = tuple[Callable[[Any], bool], str]


def _number(test: Callable[[float], bool], wording: str) -> Rule:
    def valid(value: Any) -> bool:
        is_number = isinstance(value, Real) or (isinstance(value, Tensor) and value.numel() == 1)
        return is_number and test(float(value))

    return valid, f"a number {wording}"


def _one_of(*choices: str) -> Rule:
    return (lambda value: value in choices), " or ".join(map(repr, choices))


def _or_none(rule: Rule) -> Rule:
    return (lambda value: value is None or rule[0](value)), f"None or {rule[1]}"


_NON_NEGATIVE = _number(lambda x: 0 <= x < math.inf, ">= 0")
_POSITIVE = _number(lambda x: 0 < x < math.inf, "> 0")
_DECAY = _number(lambda x: 0 <= x < 1, "in [0, 1)")
_COUNT: Rule = (lambda value: isinstance(value, Integral) and int(value) > 0), "an integer > 0"

# A parameter group may have its own value of these.
_PER_GROUP: dict[str, Rule] = {
    "lr": _NON_NEGATIVE,
    "momentum": _DECAY,
    "betas": (
        lambda pair: isinstance(pair, (tuple, list)) and [*map(_DECAY[0], pair)] == [True] * 2,
        "two numbers in [0, 1)",
    ),
    "eps": _NON_NEGATIVE,
    "weight_decay": _NON_NEGATIVE,
    "prox": _or_none((callable, "a function (tensor, step) -> tensor")),
}
# These concern the constraints, which all groups share.
_SHARED: dict[str, Rule] = {
    "gain": _number(lambda x: 0 < x <= 1, "in (0, 1]"),
    "integral_gain": _number(lambda x: 0 <= x <= 1, "in [0, 1]"),
    "alpha": _POSITIVE,
    "rho": _POSITIVE,
    "gamma": _POSITIVE,
    "kp": _NON_NEGATIVE,
    "ki": _POSITIVE,
    "hessian": _one_of("lagrangian", "objective"),
    "inverse": _one_of("diagonal", "cg", "exact"),
    "cg_iterations": _COUNT,
    "probes": (lambda value: isinstance(value, bool) or value == "auto", "True, False or 'auto'"),
    "history": _or_none(_COUNT),
    "nonfinite": _one_of("raise", "skip"),
    "memory_limit": _number(lambda x: x > 0, "of bytes > 0"),
}


def check_values(group: dict[str, Any], defaults: dict[str, Any]) -> None:
    for key, (valid, wording) in (_PER_GROUP | _SHARED).items():
        if key in defaults and not valid(group[key]):
            raise ValueError(f"Invalid {key}={group[key]!r}: it must be {wording}.")


def check(group: dict[str, Any], defaults: dict[str, Any], first: dict[str, Any]) -> None:
    check_values(group, defaults)
    for key in _SHARED:
        if key in defaults and group[key] != first[key]:
            raise ValueError(
                f"{key} must be the same in all parameter groups, because they share the "
                "constraints. Pass it to the optimizer instead."
            )
    _refuse_what_would_be_ignored(group, defaults)
    if group.get("prox") is not None and any(p.is_complex() for p in group["params"]):
        raise ValueError("Complex parameters take no prox. Give them a group with prox=None.")
    if group.get("bounds") is not None:
        box = checked_bounds(group["bounds"], group["params"])
        device = group["params"][0].device if group["params"] else CPU
        # A large side stays beside the parameters, or else each step would copy it there.
        group["bounds"] = tuple(to_device(side, device if side.dim() else CPU) for side in box)


def _refuse_what_would_be_ignored(group: dict[str, Any], defaults: dict[str, Any]) -> None:
    for key in ("capturable", "differentiable"):
        if group.get(key):
            raise ValueError(
                f"{key}=True is not supported, as the multipliers are worked out on the host, "
                "outside autograd and CUDA graphs. Leave it out."
            )
    is_adam = "betas" in defaults
    for key in ("prox",) if is_adam else ("prox", "maximize", "weight_decay", "momentum"):
        if group.get(key) and key not in defaults:
            raise ValueError(
                f"This optimizer has no {key}, so it cannot honour that of a parameter group. "
                "Leave it out, and put its effect into the loss or choose another optimizer."
            )
    if is_adam and group.get("foreach"):
        has_tensors = any(isinstance(value, Tensor) for value in (group["lr"], *group["betas"]))
        if has_tensors or group.get("fused"):
            raise ValueError("foreach=True goes with neither fused=True nor a tensor lr or betas.")


def if_given(**settings: Any) -> dict[str, Any]:
    """Settings that are newer than an optimizer's first checkpoints get a key only if they are set.

    `torch.distributed.checkpoint` refuses a checkpoint that lacks a key of the live groups.
    """
    return {key: value for key, value in settings.items() if value is not None}
