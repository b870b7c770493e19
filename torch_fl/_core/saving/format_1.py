"""Reads the history in a `state_dict` of format 1."""

from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from ..torch_internals import is_sharded, local, tree_map


def contents(saved: tuple[dict[str, Any]], device: torch.device) -> dict[str, Any]:
    return _decode(saved[0], device)


def own_shard(group: dict[str, Any], params: list[Tensor]) -> dict[str, Any] | None:
    """Under FSDP2, each process saved its method's state under a key of its own."""
    if not is_sharded(params[0]):
        return None
    (shard,) = group.get(f"torch_fl_shard_{dist.get_rank()}") or ({"sizes": None},)
    is_ours = shard["sizes"] == [local(p).numel() for p in params]
    return _decode(shard["method"], params[0].device) if is_ours else None


def _decode(saved: Any, device: torch.device) -> Any:
    """Return a copy of nested state, with its tensors on `device` and its arrays restored."""

    def is_array(leaf: Any) -> bool:
        return isinstance(leaf, tuple)  # ("array", tensor)

    def decoded(leaf: Any) -> Any:
        if is_array(leaf):
            return leaf[1].cpu().numpy().copy()
        return leaf.to(device, copy=True) if isinstance(leaf, Tensor) else leaf

    return tree_map(decoded, saved, is_leaf=is_array)
