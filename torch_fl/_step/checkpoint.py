"""The `state_dict` format. docs/architecture.md describes it, and how to change it.

The history rides in the first parameter group, the one place that torch neither casts to the
parameters' dtype nor re-keys. It is the same on every process. As a tuple it is one value to
`torch.distributed.checkpoint`, so a fresh optimizer can load constraints that it does not know yet.
"""

import warnings
from collections.abc import Callable
from typing import Any, TypedDict

from torch import Tensor
from torch.optim import Optimizer

from .._parameters import shards
from .._parameters.replicas import ProcessGroup
from . import format_1, packing
from .report import Report

FORMAT_VERSION = 3
HISTORY = "torch_fl"
VERSION = "format_version"

_VECTOR = "lead"  # FLMomentum's: the one entry of a method's state that FSDP2 shards


class Pickled(TypedDict):
    """What a pickle holds beside torch's own entries."""

    version: int
    history: dict[str, Any]
    report: Report
    process_group: ProcessGroup


def write(optimizer: Optimizer, history: dict[str, Any], group: dict[str, Any]) -> None:
    """Add the history to the first group of a state dict."""
    params = _parameters(optimizer)
    contents = _resharded(history, params, shards.gathered) | _identity(optimizer)
    group |= {HISTORY: packing.pack(contents, params[0].device), VERSION: FORMAT_VERSION}


def read(optimizer: Optimizer, group: dict[str, Any]) -> dict[str, Any]:
    """Check the first group of a state dict, and return the history in it."""
    if group[VERSION] > FORMAT_VERSION:
        raise ValueError(
            f"This state_dict has format version {group[VERSION]}, and this torch_fl reads "
            f"versions up to {FORMAT_VERSION}. Upgrade torch_fl."
        )
    params, is_old = _parameters(optimizer), group[VERSION] == 1
    history = (format_1.contents if is_old else packing.unpack)(group[HISTORY], params[0].device)
    for key, mine in (identity := _identity(optimizer)).items():
        if (saved := history.pop(key)) != mine:
            raise ValueError(
                f"This state_dict belongs to another model or optimizer: its {key} is {saved}, "
                f"not {mine}. Build the model and the optimizer as they were when it was saved."
            )
    if is_old and (method := format_1.own_shard(group, params)) is not None:
        return history | {"method": method}
    lacks_momentum = identity["class"] == "FLMomentum" and _VECTOR not in history["method"]
    if is_old and lacks_momentum and history["trainable"]:
        warnings.warn(
            "This checkpoint of release 0.1.0 was saved under FSDP2, and this process's shard of "
            "the momentum was not loaded, so it restarts. docs/recipes.md says how to keep it.",
            RuntimeWarning,
            stacklevel=2,
        )
    return _resharded(history, params, shards.own_part)


def _resharded(
    history: dict[str, Any], params: list[Tensor], move: Callable[[Tensor, list[Tensor]], Tensor]
) -> dict[str, Any]:
    if _VECTOR not in (method := history["method"]):
        return history
    vector = move(method[_VECTOR], [params[at] for at in history["trainable"]])
    return history | {"method": method | {_VECTOR: vector}}


def _parameters(optimizer: Optimizer) -> list[Tensor]:
    return [p for group in optimizer.param_groups for p in group["params"]]


def _identity(optimizer: Optimizer) -> dict[str, Any]:
    ours = next(c for c in type(optimizer).__mro__ if c.__module__.startswith("torch_fl."))
    shapes = [[list(p.shape) for p in group["params"]] for group in optimizer.param_groups]
    return {"class": ours.__name__, "list of shapes": shapes}
