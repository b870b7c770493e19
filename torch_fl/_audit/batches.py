"""How many samples a batch of any form holds, and which of them only fill it up."""

import copy
import dataclasses
from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DistributedSampler


def size_of(batch: Any) -> int:
    """The length that most of its columns have. A batch without any counts as one sample."""
    lengths = [c.shape[0] if isinstance(c, Tensor) else len(c) for c in _columns(batch)]
    if len(set(lengths)) > 1:
        return Counter(lengths).most_common(1)[0][0]
    return lengths[0] if lengths else 1


def first(batch: Any, count: int, size: int) -> Any:
    """The first `count` of its `size` samples."""
    if _is_column(batch):
        return batch[:count] if len(batch) == size else batch
    if isinstance(batch, Mapping):
        shorter: Any = copy.copy(batch)
        for key, part in batch.items():
            shorter[key] = first(part, count, size)
        return shorter
    if isinstance(batch, (list, tuple)):
        return getattr(batch, "_make", type(batch))(first(part, count, size) for part in batch)
    if dataclasses.is_dataclass(batch) and not isinstance(batch, type):
        return dataclasses.replace(batch, **first(vars(batch), count, size))
    return batch


def unpadded_size(loader: Any, size: int, earlier: int, rank: int) -> int:
    """Distributed loaders repeat samples at their end, to give each process as many."""
    if getattr(loader, "end_of_dataloader", False) and getattr(loader, "remainder", 0) > 0:
        return min(max(loader.remainder - rank * size, 0), size)  # one of Accelerate's
    sampler = getattr(getattr(loader, "batch_sampler", None), "sampler", None)
    if isinstance(sampler, DistributedSampler):
        own = len(range(sampler.rank, len(sampler.dataset), sampler.num_replicas))  # type: ignore[arg-type]
        full = loader.batch_sampler.batch_size
        is_last = (earlier + 1) * full >= sampler.num_samples
        return size - 1 if is_last and own < sampler.num_samples else size
    return size


def fingerprint(batch: Any) -> float:
    """A sum over its samples, by which two processes see that they were handed the same data."""
    total = 0.0
    for column in _columns(batch):
        if not isinstance(column, Tensor):
            if not isinstance(column, np.ndarray) or column.dtype.kind not in "biuf":
                continue
            column = torch.tensor(column.copy())
        if len(column) and column.layout == torch.strided and not column.is_complex():
            numbers = column.detach().reshape(len(column), -1)[:, :256].cpu().double()
            total += float(numbers.nan_to_num(0, 0, 0).sin().sum())
    return total


def _is_column(part: Any) -> bool:
    if isinstance(part, (list, tuple)):
        return bool(part) and all(map(np.isscalar, part))
    return getattr(part, "ndim", 0) > 0


def _columns(batch: Any) -> list[Any]:
    if type(batch) in (list, tuple) and all(isinstance(part, Tensor) for part in batch):
        return [part for part in batch if part.dim()]  # the usual case, for speed
    if _is_column(batch):
        return [batch]
    if dataclasses.is_dataclass(batch):
        batch = [getattr(batch, field.name) for field in dataclasses.fields(batch)]
    parts: Any = batch.values() if isinstance(batch, Mapping) else batch
    is_nested = isinstance(batch, (Mapping, list, tuple))
    return [column for part in parts for column in _columns(part)] if is_nested else []
