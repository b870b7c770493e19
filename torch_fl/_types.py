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


def to_host(tensor: Tensor) -> Array:
    return tensor.detach().cpu().double().numpy()


def to_host_together(*lists: Sequence[Tensor]) -> list[list[Array]]:
    """The same lists of arrays, in one transfer."""
    flat = [t if t.dim() == 1 else t.reshape(-1) for tensors in lists for t in tensors]
    if len({tensor.device for tensor in flat}) > 1:
        flat = [tensor.to(flat[0].device) for tensor in flat]
    host, end = to_host(torch.cat(flat)), 0
    return [[host[end : (end := end + t.numel())].reshape(t.shape) for t in own] for own in lists]


class NonFiniteError(ValueError):
    """A value or a gradient is NaN or infinite."""

    def __init__(self, what: str) -> None:
        super().__init__(
            f"NaN or inf in {what}. The usual cause is the mean of an empty group: mask such "
            "entries with Constraint(value, observed=...), or pass nonfinite='skip' to skip such "
            "steps. If the values were growing, the run has diverged: lower lr."
        )
