"""Reads the numbers and texts inside a batch of any form, to hash it or to find its length."""

import dataclasses
import zlib
from collections.abc import Iterator, Mapping
from numbers import Number
from typing import Any

import numpy as np
import torch
from torch import Tensor

_MIXER = np.uint64(0x9E3779B97F4A7C15)  # an odd number whose bits look random


def digest(batch: Any) -> int:
    """Return a hash of a batch's contents. Sums of these ignore order and batch size."""
    total = 0
    for leaf in leaves(batch):
        if isinstance(leaf, Tensor):
            leaf = numbers_of(leaf)
        if isinstance(leaf, str):
            total += zlib.crc32(leaf.encode(errors="replace"))
        elif isinstance(leaf, Number) or hasattr(leaf, "__array__"):
            total += _digest_of_array(np.asarray(leaf))
    return total % 2**64


def rows_for_the_loss(batch: Any, counted: int) -> int:
    """Return a batch's weight in the mean loss, given the samples that its bounds have counted.

    Bounds may count tokens, a subset or nothing. Then the batch's first dimension stands in.
    """
    shapes = [leaf.shape for leaf in leaves(batch) if getattr(leaf, "shape", ())]
    if not shapes or (counted and any(counted in shape for shape in shapes)):
        return max(counted, 1)
    return shapes[0][0]


def leaves(part: Any) -> Iterator[Any]:
    """Yield all that lies inside nested dataclasses, mappings, lists and tuples."""
    if dataclasses.is_dataclass(part) and not isinstance(part, type):
        part = [getattr(part, field.name) for field in dataclasses.fields(part)]
    if isinstance(part, Mapping):
        part = list(part.values())
    if isinstance(part, (list, tuple)):
        for item in part:
            yield from leaves(item)
    else:
        yield part


def numbers_of(tensor: Tensor) -> np.ndarray:
    """Return a tensor's stored values as float64 on the host, and complex ones by their size."""
    tensor = tensor.detach().cpu()
    if tensor.is_sparse:
        tensor = tensor.coalesce()
    if tensor.layout != torch.strided or tensor.is_nested:
        tensor = tensor.values()
    return (tensor.abs() if tensor.is_complex() else tensor).double().numpy()


def _digest_of_array(array: np.ndarray) -> int:
    if array.dtype.kind not in "biuf":
        items = array.ravel().tolist()
        return sum(digest(item) for item in items if isinstance(item, (str, float, int)))
    bits = array.astype(np.float64).ravel().view(np.uint64)
    return int(scrambled(bits).sum())


def scrambled(bits: np.ndarray) -> np.ndarray:
    """Return a hash of each of some 64-bit integers."""
    bits = (bits ^ (bits >> np.uint64(32))) * _MIXER
    bits = (bits ^ (bits >> np.uint64(29))) * _MIXER
    return bits ^ (bits >> np.uint64(32))
