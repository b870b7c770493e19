"""Reads the history in a `state_dict` of format 1."""

from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from ..torch_internals import is_sharded, local


def contents(saved: tuple[dict[str, Any]], device: torch.device) -> dict[str, Any]:
    return _decode(saved[0], device)


def own_shard(group: dict[str, Any], params: list[Tensor]) -> dict[str, Any] | None:
    """Under FSDP2, each process saved its method's state under a key of its own."""
    if not is_sharded(params[0]):
        return None
    (shard,) = group.get(f"torch_fl_shard_{dist.get_rank()}") or ({"sizes": None},)
    is_ours = shard["sizes"] == [local(p).numel() for p in params]
    return _decode(shard["method"], params[0].device) if is_ours else None


def _decode(value: Any, device: torch.device) -> Any:
    if isinstance(value, dict):
        return {key: _decode(item, device) for key, item in value.items()}
    if isinstance(value, list):
        return [_decode(item, device) for item in value]
    if isinstance(value, tuple):  # ("array", tensor)
        return value[1].cpu().numpy().copy()
    return value.to(device, copy=True) if isinstance(value, Tensor) else value
