"""Names for the types that every stage shares."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

# Anything with one number a constraint is a float64 NumPy array on the host.
# Anything with one number a parameter is a tensor on the parameters' device.
Array = NDArray[np.floating[Any]]
Mask = NDArray[np.bool_]
Indices = NDArray[np.intp]

Closure = Callable[[], Any]
Bounds = tuple[Any, Any] | None  # (lower, upper): each a number, a tensor or None


class NonFiniteError(ValueError):
    """A value or a gradient is NaN or infinite."""

    def __init__(self, what: str) -> None:
        super().__init__(
            f"NaN or inf in {what}. The usual cause is the mean of an empty group: mask such "
            "entries with Constraint(value, observed=...), or pass nonfinite='skip' to skip such "
            "steps. If the values were growing, the run has diverged: lower lr."
        )
