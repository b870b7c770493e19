"""Moves numbers between the host and an accelerator, with as few waits as can be.

A read makes the host wait until the device has done all its queued work. So does a plain copy to
the device. Each wait leaves a GPU idle until Python has queued more.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .types import Array

CPU = torch.device("cpu")


def to_host(tensor: Tensor) -> Array:
    return tensor.detach().cpu().double().numpy()


def to_device(numbers: Any, device: torch.device, dtype: torch.dtype | None = None) -> Tensor:
    """Return a tensor, an array or a number as a tensor on a device. It does not wait."""
    tensor = numbers if isinstance(numbers, Tensor) else torch.from_numpy(np.array(numbers))
    if device.type == "cpu" or not tensor.is_cpu:
        return tensor.to(device, dtype)
    if dtype is None and tensor.dtype == torch.float64:
        dtype = widest_float(device)
    tensor = tensor.to(dtype=dtype).contiguous()
    if device.type == "cuda":  # a copy from memory that is not pinned may wait
        tensor = tensor.pin_memory()
    # MPS may read the source after it has been freed.
    return tensor.to(device, non_blocking=device.type != "mps")


def like(numbers: Any, other: Tensor) -> Tensor:
    """Return the numbers on another tensor's device, and in its dtype. It does not wait."""
    return to_device(numbers, other.device, other.dtype)


def widest_float(device: torch.device) -> torch.dtype:
    """Return float64, or float32 for a device that lacks it, as MPS does."""
    try:
        return torch.empty(0, dtype=torch.float64, device=device).dtype
    except TypeError:
        return torch.float32


def rounds_products(device: torch.device) -> bool:
    """Return whether float32 matrix products drop digits of their factors, as under TF32."""
    identity = torch.eye(64, dtype=torch.float32, device=device)  # a smaller one may be exact
    factor = identity * (1 + 2**-12)
    return not torch.equal((factor @ identity).float(), factor)


def moved_to_host(tensors: Sequence[Tensor]) -> list[Tensor]:
    """Return detached copies on the CPU of some dense tensors on a device, by one read."""
    if not tensors:
        return []
    device = tensors[0].device
    # The widest go first, so that each one starts at a multiple of its element's size.
    order = sorted(range(len(tensors)), key=lambda place: -tensors[place].element_size())
    as_bytes = [_bytes_of(tensors[place]).to(device) for place in order]
    parts = torch.cat(as_bytes).cpu().split([len(part) for part in as_bytes])
    copies = dict(zip(order, parts, strict=True))
    return [copies[at].view(tensor.dtype).view(tensor.shape) for at, tensor in enumerate(tensors)]


def _bytes_of(tensor: Tensor) -> Tensor:
    dense = tensor.detach().clone(memory_format=torch.contiguous_format)
    return dense.view(-1).view(torch.uint8)


def to_host_together(*lists: Sequence[Any]) -> list[list[Any]]:
    """Return the same lists by one read, with a float or an array in place of each tensor."""
    remote = [item for items in lists for item in items if _is_remote(item)]
    copies = iter(moved_to_host(remote))

    def read(item: Any) -> Any:
        if not isinstance(item, Tensor):
            return item
        tensor = item if item.is_cpu else next(copies)
        if tensor.shape == ():
            return tensor.item()
        return np.array(tensor.tolist() if tensor.numel() < 64 else to_host(tensor))

    return [list(map(read, items)) for items in lists]


def _is_remote(item: Any) -> bool:
    return isinstance(item, Tensor) and not item.is_cpu


def is_out_of_memory(error: BaseException) -> bool:
    """Only CUDA and XPU have a class for this error. MPS and the CPU say it in words."""
    words = ("out of memory", "can't allocate memory")
    return isinstance(error, torch.OutOfMemoryError) or any(each in str(error) for each in words)
