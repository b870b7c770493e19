"""A user's column of any kind, as a tensor. Checks never read from the device."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_fl._core.devices import is_out_of_memory, to_device


def as_tensor(given: Any, what: str, device: torch.device) -> Tensor:
    if isinstance(given, Tensor):
        return to_device(given, device)
    array = np.asarray(given)
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{what} must be numbers, not {array.dtype}. Encode them first.")
    return to_device(np.ascontiguousarray(array), device)


def column(given: Any, what: str, length: int, device: torch.device) -> Tensor:
    tensor = as_tensor(given, what, device)
    if tensor.shape not in ((length,), (length, 1)):
        raise ValueError(
            f"{what} must hold one number for each of the {length} samples, but the shape is "
            f"{tuple(tensor.shape)}."
        )
    return tensor if tensor.dim() == 1 else tensor[:, 0]


def in_range(ids: Tensor, count: int, message: str) -> Tensor:
    """Return `ids`, or raise `message` unless they all lie in 0 to `count` − 1.

    torch's indexing does the check, as reading a result back would make a GPU wait.
    """
    try:
        return torch.arange(count, device=ids.device).index_select(0, ids)
    except (IndexError, RuntimeError) as error:
        if is_out_of_memory(error):
            raise
        raise ValueError(message) from None


def insist(condition: Tensor, message: str) -> None:
    """Raise `message` unless the condition holds everywhere."""
    in_range((~condition).flatten().long(), 1, message)


def widened(numbers: Tensor) -> Tensor:
    """Return the numbers in at least float32, as sums in a 16-bit type would lose count."""
    return numbers.to(torch.promote_types(numbers.dtype, torch.float32))
