"""Moves a vector over FSDP2's parameters between a process's part of it and the whole."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..torch_internals import is_sharded, local


def gathered(part: Tensor, params: Sequence[Any]) -> Tensor:
    """Every process must call this."""
    if not is_sharded(params[0]):
        return part
    from torch.distributed.tensor import DTensor

    wholes = []
    for p, piece in zip(params, part.split([local(p).numel() for p in params]), strict=True):
        layout = {"shape": p.shape, "stride": p.stride()}
        shard = DTensor.from_local(
            piece.view(local(p).shape), p.device_mesh, p.placements, **layout
        )
        wholes.append(shard.full_tensor().reshape(-1))
    return torch.cat(wholes)


def own_part(whole: Tensor, params: Sequence[Any]) -> Tensor:
    if not is_sharded(params[0]):
        return whole
    from torch.distributed.tensor import distribute_tensor

    shards = (
        distribute_tensor(piece.view(p.shape), p.device_mesh, p.placements, src_data_rank=None)
        for p, piece in zip(params, whole.split([p.numel() for p in params]), strict=True)
    )
    return torch.cat([local(shard).reshape(-1) for shard in shards])
