"""Division by counts and spreads, which are 0 until there are data."""

import numpy as np

from torch_fl._core.types import Array


def quotient(top: Array | float, bottom: Array, otherwise: float) -> Array:
    """Return top / bottom where the bottom is positive, and `otherwise` elsewhere."""
    result = np.full(np.broadcast(top, bottom).shape, otherwise, float)
    return np.divide(top, bottom, out=result, where=bottom > 0)
