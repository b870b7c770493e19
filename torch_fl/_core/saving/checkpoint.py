"""The `state_dict` format. docs/architecture.md describes it, and how to change it.

The history rides in the first parameter group, the one place that torch neither casts to the
parameters' dtype nor re-keys. It is the same on every process. As a tuple it is one value to
`torch.distributed.checkpoint`, so a fresh optimizer can load constraints that it does not know yet.
"""

from collections.abc import Callable
from typing import Any, TypedDict

import torch
from torch import Tensor

from ..optimizer.report import Report
from ..parameters import shards
from ..parameters.replicas import ProcessGroup
from ..parameters.space import Groups
from ..warnings import warn
from . import format_1, packing

FORMAT_VERSION = 5
HISTORY = "torch_fl"
VERSION = "format_version"

_VECTOR = "lead"  # FLMomentum's: the one entry of a method's state that FSDP2 shards


class Pickled(TypedDict):
    """What a pickle holds beside torch's own entries."""

    version: int
    history: dict[str, Any]
    report: Report
    process_group: ProcessGroup


def reserve(group: dict[str, Any]) -> None:
    """Mark a live group, as some loaders keep only the keys that it has."""
    group |= {HISTORY: None, VERSION: FORMAT_VERSION}


def entries(owner: object, groups: Groups, history: dict[str, Any]) -> dict[str, Any]:
    """What the first group of a state dict gains."""
    params = _parameters(groups)
    contents = _resharded(history, params, shards.gathered) | _identity(owner, groups)
    return {HISTORY: packing.pack(contents, _device(params)), VERSION: FORMAT_VERSION}


def read(owner: object, groups: Groups, group: dict[str, Any]) -> dict[str, Any]:
    """Check the first group of a state dict, and return the history in it."""
    if group[VERSION] > FORMAT_VERSION:
        raise ValueError(
            f"This state_dict has format version {group[VERSION]}, and this torch_fl reads "
            f"versions up to {FORMAT_VERSION}. Upgrade torch_fl."
        )
    params = _parameters(groups)
    is_old = group[VERSION] == 1
    history = (format_1.contents if is_old else packing.unpack)(group[HISTORY], _device(params))
    identity = _identity(owner, groups)
    for key, mine in identity.items():
        saved = history.pop(key)
        if saved != mine:
            raise ValueError(
                f"This state_dict belongs to another model or optimizer: its {key} is {saved}, "
                f"not {mine}. Build the model and the optimizer as they were when it was saved."
            )
    method = format_1.own_shard(group, params) if is_old else None
    if method is not None:
        return history | {"method": method}
    lacks_momentum = identity["class"] == "FLMomentum" and _VECTOR not in history["method"]
    if is_old and lacks_momentum and history["trainable"]:
        warn(
            "This checkpoint of release 0.1.0 was saved under FSDP2, and this process's shard of "
            "the momentum was not loaded, so it restarts. docs/recipes.md says how to keep it."
        )
    return _resharded(history, params, shards.own_part)


def _resharded(
    history: dict[str, Any], params: list[Tensor], move: Callable[[Tensor, list[Tensor]], Tensor]
) -> dict[str, Any]:
    method = history["method"]
    if _VECTOR not in method:
        return history
    vector = move(method[_VECTOR], [params[at] for at in history["trainable"]])
    return history | {"method": method | {_VECTOR: vector}}


def _parameters(groups: Groups) -> list[Tensor]:
    return [p for group in groups for p in group["params"]]


def _device(params: list[Tensor]) -> torch.device:
    """ZeRO-3's groups are empty between its steps."""
    return params[0].device if params else torch.device("cpu")


def _identity(owner: object, groups: Groups) -> dict[str, Any]:
    ours = next(c for c in type(owner).__mro__ if c.__module__.startswith("torch_fl."))
    shapes = [[list(p.shape) for p in group["params"]] for group in groups]
    return {"class": ours.__name__, "list of shapes": shapes}
