"""Calls the user's `ineq` and `eq`, which may ask for the outputs of the loss's forward pass."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

from torch import nn

from torch_fl._core.constraints.constraint import Constraints

Function = Callable[..., Constraints]


def wants_outputs(function: Function) -> bool:
    arguments = inspect.signature(function).parameters
    places = (a for a in arguments.values() if a.kind <= a.POSITIONAL_OR_KEYWORD)
    return "outputs" in arguments or sum(a.default is a.empty for a in places) > 2


def called(function: Function, model: nn.Module, batch: Any, passes: list[Any]) -> Constraints:
    if not wants_outputs(function):
        return function(model, batch)
    if not passes:
        raise ValueError(
            "This trainer computes its loss without calling the whole model, so there are no "
            "outputs to pass. Drop that argument, and call the model in the constraint."
        )
    try:
        if "outputs" in inspect.signature(function).parameters:
            return function(model, batch, outputs=passes[0])
        return function(model, batch, passes[0])
    except AttributeError as error:
        if error.obj is passes[0] and error.name == "logits" and isinstance(passes[0], Mapping):
            raise AttributeError(
                "This trainer's forward pass makes no logits. Use its outputs "
                f"{[*passes[0]]}, or call the model in the constraint."
            ) from error
        raise
