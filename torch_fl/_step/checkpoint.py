"""The `state_dict` format. docs/architecture.md describes it, and how to change it.

The history rides in the first parameter group, the one place that torch neither casts to the
parameters' dtype nor re-keys. A tuple around it makes `torch.distributed.checkpoint` treat it as
one value, so a fresh optimizer can load constraints whose names it does not know yet.
"""

import copy
from typing import Any, TypedDict

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor
from torch.optim import Optimizer

from .._parameters.replicas import ProcessGroup
from .._parameters.settings import if_given
from .._parameters.space import first_parameter
from .._torch_internals import is_sharded, local
from .report import Report

FORMAT_VERSION = 2
HISTORY = "torch_fl"
VERSION = "format_version"


class Pickled(TypedDict):
    """What a pickle holds beside torch's own entries."""

    version: int
    history: dict[str, Any]
    report: Report
    process_group: ProcessGroup


def pack(
    optimizer: Optimizer, history: dict[str, Any], groups: list[dict[str, Any]], whole: bool
) -> None:
    """Add the history to the groups of a state dict. `whole` says that no part is a shard."""
    contents = _encode(history) | _identity(optimizer)
    if not whole and (shard := _shard_key(optimizer)) is not None:
        # Each process has its own columns of the Jacobian, so they need a key of their own.
        groups[0][shard] = ({"sizes": _local_sizes(optimizer), "method": contents["method"]},)
        contents["method"] = {}
    groups[0] |= {HISTORY: (contents,), VERSION: FORMAT_VERSION}


def unpack(
    optimizer: Optimizer, state_dict: dict[str, Any], whole: bool
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Check a state dict, and split it into the history and what torch loads."""
    first, *others = state_dict["param_groups"]
    if VERSION not in first or not first.get(HISTORY):
        raise ValueError(
            "This state_dict was not saved by a torch_fl optimizer. Load the model's weights "
            "alone, and start with a new optimizer."
        )
    if first[VERSION] > FORMAT_VERSION:
        raise ValueError(
            f"This state_dict has format version {first[VERSION]}, and this torch_fl reads "
            f"versions up to {FORMAT_VERSION}. Upgrade torch_fl."
        )
    contents = dict(first[HISTORY][0])
    for key, mine in _identity(optimizer).items():
        if (saved := contents.pop(key)) != mine:
            raise ValueError(
                f"This state_dict belongs to another model or optimizer: its {key} is {saved}, "
                f"not {mine}. Build the model and the optimizer as they were when it was saved."
            )
    (shard,) = first.get(_shard_key(optimizer), ({"sizes": None},))
    if shard["sizes"] == _local_sizes(optimizer):
        contents["method"] = shard["method"]
    elif not whole and _shard_key(optimizer) is not None:
        contents["method"] = {}  # sharded differently: the method rebuilds its estimates
    history = _decode(contents, first_parameter(optimizer.param_groups).device)
    first = {k: v for k, v in first.items() if not k.startswith(HISTORY)} | {HISTORY: None}
    groups = [
        if_given(bounds=live.get("bounds")) | saved
        for live, saved in zip(optimizer.param_groups, [first, *others], strict=True)
    ]
    return history, {"state": copy.deepcopy(state_dict["state"]), "param_groups": groups}


def _identity(optimizer: Optimizer) -> dict[str, Any]:
    ours = next(c for c in type(optimizer).__mro__ if c.__module__.startswith("torch_fl."))
    shapes = [[list(p.shape) for p in group["params"]] for group in optimizer.param_groups]
    return {"class": ours.__name__, "list of shapes": shapes}


def _shard_key(optimizer: Optimizer) -> str | None:
    sharded = is_sharded(first_parameter(optimizer.param_groups))
    return f"{HISTORY}_shard_{dist.get_rank()}" if sharded else None


def _local_sizes(optimizer: Optimizer) -> list[int]:
    return [local(p).numel() for group in optimizer.param_groups for p in group["params"]]


def _encode(value: Any) -> Any:
    """Leave only what `torch.load(weights_only=True)` accepts."""
    if isinstance(value, dict):
        return {key: _encode(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_encode(item) for item in value]
    if isinstance(value, np.ndarray):
        return ("array", torch.tensor(value))
    return value.item() if isinstance(value, np.generic) else value


def _decode(value: Any, device: torch.device) -> Any:
    if isinstance(value, dict):
        return {key: _decode(item, device) for key, item in value.items()}
    if isinstance(value, list):
        return [_decode(item, device) for item in value]
    if isinstance(value, tuple):
        return value[1].cpu().numpy().copy()
    return value.to(device, copy=True) if isinstance(value, Tensor) else value
