"""Names for the types that every stage shares."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

# Anything with one number a constraint is a float64 NumPy array on the host.
# Anything with one number a parameter is a tensor on the parameters' device.
Array = NDArray[np.floating[Any]]
Mask = NDArray[np.bool_]
Indices = NDArray[np.intp]

Closure = Callable[[], Any]
Bounds = tuple[Any, Any] | None  # (lower, upper): each a number, a tensor or None

USE_THE_HOST = True  # tests turn it off, to take the path of other devices


def to_host(tensor: Tensor) -> Array:
    return tensor.detach().cpu().double().numpy()


def is_on_the_host(tensor: Tensor) -> bool:
    """There a read costs no wait, and NumPy is several times faster on a few numbers."""
    return tensor.is_cpu and USE_THE_HOST


def to_host_together(*lists: Sequence[Any]) -> list[list[Any]]:
    """The same lists in one transfer, with a float or an array in place of each tensor."""
    remote = [
        item
        for items in lists
        for item in items
        if isinstance(item, Tensor) and not is_on_the_host(item)
    ]
    transferred: Any = ()
    if remote:
        device = remote[0].device
        transferred = to_host(torch.cat([tensor.reshape(-1).to(device) for tensor in remote]))
    end = 0

    def read(tensor: Tensor) -> Any:
        nonlocal end
        if is_on_the_host(tensor):
            if tensor.shape == ():
                return tensor.item()
            return np.array(tensor.tolist() if tensor.numel() < 64 else to_host(tensor))
        start = end
        end += tensor.numel()
        return transferred[start:end].reshape(tensor.shape)[()]

    return [[read(item) if isinstance(item, Tensor) else item for item in items] for items in lists]


class NonFiniteError(ValueError):
    """A value or a gradient is NaN or infinite."""

    def __init__(self, what: str) -> None:
        super().__init__(
            f"NaN or inf in {what}. The usual cause is the mean of an empty group: mask such "
            "entries with Constraint(value, observed=...), or pass nonfinite='skip' to skip such "
            "steps. If the values were growing, the run has diverged: lower lr."
        )
