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
    far = [t for own in lists for t in own if isinstance(t, Tensor) and not is_on_the_host(t)]
    host: Any
    host, end = to_host(torch.cat([t.reshape(-1).to(far[0].device) for t in far])) if far else (), 0

    def read(t: Tensor) -> Any:
        nonlocal end
        if is_on_the_host(t):
            return (
                t.item()
                if t.shape == ()
                else np.array(t.tolist() if t.numel() < 64 else to_host(t))
            )
        return host[end : (end := end + t.numel())].reshape(t.shape)[()]

    return [[read(t) if isinstance(t, Tensor) else t for t in own] for own in lists]


class NonFiniteError(ValueError):
    """A value or a gradient is NaN or infinite."""

    def __init__(self, what: str) -> None:
        super().__init__(
            f"NaN or inf in {what}. The usual cause is the mean of an empty group: mask such "
            "entries with Constraint(value, observed=...), or pass nonfinite='skip' to skip such "
            "steps. If the values were growing, the run has diverged: lower lr."
        )
